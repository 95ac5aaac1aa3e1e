"""VOTable, IPAC, MRT, Parquet, skies in cells or in part, and formats that are not read."""

import bz2
import gzip
import io
import json
import struct
import zipfile

import astropy.units as u
import healpy as hp
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

import pm_lognormal as pml
from pm_lognormal.io import InputWarning, limits
from pm_lognormal.io.formats import read_table

pytestmark = pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning")

DAYS = 59000.0 + np.arange(60)
FLUX = np.round(14 + np.sin(np.arange(60) / 5), 2)
GAPS = np.isin(np.arange(60), [10, 30])
FORMATS = ["votable", "ascii.ipac", "ascii.mrt", "parquet"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"  # the name gives nothing away


def curve():
    flux = MaskedColumn(FLUX, mask=GAPS, unit="mJy")
    return Table({"MJD": DAYS * u.d, "Flux": flux, "e_Flux": np.full(60, 50.0) * u.uJy})


def votable(fields, rows, table="", before=""):
    cells = "".join("<TR>" + "".join(f"<TD>{x}</TD>" for x in row) + "</TR>" for row in rows)
    data = f"<TABLE {table}>{fields}<DATA><TABLEDATA>{cells}</TABLEDATA></DATA></TABLE>"
    return f'<VOTABLE version="1.3"><RESOURCE>{before}{data}</RESOURCE></VOTABLE>'


@pytest.mark.parametrize("format", FORMATS)
def test_values_units_and_gaps(format, path):
    curve().write(path, format=format)
    problem = pml.read(path, coords="MJD", value="Flux", noise="e_Flux")
    assert_array_equal(problem.data, FLUX[~GAPS])
    assert problem.unit == "mJy" and "58 of 60 rows" in str(problem)
    assert read_table(path)["e_Flux"].unit == "uJy"


@pytest.mark.parametrize("format", FORMATS[:3])
def test_as_windows_saves_them_and_gzipped(format, path):
    curve().write(path, format=format)
    text = path.read_text().replace("\n", "\r\n")
    for content in (
        text.encode("utf-8-sig"),
        gzip.compress(text.encode()),
        text.replace("\r\n", "\r").encode(),
        text.replace("utf-8", "utf-16").encode("utf-16"),
    ):
        path.write_bytes(content)
        assert pml.read(path, coords="MJD", value="Flux", noise=1).data.size == 58


@pytest.mark.parametrize("indent", [2, 0])
def test_an_ipac_null_counts_however_it_is_written(indent, path):
    header = "A title\n\\fixlen = T\n|     mjd|    flux|\n|  double|  double|\n"
    header += "|       d|     mJy|\n|    null|     -99|\n"
    rows = [
        f"{' ' * indent}{t:.1f} {x:8.3f}\n"
        for t, x in zip(DAYS, np.where(GAPS, -99, FLUX), strict=True)
    ]
    path.write_text(header + "".join(rows))
    problem = pml.read(path, noise=0.05)
    assert_array_equal(problem.data, FLUX[~GAPS])
    assert_array_equal(problem.response.xy[:, 0], DAYS[~GAPS])


def test_mrt_positions_in_parts_are_joined(path):
    rule = "-" * 60
    described = [
        "1- 2 I2 h RAh H",
        "4- 5 I2 min RAm M",
        "7 A1 --- DE- S",
        "8- 9 I2 deg DEd D",
        "11-12 I2 arcmin DEm M",
        "14-18 F5.1 mag Av ?=-9 A",
    ]
    lines = [
        "Byte-by-byte Description of file: t.dat",
        rule,
        "Bytes Format Units Label Explanations",
        rule,
    ]
    path.write_text(
        "\n".join([*lines, *described, rule, " 1 30 -00 30   1.5", "23  0 +10 15  -9.0"])
    )
    table = read_table(path)
    assert [table[name].cells for name in ("RAdeg", "DEdeg", "Av")] == [
        ["22.5", "345.0"],
        ["-0.5", "10.25"],
        ["1.5", ""],
    ]


def test_a_votable_states_nulls_and_its_frame(path):
    fields = (
        '<FIELD name="a" datatype="double" ucd="pos.eq.ra" ref="old"/>'
        '<FIELD name="n" datatype="int"><VALUES null="-1"/></FIELD>'
    )
    frames = '<COOSYS ID="new" system="ICRS"/><COOSYS ID="old" system="eq_FK4" equinox="B1950"/>'
    path.write_text(votable(fields, [(10, -1), (11, 3)], before=frames))
    table = read_table(path)
    assert "fk4" in table["a"].system.lower() and table["n"].cells[0] == ""


def test_a_votable_s_times_count_from_its_origin(path):
    fields = '<FIELD name="t" datatype="double" unit="d" ref="time"/>'
    origin = '<TIMESYS ID="time" timeorigin="2455197.5" timescale="TCB" refposition="BARYCENTER"/>'
    path.write_text(votable(fields, [[1]], before=origin).replace("1.3", "1.4"))
    assert read_table(path)["t"].epoch == 55197


@pytest.mark.parametrize("format", ["votable", "ascii.mrt"])
def test_the_limit_flags_of_cds(format, path):
    Table({"MJD": DAYS, "l_Flux": np.where(GAPS, "<", ""), "Flux": FLUX}).write(path, format=format)
    problem = pml.read(path, noise=0.1)
    assert_array_equal(problem.data, FLUX)
    assert "2 lie below" in str(problem)


def test_a_votable_takes_nothing_from_other_files(path):
    (other := path.with_name("other")).write_text("42")
    table = votable('<FIELD name="a" datatype="int"/>', [[1], ["&other;"]])
    path.write_text(f'<!DOCTYPE VOTABLE [<!ENTITY other SYSTEM "{other.as_uri()}">]>{table}')
    assert read_table(path)["a"].cells[1] == ""


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            votable('<FIELD name="a" datatype="int"/>', [[1]], 'nrows="10000000000"'),
            "past the limit",
        ),
        (
            votable('<FIELD name="a" datatype="int" arraysize="99999x99999"/>', [[1]]),
            "past the limit",
        ),
        (
            '<VOTABLE><RESOURCE><TABLE><DATA><BINARY><STREAM href="rows.bin"/>',
            "links are not followed",
        ),
        (votable('<FIELD name="a" datatype="int"/>', [[1]])[:-30], "truncated or damaged VOTable"),
        (votable('<FIELD name="a" datatype="int"/>', []), "no rows"),
    ],
)
def test_votables_that_are_refused(text, message, path):
    path.write_text(text)
    with pytest.raises(pml.InputError, match=message):
        pml.read(path)


@pytest.mark.parametrize("format", FORMATS)
def test_the_limit_on_rows_holds(format, path, monkeypatch):
    curve().write(path, format=format)
    monkeypatch.setattr(limits, "MAX_ROWS", 50)
    with pytest.raises(pml.InputError, match="limit of 50 rows"):
        pml.read(path)


def test_parquet_from_pandas_keeps_its_index_and_units(path):
    frame = pd.DataFrame({"rain": FLUX}, pd.date_range("2024-01-01", periods=60, tz="Asia/Tokyo"))
    frame.attrs["units"] = {"rain": "mm"}
    frame.to_parquet(path)
    problem = pml.read(path, noise=0.1)
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_array_equal(pml.read(path, noise=0.1).data, FLUX)
    assert problem.unit == "mm" and problem.response.xy[0, 0] == 19723 - 9 / 24


def test_geoparquet_points(path):
    points = [struct.pack("<BIdd", 1, 1, lon, 46.5) for lon in (7.0, 8.0)] + [None]
    geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}}
    table = pa.table({"geometry": points, "rain": [1, 2, 3]}, metadata={"geo": json.dumps(geo)})
    pq.write_table(table, path)
    assert [read_table(path)[x].cells for x in ("lon", "lat")] == [
        ["7.0", "8.0", ""],
        ["46.5", "46.5", ""],
    ]


def sky(path, columns, **cards):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update(PIXTYPE="HEALPIX", **cards)
    hdu.writeto(path, overwrite=True)
    return path


def test_a_multi_order_sky(path):
    coarse, fine = np.arange(2, 48), np.arange(8)  # at nside 2, and 4
    density = 2 + np.concatenate(
        [hp.pix2vec(n, x, nest=True)[2] for n, x in ((2, coarse), (4, fine))]
    )
    sky(path, {"UNIQ": np.append(16 + coarse, 64 + fine), "PROBDENSITY": density}, ORDERING="NUNIQ")
    expected = hp.reorder(np.append(density[46:], density[:46].repeat(4)), n2r=True)
    with pytest.warns(InputWarning, match="cells of nside 2 to 4"):
        assert_allclose(pml.read(path).data, expected)
    assert_allclose(pml.read(path, nside=2).data, hp.ud_grade(expected, 2))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"UNIQ": [4, 5]}, "coverage map"),
        ({"UNIQ": [4, 17], "A": [1.0, 2]}, "overlap"),
        ({"UNIQ": [0, 5], "A": [1.0, 2]}, "UNIQ"),
    ],
)
def test_cells_that_are_no_sky(columns, message, path):
    with pytest.raises(pml.InputError, match=message):
        pml.read(sky(path, columns, ORDERING="NUNIQ"))


def test_a_run_of_pixels(path):
    cards = {"ORDERING": "RING", "NSIDE": 4, "FIRSTPIX": 100, "INDXSCHM": "IMPLICIT"}
    data = pml.read(sky(path, {"T": FLUX}, LASTPIX=159, **cards)).data
    assert_array_equal(data, np.pad(FLUX, (100, 32), constant_values=np.nan))
    with pytest.raises(pml.InputError, match="does not fit"):
        pml.read(sky(path, {"T": FLUX}, LASTPIX=170, **cards))


def zipped():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("rain.csv", "1,2")
    return buffer.getvalue()


def npz():
    np.savez(buffer := io.BytesIO(), a=FLUX)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"GRIB\0\0\0\2", "GRIB"),
        (b"CDF\5", "CDF-5"),
        (b"\x0e\x03\x13\x01", "HDF4"),
        (b"SQLite format 3\0", "GeoPackage"),
        (b'{"type": "FeatureCollection"}', "GeoJSON"),
        (b"<!DOCTYPE html><html>", "web page"),
        (bz2.compress(b"1,2"), "bzip2"),
        (npz(), r"\.npz"),
        (zipped(), "zip archive"),
        (b"north: 5\nsouth: 0\neast: 7\nwest: 0\nrows: 5\ncols: 7\n", "GRASS"),
        (b'<?xml version="1.0"?>\n<VRTDataset>', "virtual raster"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_format_that_is_not_read_is_named(content, name, path):
    path.write_bytes(content)
    with pytest.raises(pml.InputError, match=f"{name}.*, which is not read: "):
        pml.read(path)


@pytest.mark.parametrize(
    "header",
    ["GRIB,flux", "PAR1,flux", "|day|flux|\n|---|---|", "|day|flux|\n|d|counts|", "ncols,nrows"],
)
def test_text_is_not_taken_for_another_format(header, path):
    row = "|{}|{}|" if "|" in header else "{},{}"
    path.write_text("\n".join([header, *map(row.format, DAYS, FLUX)]))
    assert any(column.cells[-1] == str(FLUX[-1]) for column in read_table(path).columns)
