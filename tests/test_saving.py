"""Whatever a result holds, its file opens elsewhere; and what it replaces keeps its standing."""

import stat

import arviz
import numpy as np
import pytest
import xarray as xr

import pm_lognormal as pml

pytestmark = pytest.mark.filterwarnings("ignore:The error bars")

DATA = 2 + np.sin(np.arange(12) / 2)


def fitted(unit="mm", length="km", link="exp", seed=0):
    grid = pml.Grid(12, unit=length)
    return pml.fit(pml.Problem(grid, DATA, 0.1, unit=unit, link=link), seed=seed, draws=4)


@pytest.mark.parametrize(
    ("unit", "seed"),
    [
        ("days", 2**63),
        ("days since launch", 2**200),
        ("hours since 2000-01-01", 1),
        ("µg\0\udc80", 2**64),
    ],
    ids=["duration", "since", "date", "unwritable"],
)
def test_any_unit_and_seed_open_in_xarray_and_arviz(unit, seed, tmp_path):
    result = fitted(unit, unit, "identity", seed)
    pml.save(result, path := tmp_path / "result.nc")
    xr.testing.assert_identical(pml.load(path), result)
    with xr.open_datatree(path) as plain:
        assert int(plain.attrs["seed"]) == seed and plain["field/x"].dtype == float
        np.testing.assert_array_equal(plain["field/mean"], result["field/mean"])
    np.testing.assert_array_equal(arviz.from_netcdf(path).observed_data["data"], DATA)


def test_every_variable_has_a_long_name_and_a_unit():
    result = fitted()
    for group in result.children.values():
        assert [
            name for name, x in group.data_vars.items() if {"long_name", "units"} - set(x.attrs)
        ] == []
    assert all(x.long_name for x in pml.predict(result, [0.5]).data_vars.values())
    names = ("field/sd", "field/log_sd", "spectrum/power", "observed_data/data")
    assert [result[name].attrs["units"] for name in names] == ["mm", "1", "km", "mm"]


def test_a_file_keeps_its_permissions_and_a_link_its_target(tmp_path):
    target, link = tmp_path / "kept", tmp_path / "result.nc"
    target.touch()
    target.chmod(0o640)
    link.symlink_to("kept")
    pml.save(fitted(seed=5), link)
    assert link.is_symlink() and pml.load(target).attrs["seed"] == 5
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    assert sorted(tmp_path.iterdir()) == [target, link]
