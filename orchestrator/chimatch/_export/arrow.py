"""Batches as Arrow arrays, and as lines of text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .fields import Cells, Field


def arrow_type(field: Field) -> pa.DataType:
    if field.kind == "list":
        return pa.list_(pa.float64())
    return pa.string() if field.kind == "text" else pa.from_numpy_dtype(np.dtype(field.kind))


def to_arrow(field: Field, cells: Cells) -> pa.Array:
    # pyarrow.array() would import pandas, which takes longer than most exports.
    rows = len(cells.is_null)
    validity = pa.py_buffer(np.packbits(~cells.is_null, bitorder="little"))
    data = pa.py_buffer(
        np.packbits(cells.values, bitorder="little") if field.kind == "bool" else cells.values
    )
    if cells.lengths is None:
        return pa.Array.from_buffers(arrow_type(field), rows, [validity, data])
    offsets = pa.py_buffer(np.concatenate([[0], np.cumsum(cells.lengths)]).astype(np.int32))
    if field.kind == "text":
        return pa.Array.from_buffers(pa.string(), rows, [validity, offsets, data])
    items = pa.Array.from_buffers(pa.float64(), len(cells.values), [None, data])
    return pa.Array.from_buffers(arrow_type(field), rows, [validity, offsets], children=[items])


def constant(text: str) -> pa.Scalar:
    data = text.encode()
    offsets = np.array([0, len(data)], np.int32)
    return pa.Array.from_buffers(pa.string(), 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)])[0]


def as_text(field: Field, cells: Cells, list_separator: str, infinity: str) -> pa.Array:
    """Each cell as text that reads back as the same value. Nulls stay null."""
    array = to_arrow(field, cells)
    if field.kind == "text":
        return array
    if field.kind == "list":
        text = pc.binary_join(array.cast(pa.list_(pa.string())), constant(list_separator))
    else:
        text = array.cast(pa.string())
    if (
        field.kind != "bool"
        and not np.isfinite(cells.values[... if field.kind == "list" else ~cells.is_null]).all()
    ):
        text = pc.replace_substring(pc.replace_substring(text, "nan", "NaN"), "inf", infinity)
    return text


def between(before: str, text: pa.Array, after: str) -> pa.Array:
    return pc.binary_join_element_wise(constant(before), text, constant(after), constant(""))


def lines(columns: list[pa.Array], before: str, separator: str, after: str) -> pa.Buffer:
    """The rows end to end, a null being an empty cell."""
    rows = between(
        before, pc.binary_join_element_wise(*columns, constant(separator), null_handling="replace"), after
    )
    _, offsets, data = rows.buffers()
    return data.slice(0, int(np.frombuffer(offsets, np.int32)[len(rows)]))
