"""A result as an astropy table."""

import numpy as np
from astropy import units
from astropy.table import Column, MaskedColumn, Table

from chimatch_kernel.arrays import Array

from .fields import Cells, Field, Result


def to_table(result: Result) -> Table:
    batches = list(result.batches())
    columns = [_column(field, [batch[at] for batch in batches]) for at, field in enumerate(result.fields)]
    return Table(columns, meta=result.meta, copy=False)


def _column(field: Field, batches: list[Cells]) -> Column:
    values = np.concatenate([_values(field, cells) for cells in batches or [_no_cells(field)]])
    is_null = np.concatenate([cells.is_null for cells in batches or [_no_cells(field)]])
    mask = np.isnan(values) if field.kind == "list" else is_null
    described = {
        "name": field.name,
        "unit": units.Unit(field.column.unit, parse_strict="silent") if field.column.unit else None,
        "description": field.column.description,
        "meta": {"ucd": field.column.ucd} if field.column.ucd else {},
    }
    if not mask.any():
        return Column(values, copy=False, **described)
    # astropy's own fill, 999999, may be a real id, which would then be saved as a null.
    fill = np.nan if values.dtype.kind == "f" else "" if field.kind == "text" else field.null_value
    return MaskedColumn(values, mask=mask, fill_value=fill, copy=False, **described)


def _no_cells(field: Field) -> Cells:
    kind = {"text": "uint8", "list": "float64"}.get(field.kind, field.kind)
    return Cells(np.empty(0, kind), np.empty(0, bool), np.empty(0, int))


def _values(field: Field, cells: Cells) -> Array:
    width = max(field.width, 1)
    if field.kind == "text":
        encoded = cells.padded(width, 0).view(f"S{width}")[:, 0]
        return encoded.astype(f"U{width}") if field.is_ascii else np.char.decode(encoded, "utf-8")
    return cells.padded(width, np.nan) if field.kind == "list" else cells.values
