"""Tables as people save them give the clean table's numbers, or a message that names the cause."""

import datetime
import gzip

import numpy as np
import openpyxl
import pytest
from astropy.table import Table as AstropyTable
from numpy.testing import assert_array_equal

from pm_lognormal.errors import InputError
from pm_lognormal.io import InputWarning, dates, limits
from pm_lognormal.io.csv_out import write_csv
from pm_lognormal.io.formats import read_table
from pm_lognormal.io.table import Dialect
from pm_lognormal.io.values import numbers

pytestmark = pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning")

CLEAN = "x,rain\n1,2.5\n2,-0.25\n4,1300.5\n"
EXPECTED = [[1, 2, 4], [2.5, -0.25, 1300.5]]


@pytest.fixture
def read(tmp_path):
    def columns(content, keys=("x", "rain"), **dialect):
        path = tmp_path / "table.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, Dialect(**dialect))
        return [numbers(table, table[key], coordinate=key == keys[0]) for key in keys]

    return columns


FORMS = {
    "decimal commas": "x;rain\n1;2,5\n2;-0,25\n4;1300,5\n",
    "thousands": "x;rain\n1;2,5\n2;-0,25\n4;1.300,5\n",
    "quoted decimal commas": 'x,rain\n1,"2,5"\n2,"-0,25"\n4,"1300,5"\n',
    "spaces and decimal commas": "x rain\n1 2,5\n2 -0,25\n4 1300,5\n",
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  x    rain (mm)\n  1     2.5\n  2\t\t-0.25\n  4  1300.5  \n",
    "spaces after commas": CLEAN.replace(",", ", "),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Survey of 2020, part 2, final\n\n" + CLEAN,
    "title as wide as the table": "Rain gauges\n" + CLEAN.replace(",", " "),
    "header in a comment": '# a 5" gauge\n#' + CLEAN,
    "comments and empty rows": "x,rain\n1,2.5\n# moved, 3\n\n,\n2,-0.25 # low\n4,1300.5",
    "upper case": CLEAN.upper(),
    "units row": CLEAN.replace("rain\n", "rain\nkm,mm\n"),
    "row of dashes": CLEAN.replace("rain\n", "rain\n-,-\n"),
    "joined files": "x,rain\n1,2.5\n2,-0.25\n\ufeffx,rain\n4,1300.5\n",
    "Geo-EAS": "gauges\n2\nx\tkm\nrain\t10th of mm\n1 2.5\n2 -0.25\n4 1300.5\n",
    "Fortran and typeset numbers": "x,rain\n1,2.5D0\n2,\u22120.25\n4,1.3005E+03\n",
    "numbers in names": "name\tx\train\nM 1\t1\t2.50000\nM 2\t2\t-0.2500\nM 4\t4\t1300.50\n",
    "a name like a Geo-EAS count": "name,x,rain\n1 Cyg,1,2.5\nVega,2,-0.25\nDeneb,4,1300.5\n",
    "text columns": 'x,note,rain\n1,"a, b",2.5\n2,"two\nlines",-0.25\n4,,1300.5\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(read, form):
    assert_array_equal(read(FORMS[form]), EXPECTED)


def test_without_a_header_the_first_row_is_data(read):
    assert_array_equal(read("1,2.5\n2,-0.25\n4,1300.5", ("1", "2")), EXPECTED)
    assert_array_equal(read("0,\n1,2\n3,4", ("1", "2")), [[0, 1, 3], [np.nan, 2, 4]])


def test_code_pages(read):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert_array_equal(
            read(CLEAN.replace("rain", "Höhe").encode("cp1252"), ("x", "HÖHE")), EXPECTED
        )
    russian = CLEAN.replace("rain", "дождь").encode("cp1251")
    assert_array_equal(read(russian, ("x", "дождь"), encoding="cp1251"), EXPECTED)


@pytest.mark.parametrize("footer", ["Total,1302.75\n", "Source: the weather service\n"])
def test_a_footer_is_skipped_with_a_warning(read, footer):
    with pytest.warns(InputWarning, match="line 5"):
        assert_array_equal(read(CLEAN + footer), EXPECTED)


@pytest.mark.parametrize("blank", ["", "NA", "nan", "#N/A", "null"])
def test_blanks(read, blank):
    assert_array_equal(read(CLEAN.replace("2.5", blank))[1], [np.nan, -0.25, 1300.5])


@pytest.mark.parametrize("marker", ["-1", "-9999", "1E31", "-999.9"])
def test_a_marker_is_pointed_out_and_left_out_only_on_request(read, marker):
    text = f"x,rain\n-1,20\n0,{marker}\n1,35\n2,0\n"
    with pytest.warns(InputWarning, match="missing="):
        assert read(text)[1][1] == float(marker)
    assert_array_equal(read(text, missing=[marker]), [[-1, 0, 1, 2], [20, np.nan, 35, 0]])


def test_minus_one_among_signed_data_is_no_marker(read):
    assert_array_equal(read("x,rain\n1,-1\n2,-0.5\n3,2\n")[1], [-1, -0.5, 2])


REFUSED = {
    "x,rain\n1,2\n#DIV/0!,3\n3,4\n": "'#DIV/0!' on line 3",
    "x,rain\n1,2\n2,<0.5\n3,4\n": "'<0.5' on line 3.*missing=",
    "x,rain\nabout 1,2\n2,3\n3,4\n": "'about 1' on line 2",
    "x,rain\n1,2\n2,inf\n3,4\n": "'inf' on line 3",
    "x,rain\n1,2\n2,1_0\n3,4\n": "'1_0' on line 3",
    "x,rain\n1,2\n2,3,5\n3,4\n": "Line 3 has 3 cells",
    "x y rain\n1 1 2\n2 3\n3 1 4\n": "Line 3 has 2 cells",
    'x,rain,note\n1,2,a\n2,3,"b\n3,4,c\n': "Line 3 opens a quotation",
    "x\train\n1\t1,250\n2\t3,500\n": "decimal=",
    "x;rain\n1,5;1.250\n2,5;3.500\n": "decimal=",
    "rain\n1,25\n3,5\n": "delimiter=",
    "x,rain\n01/02/2020,1\n03/02/2020,2\n": "date_format='%d/%m/%Y' or",
    "x,rain\n2020-02-28,1\n2020-02-30,2\n": "'2020-02-30' on line 3",
    "x,RAIN,Rain\n1,2,3\n": "columns 2 and 3",
    "x,snow\n1,2\n": "no column 'rain'.*2 'snow'",
    "x,rain\n": "No row holds a number",
    "": "No row holds a number",
    "\x89HDF\0\0\1": "binary",
}


@pytest.mark.parametrize("text", REFUSED)
def test_refusals_name_the_cause(read, text):
    with pytest.raises(InputError, match=REFUSED[text]):
        read(text)


def test_flags_settle_what_is_ambiguous(read):
    text = "x\train\n1\t1,250\n2\t3,500\n"
    assert_array_equal(read(text, decimal=",")[1], [1.25, 3.5])
    assert_array_equal(read(text, decimal=".")[1], [1250, 3500])
    assert_array_equal(read("rain\n1,25\n3,5\n", ["rain"], delimiter=";"), [[1.25, 3.5]])
    days = read("x,rain\n01/02/1970,1\n03/02/1970,2\n", date_format="%d/%m/%Y")[0]
    assert_array_equal(days, [31, 33])


@pytest.mark.parametrize(
    "cells",
    [
        ("1970-01-02", "1970-01-14T12:00"),
        ("1970-01-02T01:00+01:00", "1970-01-14 12:00:00Z"),
        ("02.01.1970", "14.01.1970 12:00"),
        ("1/2/1970", "1/14/1970 12:00 PM"),
        ("2 Jan 1970", "14 Jan 1970 12:00"),
    ],
)
def test_dates_become_days_and_return_as_dates(read, cells):
    days = read("x,rain\n{},1\n{},2\n".format(*cells))[0]
    assert_array_equal(days, [1, 13.5])
    assert list(dates.to_text(days)) == ["1970-01-02T00:00:00", "1970-01-14T12:00:00"]


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (("196912", "197001"), [-31, 0]),
        (("19700131", "19700201"), [30, 31]),
        (("19700131.0", "19700201.0"), [30, 31]),
        (("1970013118", "1970020100"), [30.75, 31]),
        (("197001311800", "197002010000"), [30.75, 31]),
        (("19700131180000", "19700201000000"), [30.75, 31]),
    ],
)
def test_dates_without_separators_are_not_taken_for_numbers(read, cells, days):
    assert_array_equal(read("x,rain\n{},1\n{},2\n".format(*cells))[0], days)


def test_counts_of_days_and_positions_that_resemble_dates_stay_numbers(read):
    assert_array_equal(read("x,rain\n45351,1\n45352.5,2\n")[0], [45351, 45352.5])
    assert_array_equal(read("x,rain\n201103,1\n201187,2\n")[0], [201103, 201187])


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Nothing here"])
    sheet = book.create_sheet("Gauges")
    for row in [["Survey"], [], ["day", "rain", "note"], [datetime.date(1970, 1, 3), 2.5]]:
        sheet.append(row)
    sheet.append([datetime.datetime(1970, 1, 4, 6), 1.125, "late"])
    book.save(tmp_path / "rain.xlsx")
    table = read_table(tmp_path / "rain.xlsx", Dialect(sheet="gauges"))
    assert read_table(tmp_path / "rain.xlsx").columns == table.columns
    assert_array_equal(numbers(table, table["day"], coordinate=True), [2, 3.25])
    assert_array_equal(numbers(table, table["rain"]), [2.5, 1.125])
    with pytest.raises(InputError, match="no sheet 'May'"):
        read_table(tmp_path / "rain.xlsx", Dialect(sheet="May"))


@pytest.mark.parametrize("name", ["table.ecsv", "table.fits"])
def test_astropy_tables_keep_their_units(tmp_path, name):
    AstropyTable(EXPECTED, names=["x", "rain"], units=["km", "mm"]).write(tmp_path / name)
    table = read_table(tmp_path / name)
    assert [column.unit for column in table.columns] == ["km", "mm"]
    assert_array_equal([numbers(table, column) for column in table.columns], EXPECTED)


def test_limits_hold_for_what_gzip_expands_to(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read(gzip.compress(b"1,2\n" * 1000))
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        read(CLEAN)


def test_written_names_stay_text_and_numbers_keep_every_digit(tmp_path):
    values = np.array([1 / 3, np.nan, 1e-300])
    write_csv(tmp_path / "out.csv", [("=1+1", np.arange(3)), ("a $\nb", values)])
    table = read_table(tmp_path / "out.csv")
    assert [column.header for column in table.columns] == ["'=1+1", "a $\nb"]
    assert_array_equal(numbers(table, table["2"]), values)
