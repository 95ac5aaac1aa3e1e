"""`read`, `predict` and `write` from Python, in the input's own names and coordinates."""

import inspect
import json
import warnings
from dataclasses import fields

import astropy.units as u
import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.wcs import WCS
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app, options
from pm_lognormal.io import writing

pytestmark = [
    pytest.mark.filterwarnings("ignore:The error bars"),
    pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning"),
]

RNG = np.random.default_rng(0)
GAUGES = pd.DataFrame({"lon": RNG.uniform(7, 8, 25), "lat": RNG.uniform(46, 47, 25)})
GAUGES = GAUGES.assign(
    rain=GAUGES["lon"] - 6 + 2 * (GAUGES["lat"] - 46), sd=RNG.uniform(1, 2, 25) / 50
)
LAT, LON = np.linspace(62, 58, 5), np.linspace(10, 16, 7)
SST = xr.DataArray(
    LAT[:, None] - 50 + 0.3 * LON,
    {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": LON, "time": pd.Timestamp("2024-03")},
    ("lat", "lon"),
    "sst",
    {"units": "degC"},
)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(writing, "plot", lambda *_: Figure(figsize=(1, 1)))


def quick(problem):
    return pml.fit(problem, draws=20)


def reloaded(result):
    pml.save(result, "saved.nc")
    loaded = pml.load("saved.nc")
    xr.testing.assert_identical(loaded, result)
    return loaded


def assert_same_problem(a, b):
    assert (a.space, a.unit, a.offset) == (b.space, b.unit, b.offset)
    assert_array_equal(a.data, b.data)
    assert_array_equal(a.measurement.noise.sd, b.measurement.noise.sd)


def test_every_data_and_model_flag_is_a_keyword_with_the_same_default():
    flags = {f.name: f.default for group in (options.Reading, options.Model) for f in fields(group)}
    keywords = {name: x.default for name, x in inspect.signature(pml.read).parameters.items()}
    assert keywords == flags | {"data": inspect.Parameter.empty, "progress": None}
    assert [name for name in flags if name not in pml.read.__doc__] == []


@pytest.mark.parametrize(
    ("data", "keywords"),
    [
        (GAUGES, {"coords": ("lon", "lat"), "value": "rain", "noise": "sd", "pixels": 6}),
        (GAUGES, {"coords": [1, 2], "value": 3, "noise": GAUGES["sd"][::-1], "pixels": "6"}),
        (GAUGES.set_index("lat"), {"noise": GAUGES["sd"].to_numpy(), "value": "rain", "pixels": 6}),
        (Table.from_pandas(GAUGES), {"noise": "sd", "pixels": 6}),
        (GAUGES.to_dict("list"), {"noise": "sd", "pixels": 6}),
        (
            GAUGES.to_xarray().set_coords(["lon", "lat"]),
            {"coords": "lon,lat", "noise": "sd", "pixels": 6},
        ),
    ],
)
def test_a_table_in_memory_poses_the_problem_of_its_file(data, keywords):
    GAUGES.to_csv("gauges.csv", index=False)
    assert_same_problem(pml.read(data, **keywords), pml.read("gauges.csv", noise="sd", pixels=6))


def test_read_fit_and_write_give_the_files_of_the_command(tmp_path):
    GAUGES.to_csv("gauges.csv", index=False)
    GAUGES[["lat", "lon"]].head(3).to_csv("towns.csv", index=False)
    line = "fit gauges.csv --noise sd --pixels 6 --draws 20 --predict towns.csv -o cli"
    assert CliRunner().invoke(app, line.split()).exit_code == 0
    result = reloaded(quick(pml.read("gauges.csv", noise="sd", pixels=6)))
    written = pml.write(result, "python", predict="towns.csv")
    assert {path.name for path in written} == {path.name for path in (tmp_path / "cli").iterdir()}
    for name in ("field.csv", "spectrum.csv", "predictions.csv"):
        assert (tmp_path / "python" / name).read_text() == (tmp_path / "cli" / name).read_text()
    with pytest.raises(pml.InputError, match="pass overwrite=True"):
        pml.write(result, "python")

    # Tables go by name. An array is in the data's coordinates, but in the map's for the command.
    towns, command = GAUGES[["lon", "lat"]].head(3), pml.load("cli/result.nc")
    expected = pml.predict(result, towns.to_numpy())
    assert_allclose(expected["mean"], GAUGES["rain"][:3], atol=0.1)
    assert_array_equal(expected["lon"], towns["lon"])
    for fitted in (result, command):
        for places in ("towns.csv", towns[["lat", "lon"]], Table.from_pandas(GAUGES.head(3))):
            xr.testing.assert_identical(pml.predict(fitted, places), expected)
    pixel = command["field"].to_dataset().isel(x=2, y=3)
    with pytest.warns(pml.FitWarning, match="map's own x, y: give a table to use lon, lat"):
        on_map = pml.predict(command, [[pixel["x"], pixel["y"]]])
    for found in (on_map, pml.predict(result, [[pixel["lon"], pixel["lat"]]])):
        assert found["mean"].item() == pytest.approx(pixel["mean"].item())


def test_a_series_of_dates_comes_back_over_its_dates():
    days = pd.date_range("2024-02-20", periods=20, name="day")
    series = pd.Series(np.exp(np.sin(np.arange(20) / 3)), days, name="flow")
    result = reloaded(quick(pml.read(series, noise=0.01)))
    assert_array_equal(result["field/mean"].indexes["day"], days)
    for places in (days[3:5], ["2024-02-23", "2024-02-24"], days[3:5].to_frame(), days[3:5].values):
        found = pml.predict(result, places)
        assert_allclose(found["mean"], series[3:5], atol=0.03)
        assert_array_equal(found["day"], days[3:5])
    with pytest.warns(pml.FitWarning, match="1 of the 2 places .*2031-01-01.* far outside"):
        pml.predict(result, ["2024-03-12", "2031-01-01"])

    series.to_csv("flow.csv")
    assert (
        CliRunner().invoke(app, ["fit", "flow.csv", "--noise", "0.01", "-o", "cli"]).exit_code == 0
    )
    field = pml.load("cli/result.nc")["field/mean"]
    assert field.dims == ("x",) and field["x"][0] == pytest.approx(19773)
    assert_array_equal(field["day"], days)


@pytest.mark.parametrize("dims", [("lat", "lon"), ("lon", "lat")])
def test_a_data_array_keeps_its_names_and_its_descending_axis(dims):
    sst = SST.transpose(*dims)
    problem = pml.read(sst.where(sst["lat"] != 59), noise=0.01, link="identity")
    assert_allclose(
        problem.space.spacing, [{"lat": 111.2, "lon": 55.6}[d] for d in dims], rtol=1e-3
    )
    result = reloaded(quick(problem))
    xr.testing.assert_allclose(result["field/mean"], sst, atol=0.3)
    assert result["field/mean"].attrs["units"] == "degC"
    assert result["posterior/log_field"].dims == ("chain", "draw", *dims)
    place = {"lon": 11.5, "lat": 60.5}
    other_way_round = xr.Dataset({"longitude": ("p", [11.5 - 360]), "latitude": ("p", [60.5])})
    for places in (place, [[place[dim] for dim in dims]], other_way_round.to_pandas()):
        assert pml.predict(result, places)["mean"].item() == pytest.approx(13.95, abs=0.05)
    pml.write(result, "out")
    field = pd.read_csv("out/field.csv")
    assert_allclose(field["mean"], field["lat"] - 50 + 0.3 * field["lon"], atol=0.3)

    ax = next(ax for ax in pml.plot(result).axes if ax.get_title() == "Reconstruction")
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == (
        "lon [deg]",
        pytest.approx((9.5, 16.5)),
        pytest.approx((57.5, 62.5)),
    )
    (image,) = ax.images
    assert image.get_extent()[2] == pytest.approx(62.5)  # where its first row is drawn
    assert_allclose(image.get_array()[0], SST.sel(lat=62), atol=0.1)


@pytest.mark.parametrize("dims", [("y", "x"), ("mean", "a/b"), ("k", "draw"), ("a b", "a_b")])
def test_names_that_a_result_uses_itself_do_no_harm(dims):
    array = xr.DataArray(SST.values, {dims[0]: LAT, dims[1]: LON}, dims)
    mean = reloaded(quick(pml.read(array, noise=0.01)))["field/mean"]
    assert_allclose(mean, array, atol=0.05)
    assert_array_equal(mean[mean.dims[0]], LAT)
    assert mean.dims == dims or dims != ("y", "x")


@pytest.mark.parametrize("name", [None, "depth"])
def test_the_index_of_a_series_is_its_coordinate(name):
    problem = pml.read(pd.Series([5.0, 6, 7], pd.Index([1990, 1991, 1995], name=name)), noise=1)
    assert_array_equal(problem.data, [5, 6, 7])
    assert_array_equal(problem.response.xy.ravel(), [1990, 1991, 1995])


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (pd.to_timedelta(np.arange(6), "h"), 0),
        (pd.date_range("1970-01-02 01:00", periods=6, tz="Etc/GMT-1"), 1),
    ],
    ids=["durations", "a time zone"],
)
def test_times_of_an_array_count_in_days_and_survive_saving(labels, first):
    problem = pml.read(xr.DataArray(np.arange(1.0, 7), {"t": labels}), noise=0.1)
    assert problem.space.coords()["x"][1][0] == pytest.approx(first)
    assert reloaded(quick(problem))["field/t"].dtype.kind in "mM"


def test_an_uneven_data_array_is_read_as_a_table():
    depth = np.array([0, 1, 3, 7, 8.5])
    result = quick(pml.read(xr.DataArray(1 + depth, {"depth": depth}), noise=0.01, pixels=18))
    assert result["field/mean"].sel(depth=3).item() == pytest.approx(4, abs=0.05)


def test_labelled_noise_and_masks_go_by_label():
    square = SST.isel(lon=slice(5))
    noise = 0.01 * (1 + square - square.min())
    shuffled = noise.sortby("lat").T
    single = shuffled.assign_coords(lon=np.float32(shuffled["lon"] + 1e-6))
    wider = noise.reindex(lon=LON, fill_value=9.0)
    for given in (shuffled, single, wider):
        for problem in (
            pml.read(square, noise=given),
            pml.Problem(pml.Grid((5, 5)), square, given),
        ):
            assert_array_equal(problem.measurement.noise.sd, noise.values.ravel())
    masked = pml.read(square, mask=(square["lat"] > 58).sortby("lat"))
    assert_array_equal(np.isnan(masked.data).all(axis=1), LAT == 58)
    with pytest.raises(pml.InputError, match="lacks some of the data's labels along 'lon'"):
        pml.read(square, noise=noise.isel(lon=slice(3)))
    with pytest.warns(pml.FitWarning, match="other labels along 'lon'.*by position"):
        pml.read(square, noise=noise.assign_coords(lon=LON[:5] + 50))


def test_a_coordinate_can_be_the_mask_and_is_not_one_by_its_name():
    array = SST.assign_coords(mask=SST["lat"] > 58)
    assert np.isfinite(pml.read(array).data).all()
    assert_array_equal(np.isnan(pml.read(array, mask="mask").data).all(axis=1), LAT == 58)


def test_a_data_array_in_a_problem_stays_on_the_grids_axes_and_keeps_its_coordinates():
    result = reloaded(quick(pml.Problem(pml.Grid((5, 7), periodic=False), SST, 0.01)))
    mean = result["field/mean"]
    assert mean.dims == ("x", "y") and mean["x"][0] == pytest.approx(0.1)
    assert_array_equal(mean["lat"], LAT)
    unnamed = pd.DataFrame({"y": [0.1], "x": [0.5]})  # its columns count by position
    assert pml.predict(result, unnamed)["mean"].item() == pytest.approx(mean[0, 3].item())


def test_astropy_tables_keep_their_units_masks_and_times():
    flux = MaskedColumn([1.0, 2.0, 99.0, 3.0], mask=[0, 0, 1, 0], unit="Jy")
    table = Table({"time": Time(60000.0 + np.arange(4), format="mjd"), "flux": flux})
    for data in (table, QTable(table)):
        problem = pml.read(data, noise=50 * u.mJy)
        assert_array_equal(problem.data, [1, 2, 3])
        assert_array_equal(problem.response.xy.ravel(), 19413 + np.array([0, 1, 3]))
        assert (problem.unit, problem.measurement.noise.sd[0]) == ("Jy", pytest.approx(0.05))


def test_whole_numbers_that_label_a_data_frames_columns_are_labels():
    frame = pd.DataFrame([[1, 10, 100], [2, 20, 200]])
    assert_array_equal(pml.read(frame, coords=0, value=2, noise=1).data, [100, 200])


def test_ccd_data_are_read_as_their_image_with_mask_and_variance():
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30, "CRVAL2": 60}
    wcs = WCS(fits.Header(cards | {"CDELT1": -0.01, "CDELT2": 0.01}))
    mask, variance = SST.values > 16.5, VarianceUncertainty(np.full(SST.shape, 1e-4))
    ccd = CCDData(SST.values, unit="K", wcs=wcs, mask=mask, uncertainty=variance)
    problem = pml.read(ccd)
    assert_array_equal(np.isnan(problem.data), mask.T)
    assert_allclose(problem.measurement.noise.sd, 0.01)
    result = reloaded(quick(problem))
    place = wcs.pixel_to_world_values(3, 1)
    assert pml.predict(result, [place])["mean"].item() == pytest.approx(SST.values[1, 3], abs=0.03)
    assert_allclose([result["field"][name][3, 1] for name in ("RA", "DEC")], place)
    pml.write(result, "out")
    back = CCDData.read("out/field.fits")
    assert back.unit == u.K and back.wcs.wcs.compare(wcs.wcs, cmp=1, tolerance=1e-12)
    assert_allclose(back.data[~mask], ccd.data[~mask], atol=0.03)


def test_an_array_with_an_ordering_is_a_sky():
    ring = np.arange(1.0, 49)
    nested = hp.reorder(ring, r2n=True)
    problem = pml.read(nested, ordering="nested", noise=nested / 10)
    assert_array_equal(problem.data, ring)
    assert_array_equal(problem.measurement.noise.sd, ring / 10)


def test_a_stretch_and_a_beam_are_turned_in_the_users_axes():
    array = xr.DataArray(SST.values, {"a": LAT, "b": LON})
    for data, angle in ((array.sortby("a"), 30), (array, 150)):
        problem = pml.read(data, stretch=(2, 30), beam=(2, 1, 30))
        assert problem.space.stretch == (2, angle)
        assert problem.response.angle == pytest.approx(angle)
        assert "along 30 degrees from a towards b" in repr(problem)


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (GAUGES, {"cords": "lon"}, "did you mean coords"),
        (GAUGES.assign(snow=1), {"noise": 1}, "fit with value=;"),
        (GAUGES, {"noise": [1, 2]}, "noise= must be one column of 25"),
        (GAUGES, {"noise": "sd", "delimiter": "dash"}, "delimiter= takes one of comma"),
        (GAUGES[["lon", "rain"]], {"systematic": 0.1}, "give noise= too"),
        (GAUGES, {"systematic": 2}, "share from 0 to 1"),
        (GAUGES.assign(sd=0), {"noise": "sd"}, "in row 0 of the DataFrame is 0"),
        (GAUGES.head(0), {}, "no rows"),
        (SST, {"field_of_view": "1deg"}, "field_of_view= does not apply"),
        (SST.expand_dims(a=2, b=2), {}, "select from it"),
        (SST.to_dataset().assign(wind=SST), {}, "value=; it has 'sst', 'wind'"),
        (None, {}, "not a NoneType"),
    ],
)
def test_bad_input_names_keywords_not_flags(data, keywords, message):
    with pytest.raises(pml.InputError, match=message) as caught:
        pml.read(data, **keywords)
    assert "--" not in str(caught.value)


def test_a_warning_points_at_the_callers_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pml.read(GAUGES, pixels=6)
    assert [(w.filename, "pass noise='sd'" in str(w.message)) for w in caught] == [(__file__, True)]


def test_the_labels_of_format_1_still_name_the_picture():
    result = quick(pml.Problem(pml.Grid(8, 8, 19773, False), 1 + RNG.random(8), 0.1))
    del result.attrs["provenance"], result.attrs["data_unit"]
    labels = {"value": "flow", "axes": ["Day"], "dates": [True], "on_earth": False}
    result.attrs.update(format_version=1, labels=json.dumps(labels))
    ax = pml.plot(reloaded(result)).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Day", "flow")
    assert_array_equal(pml.predict(result, [19775.5])["x"], [19775.5])
    pml.write(result, "out")
    assert_allclose(pd.read_csv("out/field.csv")["mean"], result["field/mean"])
