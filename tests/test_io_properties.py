"""Seeded property tests of the table reader."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pm_lognormal.errors import InputError
from pm_lognormal.io.formats import read_table
from pm_lognormal.io.values import numbers

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.io.InputWarning")


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    rows=st.integers(2, 5).flatmap(
        lambda width: st.lists(
            st.lists(st.floats(-1e15, 1e15), min_size=width, max_size=width), min_size=1, max_size=8
        )
    ),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    header=st.sampled_from([None, "", "# "]),
    title=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\n\n", "\n# a remark\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_any_mix_of_forms_is_read_exactly_or_called_ambiguous(
    tmp_path_factory, rows, style, header, title, newline, encoding
):
    delimiter, mark = style
    lines = [delimiter.join(repr(value).replace(".", mark) for value in row) for row in rows]
    if header is not None:
        lines.insert(0, header + delimiter.join(f"col{i}" for i in range(len(rows[0]))))
    path = tmp_path_factory.getbasetemp() / "mixed.txt"
    path.write_bytes(newline.join(["The results"] * title + lines).encode(encoding))
    table = read_table(path)
    try:
        assert_array_equal([numbers(table, c) for c in table.columns], np.transpose(rows))
    except InputError as error:
        assert mark == "," and "decimal=" in str(error)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.text('0123456789,;.\t \n\n\n"#-/e:xé', max_size=60))
def test_any_text_is_read_or_refused_without_a_crash(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "noise.txt"
    path.write_text(text, encoding="utf-8")
    try:
        table = read_table(path)
        for column in table.columns:
            assert numbers(table, column, coordinate=True).shape == (len(table.lines),)
    except InputError as error:
        assert "noise.txt" in str(error)
