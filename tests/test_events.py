"""Events become counts in pixels, whose exposure is their size within the window."""

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pm_lognormal as pml


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counts_and_exposure(problem):
    return problem.measurement.data, problem.measurement.likelihood.exposure


def lattice(x, y, **columns):
    x, y = (axis.ravel() for axis in np.meshgrid(x, y))
    return pd.DataFrame({"x": x, "y": y} | {name: f(x, y) for name, f in columns.items()})


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.integers(10, 400), st.sampled_from([0, 1, 6]), st.integers(0, 99))
def test_each_event_is_counted_once_in_the_pixel_that_holds_it(ndim, count, decimals, seed):
    xy = np.random.default_rng(seed).uniform(-20, 30, (count, ndim)).round(decimals)
    names = list("xyz"[:ndim])
    problem = pml.read(pd.DataFrame(xy, columns=names), events=True, coords=names)
    grid = problem.space
    box = list(zip(grid.origin, np.add(grid.origin, grid.extent), strict=True))
    counts, exposure = counts_and_exposure(problem)
    assert counts.sum() == count
    assert_allclose(np.nan_to_num(problem.data), np.histogramdd(xy, grid.shape, box)[0], atol=0)
    assert np.ptp(xy, axis=0).prod() < exposure.sum() < (1.3 * np.ptp(xy, axis=0)).prod()


def test_dates_without_a_time_of_day_fill_every_pixel_alike():
    days = pd.date_range("2020-01-01", periods=1001).strftime("%Y-%m-%d")
    problem = pml.read({"date": days}, events=True)
    assert_allclose(*counts_and_exposure(problem))
    assert problem.unit == "events / day"


def test_a_density_is_found_in_events_per_unit_and_adds_up_to_their_number():
    times = 100 * np.sqrt(np.random.default_rng(0).random(2000))  # a density of 0.4 t
    result = pml.fit(pml.read({"t [s]": times}, events=True, pixels=25), "filter")
    predicted = pml.predict(result, {"t": [30, 80]})
    assert np.all(np.abs(predicted["mean"] - [12, 32]) < 3 * predicted["sd"])
    assert abs(result.total_flux - 2000) < result.total_flux_sd == pytest.approx(45, rel=0.2)
    assert (result.unit, result.total_flux_unit) == ("events / s", "events")
    pml.write(result, "out")


@pytest.mark.parametrize(("edge", "area"), [(0, 5000), (2.5, 105 * 55)])
def test_the_events_tell_whether_a_maps_outer_nodes_are_its_boundary(edge, area):
    xy = np.random.default_rng(0).uniform(-edge, np.add([100, 50], edge), (600, 2))
    lattice(np.arange(0, 101, 5), np.arange(0, 51, 5), h=lambda x, y: x * y).to_csv(
        "maps.csv", index=False
    )
    problem = pml.read(dict(zip("xy", xy.T, strict=True)), events=True, covariates="maps.csv")
    counts, exposure = counts_and_exposure(problem)
    assert (counts.sum(), exposure.sum()) == (600, pytest.approx(area))
    assert problem.covariates.names == ("h",)
    assert problem.covariates.centre[0] == pytest.approx(50 * 25, rel=0.03)


@pytest.mark.parametrize("pixels", [None, 13])
def test_a_mask_is_the_window_and_an_exposure_map_weighs_it(pixels):
    cells = np.arange(40) + 0.5
    disc = lattice(cells, cells, inside=lambda x, y: 1 * (np.hypot(x - 20, y - 20) < 15))
    effort = xr.DataArray(np.tile(cells, (40, 1)), {"y": cells, "x": cells}, attrs={"units": "h"})
    x, y = np.random.default_rng(1).uniform(0, 40, (2, 1000))
    problem = pml.read({"x": x, "y": y}, events=True, mask=disc, exposure=effort, pixels=pixels)
    counts, exposure = counts_and_exposure(problem)
    assert counts.sum() == pytest.approx(np.sum(np.hypot(x - 20, y - 20) < 15), abs=10)
    assert exposure.sum() == pytest.approx(20 * disc["inside"].sum(), rel=0.02)
    assert "outside the window" in str(problem) and problem.unit.endswith("/ h")


def test_an_event_list_poses_the_problem_of_its_image_from_any_system():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crpix = ["GLON-CAR", "GLAT-CAR"], [-0.1, 0.1], [6, 4]
    rng = np.random.default_rng(0)
    counts = rng.poisson(2, (8, 12))
    fits.writeto("counts.fits", counts, wcs.to_header())
    fits.writeto("exposure.fits", rng.uniform(1, 2, counts.shape), wcs.to_header())
    rows, columns = (np.repeat(i.ravel(), counts.ravel()) for i in np.indices(counts.shape))
    sky = wcs.pixel_to_world(np.append(columns, 30) + 0.4, np.append(rows, 2) - 0.4)
    Table({"RA": sky.icrs.ra.deg, "DEC": sky.icrs.dec.deg}).write("equatorial.fits")
    Table({"L": sky.l.deg, "B": sky.b.deg, "TIME": np.arange(len(sky))}).write("galactic.fits")
    keywords = {"exposure": "exposure.fits", "background": 0.3, "psf": np.ones((3, 3))}
    image = pml.read("counts.fits", **keywords)
    tangent = WCS(naxis=2)
    tangent.wcs.ctype, tangent.wcs.crval = ["RA---TAN", "DEC--TAN"], [266, -29]
    tangent.wcs.cdelt, tangent.wcs.crpix = [-1e-4, 1e-4], [4096.5, 4000]
    cards = zip(
        "xy",
        tangent.world_to_pixel(sky),
        tangent.wcs.ctype,
        tangent.wcs.crval,
        tangent.wcs.cdelt,
        tangent.wcs.crpix,
        strict=True,
    )
    columns = [
        fits.Column(
            name,
            "D",
            array=x + 1,
            coord_type=kind,
            coord_ref_value=value,
            coord_inc=step,
            coord_ref_point=pixel,
        )
        for name, x, kind, value, step, pixel in cards
    ]
    fits.BinTableHDU.from_columns(columns).writeto("sky_pixels.fits")
    for name in ("equatorial.fits", "galactic.fits", "sky_pixels.fits"):
        problem = pml.read(name, events=True, **keywords)
        assert (problem.space, problem.offset) == (image.space, image.offset)
        assert_array_equal(counts_and_exposure(problem), counts_and_exposure(image))
        assert "1 outside the window" in str(problem)


def test_events_on_the_whole_sky_and_on_a_healpix_mask():
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
    counts, exposure = counts_and_exposure(pml.read({"ra": ra, "dec": dec}, events=True, nside=4))
    assert (counts.sum(), exposure.sum()) == (500, pytest.approx(41253, rel=1e-4))
    north = hp.pix2ang(4, np.arange(192), lonlat=True)[1] > 0
    hp.write_map("mask.fits", 1.0 * north, coord="G", dtype=float)
    problem = pml.read({"ra": ra, "dec": dec}, events=True, mask="mask.fits")
    galactic = SkyCoord(ra, dec, unit="deg").galactic
    expected = np.bincount(hp.ang2pix(4, galactic.l.deg, galactic.b.deg, lonlat=True), None, 192)
    assert_array_equal(problem.measurement.data, expected[north])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"likelihood": "lognormal"}, "events= does not apply to the lognormal likelihood"),
        ({"value": "h"}, "value= does not apply"),
        ({"covariates": "h"}, "must be maps"),
        ({"mask": lattice([50, 60], [50, 60])}, "None of the 30 events lies in the window"),
        ({"mask": {"p": [0, 1], "q": [0, 1]}}, "needs the columns x, y"),
        ({"exposure": lattice([0, 9], [0, 9], a=np.add, b=np.hypot)}, "'a', 'b': choose one"),
    ],
)
def test_bad_input_gets_one_sentence(keywords, message):
    table = pd.DataFrame(np.random.default_rng(0).uniform(0, 9, (30, 3)), columns=list("xyh"))
    with pytest.raises(pml.InputError, match=message):
        pml.read(table, events=True, **keywords)
