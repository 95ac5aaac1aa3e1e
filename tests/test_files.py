"""Saving and loading results, and atomic writing."""

import resource
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pm_lognormal as pml
from pm_lognormal.atomic import atomic_path

# Keep this file as it is, to show that old results stay readable. It was written by
#   pml.save(pml.fit(pml.simulate("mild", size=16, seed=1).problem, draws=4), FORMAT_1)
FORMAT_1 = Path(__file__).parent / "fixtures" / "format-1.nc"
# And this one by
#   flow = pd.DataFrame({"day": pd.date_range("2024-03-01", periods=8), "flow [m3/s]": range(1, 9)})
#   pml.save(pml.fit(pml.read(flow, noise=0.1), draws=4), FORMAT_2)
FORMAT_2 = FORMAT_1.with_name("format-2.nc")


@pytest.fixture(scope="module")
def result():
    return pml.fit(pml.simulate("mild", size=16, seed=1).problem, draws=8)


@pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")
@settings(derandomize=True, database=None, deadline=None, max_examples=12)
@given(
    shape=st.sampled_from([(7,), (4, 3), (2, 3, 2), "sphere"]),
    periodic=st.booleans(),
    link=st.sampled_from(["exp", "identity"]),
    noise=st.sampled_from([0.5, None]),
    unit=st.sampled_from(["", "days", "days since 1970-01-01", "µK $\n"]),
    seed=st.integers(0, 2**32),
)
def test_what_is_saved_is_loaded(tmp_path_factory, shape, periodic, link, noise, unit, seed):
    space = pml.Sphere(1) if shape == "sphere" else pml.Grid(shape, periodic=periodic, unit=unit)
    data = np.random.default_rng(seed).lognormal(size=space.shape)
    problem = pml.Problem(space, data, noise=noise, link=link, unit=unit)
    result = pml.fit(problem, seed=seed, draws=4, max_iterations=3)
    path = tmp_path_factory.getbasetemp() / "result.nc"
    pml.save(result, path)
    xr.testing.assert_identical(pml.load(path), result)


def test_a_file_of_format_1_still_loads_predicts_and_plots():
    result = pml.load(FORMAT_1)
    assert result.attrs["format_version"] == 1
    centres = result["field/x"].values
    np.testing.assert_allclose(pml.predict(result, centres[:, None])["mean"], result["field/mean"])
    assert pml.plot(result).axes


def test_a_file_of_format_2_still_predicts_and_writes_in_its_own_terms(tmp_path):
    result = pml.load(FORMAT_2)
    assert result.attrs["format_version"] == 2
    found = pml.predict(result, ["2024-03-03"])["mean"]
    assert found.item() == pytest.approx(result["field/mean"].sel(day="2024-03-03").item())
    assert (round(found.item()), found.attrs["units"]) == (3, "m3/s")
    pml.write(result, tmp_path)
    assert (tmp_path / "field.csv").read_text().splitlines()[1].startswith("2024-03-01,")


def test_a_file_of_format_3_keeps_the_quantiles_of_spectrum_and_noise():
    result = pml.load(FORMAT_1.with_name("format-3.nc"))
    assert result.attrs["format_version"] == 3
    assert result["spectrum/log_power_quantiles"].dims == ("probability", "k")
    low, *_, high = result["noise/quantiles"].data
    assert low < result.noise_sd < high
    assert pml.plot(result).axes


def test_files_that_are_not_results_get_a_clear_error(result, tmp_path):
    path = tmp_path / "result.nc"

    def refused(message):
        with pytest.raises(pml.InputError, match=message):
            pml.load(path)

    refused("no result file")
    pml.save(result, path)
    path.write_bytes(path.read_bytes()[:5000])
    refused("truncated")
    path.write_text("x,y\n")
    refused("not a pm-lognormal result")
    with h5py.File(path, "w") as file:
        file["temperature"] = [1.0, 2.0]
    refused("but not a pm-lognormal result")
    pml.save(result.drop_nodes("field"), path)
    refused("field is missing")
    pml.save(result, path)
    with h5py.File(path, "a") as file:
        file.create_dataset("vast/array", (10**6, 10**6), float, chunks=(8, 8))
    refused("limit")
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] += 1
    refused("upgrade")


def test_a_full_disk_leaves_the_earlier_file(result, tmp_path):
    path = tmp_path / "result.nc"
    path.write_text("earlier")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, before[1]))
    try:
        with pytest.raises(OSError):
            pml.save(result, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_file_appears_only_when_it_is_whole(tmp_path):
    path = tmp_path / "state.npz"
    with atomic_path(path) as temporary:
        np.savez(temporary, x=1)
        assert not path.exists()
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    with np.load(path) as state:
        assert state["x"] == 1


@pytest.mark.parametrize("function", ["save", "predict", "plot", "compare"])
def test_a_file_name_is_not_a_result(function):
    with pytest.raises(
        pml.InputError, match=f"{function} needs a result of fit or load, not a str"
    ):
        getattr(pml, function)("result.nc", None)
