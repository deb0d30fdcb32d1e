"""Writes rows as array literals: the only way in for PL/Python, and for ids of types such as uuid."""

from collections.abc import Iterable

from chimatch_kernel.arrays import Array, Table, length, slices, take

from .catalogue import Column
from .session import Session, identifier

_VALUES_AT_ONCE = 200_000


def array_literal(values: Array) -> str:
    """A one-dimensional array's literal. Each row of a matrix becomes one element, itself such a literal."""
    if values.dtype.kind == "S":
        if not len(values):
            return "{}"
        text = b"\0".join(values.tolist()).decode().replace("\\", "\\\\").replace('"', '\\"')
        return '{"' + text.replace("\0", '","') + '"}'
    return "{" + repr(values.tolist())[1:-1].replace("[", '"{').replace("]", '}"') + "}"


def insert_as_text(session: Session, table: str, columns: list[Column], batches: Iterable[Table]) -> None:
    for batch in batches:
        given = [column for column in columns if column.name in batch]
        names = ", ".join(identifier(column.name) for column in given)
        values = ", ".join(
            f"unnest(${place}::text::text[])::{column.type}"
            if column.type.endswith("]")
            else f"unnest(${place}::text::{column.type}[])"
            for place, column in enumerate(given, 1)
        )
        width = sum(batch[column.name][:1].size for column in given)
        for rows in slices(length(batch), _VALUES_AT_ONCE // max(width, 1)):
            part = take(batch, rows)
            literals = [array_literal(part[column.name]) for column in given]
            session.query(f"INSERT INTO {table} ({names}) SELECT {values}", *literals)
