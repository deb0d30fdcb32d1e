"""Column names that PostgreSQL accepts. A column that must be renamed keeps its own name as an alias."""

from collections.abc import Collection
from dataclasses import replace
from itertools import count

from .table import FileTable

NAME_BYTES = 63
_SYSTEM_COLUMNS = ("tableoid", "xmin", "cmin", "xmax", "cmax", "ctid")


def free_name(wanted: str, taken: Collection[str]) -> str:
    """`wanted`, shortened and numbered as far as need be."""
    for number in count(1):
        suffix = f"_{number}" if number > 1 else ""
        name = wanted.encode()[: NAME_BYTES - len(suffix)].decode(errors="ignore") + suffix
        if name not in taken and name not in _SYSTEM_COLUMNS:
            break
    return name


def name_columns(table: FileTable) -> None:
    written = [" ".join(column.name.replace("\0", "").split()) for column in table.columns]
    own, taken = set(written), set[str]()
    for i, (column, wanted) in enumerate(zip(table.columns, written, strict=True)):
        name = free_name(wanted or f"col{i + 1}", taken)
        if name != wanted:
            name = free_name(wanted or f"col{i + 1}", taken | own)
            if wanted:
                table.notes.append(f'Column {i + 1}, "{wanted}", is loaded as "{name}".')
        taken.add(name)
        aliases = (column.name,) if wanted and name != column.name else ()
        table.columns[i] = replace(column, name=name, aliases=aliases + column.aliases)
