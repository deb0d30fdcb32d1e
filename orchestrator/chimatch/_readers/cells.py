"""A batch of one column's values, as plain numpy arrays."""

from typing import NamedTuple

import numpy as np

from chimatch_kernel.arrays import Array, Bools, Ints

TEXT = "text"
DOUBLE = "double precision"
# Unsigned 64-bit integers, which PostgreSQL has no other type for.
NUMERIC = "numeric"
INTEGERS = ("smallint", "integer", "bigint", NUMERIC)
FLOATS = ("real", DOUBLE)
NUMBERS = INTEGERS + FLOATS

_TYPE_OF_DTYPE = {
    "b1": "boolean",
    "i1": "smallint",
    "u1": "smallint",
    "i2": "smallint",
    "u2": "integer",
    "i4": "integer",
    "u4": "bigint",
    "i8": "bigint",
    "u8": NUMERIC,
    "f2": "real",
    "f4": "real",
}


class Cells(NamedTuple):
    """Text is UTF-8 in a bytes array. An array column has two axes, and `missing` then marks elements."""

    values: Array
    missing: Bools | None = None
    # For arrays of varying size: how many of each row's values count, or -1 for a null array.
    lengths: Ints | None = None

    def take(self, rows: slice) -> "Cells":
        missing = None if self.missing is None else self.missing[rows]
        return Cells(self.values[rows], missing, None if self.lengths is None else self.lengths[rows])

    def absent(self) -> Bools:
        return np.zeros(self.values.shape, bool) if self.missing is None else self.missing


Batch = dict[int, Cells]


def type_of(dtype: np.dtype) -> str:
    """The PostgreSQL type that holds every value of a numpy type."""
    if dtype.kind == "M":
        return "date" if np.datetime_data(dtype)[0] == "D" else "timestamp without time zone"
    if dtype.kind in "biuf":
        return _TYPE_OF_DTYPE.get(f"{dtype.kind}{dtype.itemsize}", DOUBLE)
    return TEXT


def numbers(values: Array, missing: Bools | None = None) -> Cells:
    """Numbers, booleans or dates, with NaN and NaT as null."""
    if values.dtype.kind in "fM":
        unknown = np.isnan(values)
        missing = unknown if missing is None else missing | unknown
    return Cells(values, missing if missing is not None and missing.any() else None)


def text(values: Array, missing: Bools | None = None) -> Cells:
    """Bytes or strings as trimmed UTF-8, with blanks as null."""
    if values.dtype.kind != "S":
        values = values.astype(str)
        try:
            values = values.astype("S")
        except UnicodeEncodeError:
            values = np.char.encode(values, "utf-8", "replace")
    values = np.array(values, dtype=f"S{max(values.dtype.itemsize, 1)}", order="C")
    octets = values.reshape(-1).view(np.uint8).reshape(values.size, values.dtype.itemsize)
    # A NUL ends a string, and writers in C leave rubbish after it.
    ended = octets == 0
    if (ended[:, :-1] & ~ended[:, 1:]).any():
        octets[np.logical_or.accumulate(ended, axis=1)] = 0
    if octets.size and octets.max() > 127:
        values = np.array([_as_utf8(value) for value in values.flat]).reshape(values.shape)
    values = np.char.strip(values)
    blank = values == b""
    return numbers(values, blank if missing is None else blank | missing)


def _as_utf8(value: bytes) -> bytes:
    try:
        value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1").encode()
    return value


def padded(flat: Cells, lengths: Ints) -> Cells:
    """Arrays of varying size, from their elements end to end."""
    used = np.arange(lengths.max(initial=0)) < lengths[:, None]
    values = np.zeros(used.shape, flat.values.dtype)
    values[used] = flat.values
    missing = np.zeros(used.shape, bool)
    missing[used] = flat.absent()
    return Cells(values, missing, lengths)


def as_text(cells: Cells) -> Cells:
    return cells if cells.values.dtype.kind == "S" else cells._replace(values=cells.values.astype("S"))


def shown(cells: Cells, row: int) -> str:
    """One value, for a message."""
    value = cells.values[row]
    return f'"{value.decode()}"' if isinstance(value, bytes) else str(value)
