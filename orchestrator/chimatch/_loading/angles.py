"""Angles written as text, or split over columns. What cannot be read becomes NaN."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from chimatch._readers.arrow import cells_of, strings_of
from chimatch._readers.cells import Cells
from chimatch._readers.words import numbers_or_null
from chimatch_kernel.arrays import Bools, Floats

_PARTS = r"^(?P<sign>[+-]?) ?(?P<whole>\d+) (?P<minutes>\d+\.?\d*)(?: (?P<seconds>\d+\.?\d*))?$"
_BOTH_AXES = r"^(?P<ra>.*?\d\D*?)[\s,]*(?P<dec>[+-].*)$"
_UNSIGNED = (r"^([^\s,]+)[\s,]+(\d[^\s,]*)$", r"^(\S+\s+\S+\s+[^\s,]+)[\s,]+(\d\S*\s+\S+\s+\S+)$")


def _floats(words: pa.Array) -> Floats:
    return numbers_or_null(words)[0].to_numpy(zero_copy_only=False)


def is_null(found: Cells) -> Bools:
    """Blanks, and words such as N/A."""
    return numbers_or_null(strings_of(found))[1].is_null().to_numpy(zero_copy_only=False)


def _combined(negative: Bools, whole: Floats, minutes: Floats, seconds: Floats) -> Floats:
    # Rounding can leave 60.0 in the last part.
    possible = (minutes <= 60) & (seconds <= 60)
    return np.where(possible, np.where(negative, -1, 1) * (whole + minutes / 60 + seconds / 3600), np.nan)


def from_text(found: Cells, degrees_per_unit: float | None, is_ra: bool) -> Floats:
    """Degrees. Where no unit is stated or marked, a sexagesimal right ascension is in hours."""
    words = pc.replace_substring_regex(pc.utf8_lower(strings_of(found)), "^[−–]", "-")
    in_hours, in_degrees = (
        pc.match_substring_regex(words, mark).fill_null(False).to_numpy(zero_copy_only=False)
        for mark in ("[hʰ]", "[d°º]")
    )
    words = pc.replace_substring_regex(words, r"(?:[hdms°º'\"′″]|'')(\.\d+)", r"\1")
    words = pc.utf8_trim(pc.replace_substring_regex(words, r"deg|[\s:hdmsʰᵐˢ°º'\"′″’”]+", " "), " ")
    parts = pc.extract_regex(pc.replace_substring_regex(words, r",(\d+)$", r".\1"), _PARTS)
    sign, whole, minutes, seconds = parts.flatten()
    negative = pc.equal(sign, "-").fill_null(False).to_numpy(zero_copy_only=False)
    sexagesimal = _combined(negative, _floats(whole), _floats(minutes), np.nan_to_num(_floats(seconds)))
    is_sexagesimal = ~np.isnan(sexagesimal)
    scale = degrees_per_unit or np.where(is_sexagesimal & is_ra, 15, 1)
    scale = np.where(in_hours, 15, np.where(in_degrees, 1, scale))
    degrees = np.where(is_sexagesimal, sexagesimal, _floats(words)) * scale
    return np.where((scale == 15) & (np.abs(degrees) >= 360 + 15 / 3600), np.nan, degrees)


def from_parts(parts: list[Cells], has_sign: bool) -> Floats:
    """In the unit of the first part. A minus on any part, even on a zero, applies to them all."""
    negative = np.zeros(len(parts[0].values), bool)
    if has_sign:
        sign, *parts = parts
        is_text = sign.values.dtype.kind == "S"
        negative = np.isin(sign.values, [b"-", b"-1", b"S"]) if is_text else sign.values < 0
    numbers = [
        _floats(pc.replace_substring(strings_of(part), " ", ""))
        if part.values.dtype.kind == "S"
        else np.where(part.absent(), np.nan, part.values)
        for part in parts
    ]
    for number in numbers:
        negative = negative | (np.signbit(number) & ~np.isnan(number))
    # A coarse position leaves its seconds blank.
    seconds = np.nan_to_num(np.abs(numbers[2])) if numbers[2:] else np.zeros(len(negative))
    minutes = np.abs(numbers[1]) if numbers[1:] else seconds
    return _combined(negative, np.abs(numbers[0]), minutes, seconds)


def halves(found: Cells) -> tuple[Cells, Cells]:
    """The two axes of a position written in one column."""
    words = strings_of(found)
    for pattern in _UNSIGNED:
        words = pc.if_else(
            pc.match_substring_regex(words, r".[+-]"),
            words,
            pc.replace_substring_regex(words, pattern, r"\1 +\2"),
        )
    ra, dec = pc.extract_regex(words, _BOTH_AXES).flatten()
    return cells_of(ra), cells_of(dec)
