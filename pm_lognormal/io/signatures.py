"""Which format a file has. That goes by its content wherever it can: names of files mislead."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .text import first_bytes, without_mark

NETCDF = ("netcdf3", "netcdf4")
RASTERS = ("geotiff", "esri-ascii", "esri-float", "esri-binary")
GRIDS = (*NETCDF, *RASTERS)

_START = 2**16  # bytes that are looked at; the text formats may begin with long remarks
_READ = {
    "fits": rb"SIMPLE  =",
    "npy": rb"\x93NUMPY",
    "netcdf3": rb"CDF[\x01\x02]",
    "netcdf4": rb"(?s)(?:(?!MATLAB)(?:.{512}){1,4})?\x89HDF\r\n",
    "geotiff": rb"II[*+]\0|MM\0[*+]",
    "parquet": rb"PAR1[\x00-\x1f]",
    "esri-ascii": rb"(?im)(?:.*\n){0,20}?"
    rb"(?:[ \t]*(?:ncols|nrows|[xy]ll(?:corner|center)|cellsize)[ \t]+\S+\n){4}",
    "votable": rb"(?s)\s*(?=<).*?<(?:\w+:)?VOTABLE\b",
    # Any remarks; between bars the names, their types, and two more lines at most; a row without.
    "ipac": rb"(?: *+(?!\|).*\n)*+ *\|.*\n *(?:\|[ -]*+(?i:[cdfilr][a-z]*+)[ -]*+)++\|\n"
    rb"(?: *\|.*\n){0,2}+[^|\n]*+(?:\n|\Z)",
    "mrt": rb"(?ms).*?^Byte-by-byte Description of file",
}
_UNPACK = "unpack it first"
_TO_NETCDF = "convert it to NetCDF"
_TO_GEOTIFF = "convert it to GeoTIFF"
_TO_TABLE = "export it as CSV or Parquet"
_TO_WORKBOOK = "save it as .xlsx or CSV"
_NOT_READ = {
    rb"CDF\x05": ("a CDF-5 file", "convert it with nccopy -k nc4"),
    rb"\xcd\xf3\x00\x01|\xcd\xf2\x60\x02": ("a NASA CDF file", _TO_NETCDF),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", _TO_NETCDF),
    rb"(?s)GRIB...[\x01\x02]": ("a GRIB file", f"{_TO_NETCDF}, as with cdo -f nc copy"),
    rb"(?s)BUFR...[\x02-\x04]": ("a BUFR file", _TO_TABLE),
    rb"#ASDF ": ("an ASDF file", "save it as FITS"),
    rb"\x00\x00\x27\x0a": ("a shapefile", "export its points as CSV, with their coordinates"),
    rb"SQLite format 3\0": ("a GeoPackage or SQLite database", "export it as CSV or GeoTIFF"),
    rb"EHFA_HEADER_TAG": ("an ERDAS image", _TO_GEOTIFF),
    rb"DS(?:AA\s|BB|RB)": ("a Surfer grid", _TO_GEOTIFF),
    rb"(?i)(?:(?:north|south|east|west): *\S+\s+){4}rows:": ("a GRASS grid", _TO_GEOTIFF),
    rb"ENVI\s*\n": ("an ENVI header", "convert its raster to GeoTIFF"),
    rb"(?i)\s*byteorder\s+[imlb]": ("the header of an ESRI grid", "give its .flt or .bil file"),
    rb"(?s)\s*(?:<[?!][^>]*>\s*)*<VRTDataset": ("a GDAL virtual raster", _TO_GEOTIFF),
    rb"\0\0\0\x0cjP  ": ("a JPEG 2000 image", _TO_GEOTIFF),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", "give its values as GeoTIFF, FITS or .npy"),
    rb"LASF\0": ("a LAS point cloud", _TO_TABLE),
    rb"ARROW1|FEA1": ("an Arrow or Feather file", _TO_TABLE),
    rb"MATLAB \d": ("a MATLAB file", f"{_TO_NETCDF} or CSV"),
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", _TO_TABLE),
    rb"SR\0[\x04\x06]": ("an IDL save file", "save it as FITS"),
    rb"<stata_dta>": ("a Stata file", _TO_TABLE),
    rb"\$FL[23]@": ("an SPSS file", _TO_TABLE),
    rb"\x80[\x02-\x05]": ("a Python pickle", "pass the object itself to pm_lognormal.read"),
    rb"\xd0\xcf\x11\xe0": ("an old Excel workbook (.xls)", _TO_WORKBOOK),
    rb"(?s)PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": ("an OpenDocument file", _TO_WORKBOOK),
    rb"(?s)PK\x03\x04.{26}[ -~]{1,200}?\.npy": ("a NumPy archive (.npz)", "save one array as .npy"),
    rb"BZh\d1AY": ("a bzip2 file", _UNPACK),
    rb"\x1f\x9d": ("a compressed .Z file", _UNPACK),
    rb"\xfd7zXZ": ("an xz file", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard file", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]": ("an archive", _UNPACK),
    rb"%PDF-": ("a PDF document", "copy its table into a CSV file"),
    rb"(?i)\s*<(?:!doctype html|html)": ("a web page", "download the data file itself"),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the file itself with git lfs pull"),
    rb"\s*<\?xml": ("an XML file other than a VOTable", _TO_TABLE),
    rb'\s*(?:\[\s*)?\{\s*"': ("a JSON or GeoJSON file", _TO_TABLE),
}


def format_of(path: Path) -> str:
    """One of the keys of `_READ` and `RASTERS`, or xlsx, or text."""
    if path.is_dir():
        return _of_folder(path)
    if path.suffix.lower() == ".adf" and path.is_file():
        return "esri-binary"
    start = without_mark(first_bytes(path, _START))
    if path.suffix.lower() in (".flt", ".bil"):  # bare numbers, which a second file describes
        if (header := path.with_suffix(".hdr")).is_file() and first_bytes(header, 4) == b"ENVI":
            raise InputError(f"{path.name} is an ENVI raster, which is not read: {_TO_GEOTIFF}.")
        return "esri-float"
    lines = b"".join(line.rstrip() + b"\n" for line in start.splitlines() if line.strip())
    for name, mark in _READ.items():
        if re.match(mark, start) or re.match(mark, lines):
            return name
    for mark, (what, advice) in _NOT_READ.items():
        if re.match(mark, start):
            raise InputError(f"{path.name} is {what}, which is not read: {advice}.")
    return _of_archive(path) if start.startswith(b"PK\x03\x04") else "text"


def _of_archive(path: Path) -> str:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(f"{path.name} is a zip archive, which is not read: {_UNPACK}.")
    return "xlsx"


def _of_folder(path: Path) -> str:
    if (path / "hdr.adf").exists():
        return "esri-binary"
    if any((path / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
        raise InputError(
            f"{path.name} is a Zarr store, which is not read: "
            "open it with xarray, and pass the array to pm_lognormal.read."
        )
    if any(path.glob("*.parquet")) or any(path.glob("*=*/*.parquet")):
        raise InputError(
            f"{path.name} is a folder of Parquet files, which is not read: give one of them, "
            "or open it with pandas and pass the DataFrame to pm_lognormal.read."
        )
    raise InputError(f"Cannot read {path}: Is a directory.")
