"""Arrow's arrays as cells."""

import json
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import cells
from .cells import Batch, Cells
from .table import BATCH_BYTES

_types = pa.types


def _is_list(kind: pa.DataType) -> bool:
    return _types.is_list(kind) or _types.is_large_list(kind) or _types.is_fixed_size_list(kind)


def _is_text(kind: pa.DataType) -> bool:
    return "string" in str(kind).split("<")[0] or "binary" in str(kind).split("<")[0]


def type_of(kind: pa.DataType) -> str:
    """The PostgreSQL type of the cells that an Arrow type gives."""
    values = cells_of(pa.nulls(1, kind)).values
    return cells.type_of(values.dtype) + ("[]" if values.ndim > 1 else "")


def batches_of(arrays: Mapping[int, pa.Array]) -> Iterator[Batch]:
    """Cells are padded to their longest value, so a batch is halved until the padding is harmless."""
    arrays = {i: _plain(array) for i, array in arrays.items()}
    rows = len(next(iter(arrays.values())))
    if rows > 1 and rows * sum(map(_longest_bytes, arrays.values())) > 8 * BATCH_BYTES:
        yield from batches_of({i: array[: rows // 2] for i, array in arrays.items()})
        yield from batches_of({i: array[rows // 2 :] for i, array in arrays.items()})
    elif rows:
        yield {i: cells_of(array) for i, array in arrays.items()}


def _longest_bytes(array: pa.Array) -> int:
    if _is_text(array.type):
        return pc.max(pc.binary_length(array)).as_py() or 0
    return 8 * (pc.max(pc.list_value_length(array)).as_py() or 0) if _is_list(array.type) else 8


def _plain(array: pa.Array) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if _types.is_dictionary(array.type):
        array = array.dictionary_decode()
    return array.cast(pa.large_string()) if _types.is_string_view(array.type) else array


def cells_of(array: pa.Array) -> Cells:
    array = _plain(array)
    kind = array.type
    missing = array.is_null().to_numpy(zero_copy_only=False) if array.null_count else None
    if _is_text(kind):
        return cells.text(_fixed_width(_utf8(array)))
    if _types.is_integer(kind) or _types.is_boolean(kind):
        filled = array.fill_null(pa.scalar(0).cast(kind)) if array.null_count else array
        return Cells(filled.to_numpy(zero_copy_only=False), missing)
    if _types.is_floating(kind) or _types.is_timestamp(kind) or _types.is_date(kind):
        return cells.numbers(array.to_numpy(zero_copy_only=False), missing)
    if _types.is_decimal(kind):
        whole = pa.int64() if kind.precision <= 18 else pa.string()
        return cells_of(array.cast(whole) if kind.scale == 0 else array.cast(pa.string()).cast(pa.float64()))
    if _types.is_null(kind):
        return cells.numbers(np.full(len(array), np.nan))
    if _is_list(kind) and not _types.is_nested(kind.value_type):
        lengths = pc.list_value_length(array).fill_null(-1).to_numpy().astype(np.int64)
        return cells.padded(cells_of(array.flatten()), lengths)
    spell = (lambda value: json.dumps(value, default=str)) if _types.is_nested(kind) else str
    return cells.text(np.array([spell(value) for value in array.to_pylist()], str), missing)


def _utf8(array: pa.Array) -> pa.Array:
    try:
        return array.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return pa.array([value and value.hex() or None for value in array.to_pylist()], pa.large_string())


def _fixed_width(array: pa.LargeStringArray) -> np.ndarray:
    if array.null_count:
        array = array.fill_null("")
    _, offsets, data = array.buffers()
    if not len(array) or not data:
        return np.zeros(len(array), "S1")
    ends = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    octets = np.frombuffer(data, np.uint8)[ends[0] : ends[-1]]
    lengths = np.diff(ends)
    matrix = np.zeros((len(array), max(lengths.max(), 1)), np.uint8)
    matrix[np.arange(matrix.shape[1]) < lengths[:, None]] = octets
    return matrix.view(f"S{matrix.shape[1]}")[:, 0]


def strings_of(found: Cells) -> pa.Array:
    """Text cells as Arrow strings."""
    return pa.array(found.values, pa.binary(), mask=found.missing).cast(pa.string())
