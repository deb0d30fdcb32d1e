"""Parquet, described three times over: for Arrow, for astropy, and as VOParquet for STILTS and TOPCAT."""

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
    schema = pa.schema([_arrow_field(field) for field in result.fields], metadata)
    texts = [field.name for field in result.fields if field.kind == "text"]
    with pq.ParquetWriter(file, schema, use_dictionary=texts) as writer:
        for batch in result.batches():
            arrays = [to_arrow(field, cells) for field, cells in zip(result.fields, batch, strict=True)]
            writer.write_batch(pa.RecordBatch.from_arrays(arrays, schema=schema))


def _arrow_field(field: Field) -> pa.Field:
    column = field.column
    described = {"unit": column.unit, "ucd": column.ucd, "description": column.description}
    return pa.field(
        field.name, arrow_type(field), metadata={key: text for key, text in described.items() if text}
    )
