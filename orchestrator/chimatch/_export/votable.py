"""A VOTable in TABLEDATA, where an empty cell is null and no integer has to stand for one."""

import re
from typing import BinaryIO
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import pyarrow as pa
import pyarrow.compute as pc

from chimatch_kernel.problems import ChimatchError

from .arrow import as_text, lines
from .fields import Cells, Field, Result

_DATATYPES = {
    "int16": "short",
    "int32": "int",
    "int64": "long",
    "float32": "float",
    "float64": "double",
    "bool": "boolean",
    "list": "double",
}
_NOT_XML = r"[\x00-\x08\x0b\x0c\x0e-\x1f]"


def write(result: Result, file: BinaryIO) -> None:
    head, tail = without_data(result).rsplit("</TABLE>", 1)
    file.write(f"{head}<DATA><TABLEDATA>\n".encode())
    for batch in result.batches():
        columns = [_column(field, cells) for field, cells in zip(result.fields, batch, strict=True)]
        file.write(lines(columns, "<TR><TD>", "</TD><TD>", "</TD></TR>\n"))
    file.write(f"</TABLEDATA></DATA></TABLE>{tail}\n".encode())


def without_data(result: Result) -> str:
    root = Element("VOTABLE", version="1.4", xmlns="http://www.ivoa.net/xml/VOTable/v1.3")
    resource = SubElement(root, "RESOURCE", type="results")
    table = SubElement(resource, "TABLE", name=result.name, nrows=str(result.rows))
    for name, text in result.meta_as_text().items():
        datatype = "char" if text.isascii() else "unicodeChar"
        SubElement(table, "PARAM", name=name, datatype=datatype, arraysize="*", value=text)
    for field in result.fields:
        attributes = {
            "name": field.name,
            "datatype": _DATATYPES.get(field.kind, "char" if field.is_ascii else "unicodeChar"),
            "arraysize": "*" if field.kind in ("text", "list") else None,
            "unit": field.column.unit,
            "ucd": field.column.ucd,
        }
        element = SubElement(table, "FIELD", {key: text for key, text in attributes.items() if text})
        if field.column.description:
            SubElement(element, "DESCRIPTION").text = field.column.description
        if field.null_value is not None:
            # astropy would otherwise fill nulls with 999999 when it saves the table again.
            SubElement(element, "VALUES", null=str(field.null_value))
    indent(root, " ")
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + re.sub(_NOT_XML, " ", tostring(root, "unicode"))


def _column(field: Field, cells: Cells) -> pa.Array:
    text = as_text(field, cells, list_separator=" ", infinity="+Inf")
    if field.kind != "text":
        return pc.replace_substring(text, "-+Inf", "-Inf") if cells.values.dtype.kind == "f" else text
    if pc.any(pc.match_substring_regex(text, _NOT_XML)).as_py():
        raise ChimatchError(
            f'column "{field.name}" holds control characters, which a VOTable cannot', hint="Write Parquet."
        )
    for letter, entity in (("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\r", "&#13;")):
        text = pc.replace_substring(text, letter, entity)
    return text
