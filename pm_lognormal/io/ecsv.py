"""What the header of an ECSV file says of its columns."""

from dataclasses import replace

from astropy.table import Table as AstropyTable
from astropy.table.meta import YamlParseError, get_header_from_yaml

from . import warn
from .astropy_columns import marks_of
from .objects import with_objects
from .table import Table


def with_ecsv_header(table: Table, lines: list[str]) -> Table:
    yaml = [line[2:].rstrip() for line in lines[: table.lines[0]] if line.startswith("# ")]
    try:
        header = get_header_from_yaml(yaml[1:])
        declared = {column["name"]: column for column in header["datatype"]}
        cards = {str(key).upper(): value for key, value in header.get("meta", {}).items()}
        columns = []
        for column in table.columns:
            stated = declared.get(column.header, {})
            marks = marks_of(column.header, str(stated.get("meta", {}).get("ucd", "")), cards)
            columns.append(replace(column, stated_unit=str(stated.get("unit", "")), **marks))
    except (YamlParseError, KeyError, TypeError, AttributeError):
        warn(f"The ECSV header of {table.name} is damaged, so its units were not read.")
        return table
    table = replace(table, columns=columns)
    if not any("astropy.time" in line or "astropy.coordinates" in line for line in yaml):
        return table
    return with_objects(table, lambda: AstropyTable.read(lines, format="ascii.ecsv"))
