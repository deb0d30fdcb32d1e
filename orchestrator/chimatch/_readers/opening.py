"""Telling a file's format from its content, and opening its tables."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path

from chimatch_kernel.problems import ChimatchError, suggestion

from .cells import Batch
from .names import name_columns
from .table import File, FileTable, Options
from .unpacking import as_utf8, decompressed, head

_READERS = {"fits": "fits", "parquet": "parquet", "votable": "votable", "ecsv": "ecsv", "vizier": "vizier"}
_READERS |= {"ipac": "aligned", "cds": "aligned", "sextractor": "aligned", "csv": "separated"}
_TEXT_MARKS = {
    "votable": r"\A\s*<(\?xml|!--|!DOCTYPE|(\w+:)?VOTABLE|html)",
    "ecsv": r"\A\s*# %ECSV",
    "vizier": r"^#Column\s+\S+\s+\(\S+\)",
    "cds": r"^Byte-by-byte Description",
    # Names between bars, and then either types or a row without bars.
    "ipac": r"\A(\\.*\n| *\n)*\|.*\| *\n( *\n)*"
    r"(\|[- ]*(char|int|integer|long|real|doub|double|float|date|[cildr])[- ]*\||[^|\n]+$)",
    "sextractor": r"\A\s*# +1 +\w+.*\n# +\d+ +\w+",
}


def tables_of(path: Path, options: Options, scratch: Path) -> list[FileTable]:
    """Every table of a file. They can be read for as long as the `scratch` folder lasts."""
    file = File(path, path, scratch)
    if options.format not in (None, *_READERS):
        raise ChimatchError(
            f'unknown format "{options.format}"', hint=suggestion(str(options.format), _READERS)
        )
    notes: list[str] = []
    with _explained(file, options.format):
        file = decompressed(file)
        format = options.format or {b"SIMP": "fits", b"PAR1": "parquet"}.get(_signature(file))
        if format not in ("fits", "parquet"):
            file, notes = as_utf8(file, options.encoding)
            format = format or _text_format(file)
    with _explained(file, format):
        reader = import_module(f"{__package__}.{_READERS[format]}")
        tables: list[FileTable] = reader.tables(file, replace(options, format=format))
    if not tables:
        raise file.damaged("holds no table", hint="Name a catalogue, not an image or an empty result.")
    for table in tables:
        table.notes[:0] = notes
        name_columns(table)
        _explain_reads(table, file, format)
    return tables


def _signature(file: File) -> bytes:
    start = head(file, 9)
    if start.startswith((b"\x89HDF", b"\xd0\xcf\x11\xe0")):
        raise file.damaged("is HDF5 or a spreadsheet", hint="Save the table as FITS, Parquet or CSV.")
    return start[:4] if start == b"SIMPLE  =" or start.startswith(b"PAR1") else b""


def _text_format(file: File) -> str:
    start = head(file, 1 << 17).decode(errors="ignore")
    for format, mark in _TEXT_MARKS.items():
        if re.search(mark, start, re.MULTILINE | re.IGNORECASE):
            return format
    return "cds" if _is_in_readme(file.origin) else "csv"


def _is_in_readme(path: Path) -> bool:
    readme = path.with_name("ReadMe")
    if not readme.is_file():
        return False
    described = re.findall(r"(?im)^Byte-by-byte Description of file: (.+)", readme.read_text("latin-1"))
    patterns = " ".join(described).replace(",", " ").split()
    return any(fnmatch(path.name.removesuffix(".gz"), pattern) for pattern in patterns)


@contextmanager
def _explained(file: File, format: str | None) -> Iterator[None]:
    """Libraries meet a damaged file with any kind of exception, and without naming it."""
    try:
        yield
    except (ChimatchError, MemoryError, ImportError):
        raise
    except Exception as fault:
        if isinstance(fault, OSError) and fault.errno:
            hint = f"Check its permissions, and that there is room in {file.scratch.parent} (TMPDIR)."
            raise file.damaged(f"cannot be read: {fault.strerror}", hint=hint) from None
        raise file.damaged(
            f"is truncated or corrupt, or is not {format or 'a catalogue'}",
            hint="Download or copy it again. If it is in another format, set format.",
            detail=f"{type(fault).__name__}: {(str(fault) or str(fault.__cause__ or ''))[:300]}",
        ) from fault


def _explain_reads(table: FileTable, file: File, format: str) -> None:
    plain = table.read

    def read(wanted: Sequence[int]) -> Iterator[Batch]:
        with _explained(file, format):
            yield from plain(wanted)

    table.read = read
