"""A FITS binary table, written a batch at a time, which astropy cannot do."""

import re
from typing import BinaryIO

import numpy as np

from chimatch_kernel.arrays import Array
from chimatch_kernel.problems import LIMIT, ChimatchError

from .fields import Cells, Field, Result

_BLOCK_BYTES = 2880
_MOST_COLUMNS = 999
_FORMS = {
    "int16": ("I", ">i2"),
    "int32": ("J", ">i4"),
    "int64": ("K", ">i8"),
    "float32": ("E", ">f4"),
    "float64": ("D", ">f8"),
    "bool": ("L", "u1"),
    "text": ("A", "u1"),
    "list": ("D", ">f8"),
}


def write(result: Result, file: BinaryIO) -> None:
    if len(result.fields) > _MOST_COLUMNS:
        raise ChimatchError(
            f"FITS holds at most {_MOST_COLUMNS} columns, not {len(result.fields)}",
            hint="Bring fewer columns, or write Parquet.",
            sqlstate=LIMIT,
        )
    layout = np.dtype([("", _FORMS[field.kind][1], (_repeat(field),)) for field in result.fields])
    file.write(_header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}))
    file.write(_header(_keywords(result, layout.itemsize)))
    for batch in result.batches():
        records = np.empty(len(batch[0].is_null), layout)
        for slot, field, cells in zip(layout.names or (), result.fields, batch, strict=True):
            records[slot] = _matrix(field, cells)
        file.write(records.view(np.uint8).data)
    file.write(bytes(-result.rows * layout.itemsize % _BLOCK_BYTES))


def _repeat(field: Field) -> int:
    return max(field.width, 1)


def _matrix(field: Field, cells: Cells) -> Array:
    if field.kind in ("text", "list"):
        return cells.padded(_repeat(field), 0 if field.kind == "text" else np.nan)
    if field.kind == "bool":
        return np.select([cells.is_null, cells.values], [0, ord("T")], ord("F"))[:, None]
    return cells.values[:, None]


def _keywords(result: Result, row_bytes: int) -> dict[str, str | int]:
    keywords: dict[str, str | int] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    keywords |= {"NAXIS1": row_bytes, "NAXIS2": result.rows, "PCOUNT": 0, "GCOUNT": 1}
    keywords["TFIELDS"] = len(result.fields)
    for number, field in enumerate(result.fields, 1):
        described = {
            "TTYPE": field.name,
            "TFORM": f"{field.width if field.width > 1 else ''}{_FORMS[field.kind][0]}",
            "TNULL": field.null_value,
            "TUNIT": field.column.unit,
            "TUCD": field.column.ucd,
            "TCOMM": field.column.description,
        }
        keywords |= {f"{key}{number}": value for key, value in described.items() if value is not None}
    keywords |= {"EXTNAME": result.name, "LONGSTRN": "OGIP 1.0"}
    return keywords | {key.upper(): text for key, text in result.meta_as_text().items()}


def _header(keywords: dict[str, str | int]) -> bytes:
    cards = [card for keyword, value in keywords.items() for card in _cards(keyword, value)]
    text = "".join(card.ljust(80) for card in [*cards, "END"])
    return (text + " " * (-len(text) % _BLOCK_BYTES)).encode("ascii")


def _cards(keyword: str, value: str | int) -> list[str]:
    if not isinstance(value, str):
        return [f"{keyword:8}= {'T' if value is True else value:>20}"]
    pieces = [""]
    for letter in _printable(value):
        escaped = letter.replace("'", "''")
        if len(pieces[-1] + escaped) > 67:
            pieces[-1] += "&"
            pieces.append("")
        pieces[-1] += escaped
    return [f"{keyword:8}= '{pieces[0]:8}'", *(f"CONTINUE  '{piece}'" for piece in pieces[1:])]


def _printable(text: str) -> str:
    """A header holds only printable ASCII."""
    for letter, name in {"σ": "-sigma", "χ": "chi", "²": "^2", "°": "deg", "″": "arcsec"}.items():
        text = text.replace(letter, name)
    return re.sub(r"[\x00-\x1f\x7f]", " ", text).encode("ascii", "backslashreplace").decode()
