"""Parquet, with a description for each kind of reader: Arrow, pandas, astropy, and VOParquet's."""

import json
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from . import ecsv, votable
from .arrow import arrow_type, to_arrow
from .fields import Field, Result


def write(result: Result, file: BinaryIO) -> None:
    metadata = result.meta_as_text() | {
        "table_meta_yaml": "\n".join(ecsv.yaml_lines(result)),
        "IVOA.VOTable-Parquet.version": "1.0",
        "IVOA.VOTable-Parquet.content": votable.without_data(result),
    }
    metadata["pandas"] = _for_pandas(result.fields)
    texts = [field for field in result.fields if field.kind == "text"]
    metadata |= {f"table::len::{field.name}": str(max(field.width, 1)) for field in texts}
    schema = pa.schema([_arrow_field(field) for field in result.fields], metadata)
    with pq.ParquetWriter(file, schema, use_dictionary=[field.name for field in texts]) as writer:
        for batch in result.batches():
            arrays = [to_arrow(field, cells) for field, cells in zip(result.fields, batch, strict=True)]
            writer.write_batch(pa.RecordBatch.from_arrays(arrays, schema=schema))


def _arrow_field(field: Field) -> pa.Field:
    column = field.column
    described = {"unit": column.unit, "ucd": column.ucd, "description": column.description}
    return pa.field(
        field.name, arrow_type(field), metadata={key: text for key, text in described.items() if text}
    )


def _for_pandas(fields: list[Field]) -> str:
    """Without this, pandas reads integers with nulls as floats, which cannot hold a long id."""
    columns = [
        {
            "name": f.name,
            "field_name": f.name,
            "pandas_type": f.kind,
            "numpy_type": f.kind.title(),
            "metadata": None,
        }
        for f in fields
        if f.null_value is not None
    ]
    return json.dumps({"index_columns": [], "column_indexes": [], "columns": columns})
