"""Plain CSV, which has no room for units or settings. A list is written as JSON."""

from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from .arrow import as_text, between, lines
from .fields import Cells, Field, Result


def write(result: Result, file: BinaryIO) -> None:
    file.write((",".join(_quoted_if_needed(field.name) for field in result.fields) + "\n").encode())
    for batch in result.batches():
        columns = [_column(field, cells) for field, cells in zip(result.fields, batch, strict=True)]
        file.write(lines(columns, "", ",", "\n"))


def _quoted_if_needed(name: str) -> str:
    return name if name.replace("_", "").isalnum() else '"' + name.replace('"', '""') + '"'


def _column(field: Field, cells: Cells) -> pa.Array:
    text = as_text(field, cells, list_separator=",", infinity="Infinity")
    if field.kind == "text":
        return between('"', pc.replace_substring(text, '"', '""'), '"')
    if field.kind == "list":
        return between('"[', text, ']"')
    return pc.ascii_capitalize(text) if field.kind == "bool" else text
