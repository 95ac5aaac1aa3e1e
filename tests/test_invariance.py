"""Seeded property tests: the same data, written in another way, pose the same problem.

A fit depends on nothing but its problem, so most cases stop there. One of each kind is fitted too.
"""

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units as u
from astropy.coordinates import FK5, SkyCoord
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.table import QTable, Table
from astropy.wcs import WCS
from inputs import assert_same_problem, image, placed, predicted, saved, sd_of, sky_cards
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist

import pm_lognormal as pml

pytestmark = [
    pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning"),
    pytest.mark.filterwarnings("ignore:The error bars", "ignore::astropy.units.UnitsWarning"),
]

POWERS = {"noise": 1, "variance": 2, "weights": -2}
OF_ASTROPY = {1: StdDevUncertainty, 2: VarianceUncertainty, -2: InverseVariance}
CATALOGUES = [
    ("icrs", "ra", "dec"),
    ("icrs", "RA_ICRS", "DE_ICRS"),
    ("fk5", "RAJ2000", "DEJ2000"),
    ("fk5", "ALPHA_J2000", "DELTA_J2000"),
    ("fk4", "RAB1950", "DEB1950"),
    ("galactic", "GLON", "GLAT"),
    ("galactic", "l", "b"),
    ("barycentricmeanecliptic", "ELON", "ELAT"),
    ("supergalactic", "SGL", "SGB"),
]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def one_of(rng, choices):
    return choices[rng.integers(len(choices))]


def in_any_form(rng, columns, stem):
    """A dictionary of quantities, in any order, as an object or a file."""
    columns = {name: columns[name] for name in rng.permutation(list(columns)).tolist()}
    frame = pd.DataFrame({f"{name} [{x.unit}]": x.value for name, x in columns.items()})
    form = one_of(rng, [dict, Table, QTable, "frame", "csv", "ecsv", "fits"])
    if form == "csv":
        frame.to_csv(f"{stem}.csv", index=False)
    elif form in ("ecsv", "fits"):
        Table(columns).write(f"{stem}.{form}", overwrite=True)
    return form(columns) if callable(form) else frame if form == "frame" else f"{stem}.{form}"


def in_any_frame(rng, places, bare=True):
    """A `bare` ra and dec would be taken to have the equinox of what they go with."""
    frame, lon, lat = one_of(rng, CATALOGUES[not bare :])
    angles, unit = places.transform_to(frame).spherical, one_of(rng, ["deg", "rad", "arcmin"])
    return {lon: u.Quantity(angles.lon).to(unit), lat: u.Quantity(angles.lat).to(unit)}


def with_any_uncertainty(rng, values, sd):
    keyword = one_of(rng, list(POWERS))
    spread = sd.to(one_of(rng, ["Jy", "mJy", "uJy"])) ** POWERS[keyword]
    # A unit tells what it is, so noise= will do for all.
    return {"flux": values, "spread": spread}, {one_of(rng, [keyword, "noise"]): "spread"}


def scattered(rng, count, radius):
    """About any point of the sky."""
    centre = SkyCoord(rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1))), unit="deg")
    turn, out = rng.uniform(0, [360, 1], (count, 2)).T * u.deg
    return centre.directional_offset_by(turn, radius * out)


def survey(rng):
    """Plain, and then written anyhow: the data, and places to predict."""
    (x, y), (at_x, at_y) = rng.uniform(0, 9, (2, 14)), rng.uniform(1, 8, (2, 3))
    values, sd = 2 + np.sin(x / 2) + y / 9, rng.uniform(0.05, 0.1, 14)
    plain = pml.read({"x": x, "y": y, "flux": values}, noise=sd, pixels=8)
    units = [one_of(rng, ["km", "m", "cm"]) for _ in range(4)]
    columns, keywords = with_any_uncertainty(rng, values * u.Jy, sd * u.Jy)
    names = [one_of(rng, [("x", "y"), ("Easting", "Northing")]) for _ in range(2)]
    lengths = [(v * u.km).to(unit) for v, unit in zip((x, y, at_x, at_y), units, strict=True)]
    data = in_any_form(rng, columns | dict(zip(names[0], lengths[:2], strict=True)), "data")
    places = in_any_form(rng, dict(zip(names[1], lengths[2:], strict=True)), "places")
    other = pml.read(data, pixels=8, **keywords)
    return plain, np.column_stack([at_x, at_y]), other, places, u.Unit(units[0]).to("km")


@pytest.mark.parametrize("seed", range(25))
def test_a_table_in_other_units_orders_and_forms(seed):
    plain, xy, other, places, length = survey(np.random.default_rng(seed))
    assert_same_problem(plain, other, length)
    assert_allclose(length * placed(other, places), xy)


def test_such_a_table_gives_the_same_map_and_predictions():
    plain, xy, other, places, length = survey(np.random.default_rng(3))
    assert length != 1
    a, b = pml.fit(plain, draws=20), pml.fit(other, draws=20)
    for name in ("mean", "sd"):
        assert_allclose(a["field"][name], b["field"][name], rtol=1e-3)
        assert_allclose(pml.predict(a, xy)[name], pml.predict(b, places)[name], rtol=1e-3)


@pytest.mark.parametrize("seed", range(15))
def test_a_catalogue_in_other_frames_keeps_all_separations(seed):
    rng = np.random.default_rng(seed)
    stars, values, sd = scattered(rng, 12, 2), rng.uniform(1, 2, 9), rng.uniform(0.1, 0.2, 9)
    columns, keywords = with_any_uncertainty(rng, values * u.Jy, sd * u.Jy)
    data, places = in_any_frame(rng, stars[:9], False), in_any_frame(rng, stars[9:], False)
    problem = pml.read(in_any_form(rng, columns | data, "data"), **keywords)
    places = placed(problem, in_any_form(rng, places, "places"))
    xy = np.vstack([problem.response.xy, places])
    assert_allclose(cdist(xy, xy), stars[:, None].separation(stars).deg, rtol=1e-3, atol=1e-7)
    assert_allclose(sd_of(problem), sd)


def any_wcs(rng, centre, step, size):
    """Turned, perhaps mirrored, in any frame and projection, and perhaps distorted."""
    frame, axes, more = one_of(
        rng,
        [
            ("icrs", ("RA--", "DEC-"), {"RADESYS": "ICRS"}),
            ("fk4", ("RA--", "DEC-"), {"EQUINOX": 1950.0}),
            (FK5(equinox="J1975"), ("RA--", "DEC-"), {"RADESYS": "FK5", "EQUINOX": 1975.0}),
            ("galactic", ("GLON", "GLAT"), {}),
            ("galactic", ("GLAT", "GLON"), {}),
        ],
    )
    projection = one_of(rng, ["TAN", "SIN", "ZEA", "STG", "CAR", "AIT", "TAN-SIP"])
    if projection == "TAN-SIP":
        more = more | {"A_ORDER": 2, "B_ORDER": 2, "A_0_2": 4e-3, "B_1_1": -3e-3}
    angles, turn = centre.transform_to(frame).spherical, rng.uniform(0, 2 * np.pi)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    matrix *= step * np.array([one_of(rng, [1, -1]), 1])
    reference = [angles.lon.deg, angles.lat.deg][:: -1 if axes[0] == "GLAT" else 1]
    return sky_cards(projection, reference, [(size + 1) / 2] * 2, matrix, axes) | more


@pytest.mark.parametrize("seed", range(20))
def test_places_in_any_frame_fall_on_the_pixels_that_astropy_gives(seed):
    rng = np.random.default_rng(seed)
    stars = scattered(rng, 4, 0.02)
    cards = any_wcs(rng, stars[0], 0.01, 9)
    problem = pml.read(saved(image(rng.uniform(1, 2, (9, 9)), **cards)), noise=0.1)
    assert_allclose(problem.space.spacing, 0.01, rtol=1e-3)
    pixels = np.transpose(WCS(cards).world_to_pixel(stars))
    table = in_any_form(rng, in_any_frame(rng, stars, bare="EQUINOX" not in cards), "places")
    for places in (table, stars, Table({"position": stars.galactic})):
        assert_allclose(placed(problem, places) / 0.01, pixels, atol=2e-3)


def test_one_sky_in_other_projections_gives_the_same_predictions():
    rng = np.random.default_rng(0)
    stars = scattered(rng, 6, 1)

    def sky(places):
        return 1 + 2 * np.exp(-((places.separation(stars[1]).deg / 2) ** 2))

    for _ in range(3):
        cards = any_wcs(rng, stars[0], 0.5, 11)
        values = sky(WCS(cards).pixel_to_world(*np.indices((11, 11))[::-1]).icrs)
        found = predicted(pml.read(saved(image(values, **cards)), noise=0.01), stars)
        assert_allclose(found, sky(stars), rtol=0.025)  # what linear interpolation loses


@pytest.mark.parametrize("seed", range(15))
def test_an_image_with_any_kind_of_uncertainty_and_mask(seed):
    rng = np.random.default_rng(seed)
    values, sd, bad = rng.uniform(1, 2, (5, 7)), rng.uniform(0.1, 0.2, (5, 7)), rng.random((5, 7))
    bad = bad < 0.15
    plain = pml.read(np.where(bad, np.nan, values).T, noise=sd.T)
    keyword = one_of(rng, list(POWERS))
    spread = (sd * u.Jy).to(one_of(rng, ["Jy", "mJy"])) ** POWERS[keyword]
    kind = OF_ASTROPY[POWERS[keyword]]
    ccd = CCDData(values * u.Jy, mask=bad, uncertainty=kind(spread))
    CCDData(values * u.Jy, mask=bad, uncertainty=kind(sd ** POWERS[keyword])).write("ccd.fits")
    path = saved(
        image(values, BUNIT="Jy"),
        image(spread.value, "SPREAD", BUNIT=str(spread.unit)),
        image(sd ** POWERS[keyword], "BARE"),
        image(np.int16(bad * 2 ** rng.integers(0, 9, bad.shape)), "DQ"),
        image(np.uint8(~bad), "GOOD"),
    )
    dataset = xr.Dataset({"flux": (("x", "y"), values.T, {"units": "Jy"}), "qc": (("y", "x"), bad)})
    dataset["spread"] = ("y", "x"), spread.value, {"units": str(spread.unit)}
    for other in (
        pml.read(ccd),
        pml.read("ccd.fits", noise="UNCERT"),
        pml.read(path, noise="SPREAD", flags="DQ"),
        pml.read(path, **{keyword: "BARE"}, mask="GOOD"),
        pml.read(dataset, **{keyword: "spread"}, flags="qc"),
    ):
        assert_same_problem(plain, other)


@pytest.mark.parametrize("seed", range(8))
def test_a_sky_and_its_mask_in_other_frames_and_orderings(seed):
    rng = np.random.default_rng(seed)
    source, frames = scattered(rng, 1, 1), {"G": "galactic", "C": "icrs"}
    frames["E"] = "barycentricmeanecliptic"

    def map_of(name, function, **more):
        card, nested = one_of(rng, list(frames)), bool(rng.integers(2))
        lonlat = hp.pix2ang(16, np.arange(3072), nested, lonlat=True)
        away = SkyCoord(*lonlat, unit="deg", frame=frames[card]).separation(source).deg
        hp.write_map(name, function(away), nested, float, coord=card, **more)
        return name

    problem = pml.read(
        map_of("sky.fits", lambda away: 200 - away, column_units="K"),
        mask=map_of("mask.fits", lambda away: 1.0 * (away < 100)),
        weights=map_of("weights.fits", lambda away: (1000 + away) ** -2, column_units="mK-2"),
    )
    away, pixel = 200 - problem.measurement.data, 3.7
    assert away.max() < 100 + pixel and abs(away.size / 3072 - 0.587) < 0.01
    assert_allclose(1000 * (sd_of(problem) - 1), away, atol=pixel)
    at = placed(problem, in_any_form(rng, in_any_frame(rng, source), "places"))
    assert hp.get_interp_val(problem.data, *at[0], lonlat=True) > 200 - pixel


@pytest.mark.parametrize("seed", range(6))
def test_a_global_grid_however_it_is_laid_out(seed):
    rng = np.random.default_rng(seed)
    lon, lat = np.arange(15.0, 360, 30), np.arange(-75.0, 90, 30)
    values = rng.permutation(72).reshape(6, 12) + 1.0  # each tells its own cell
    plain = xr.DataArray(values, {"lat": lat, "lon": lon})
    other = plain.assign_coords(lon=(lon + 180) % 360 - 180).sortby("lon") if seed % 2 else plain
    other = other.isel(lat=slice(None, None, one_of(rng, [1, -1])))
    other = other.transpose(*rng.permutation(other.dims))
    if seed % 3 == 1:
        radians = {d: (d, np.radians(other[d].values), {"units": "rad"}) for d in other.dims}
        other = other.assign_coords(radians)
    elif seed % 3 == 2:
        other = saved(image(values[:, ::-1], **sky_cards("CAR", (180, 0), (6.5, 3.5), 30)))
    a, b = pml.read(plain, noise=1), pml.read(other, noise=1)
    assert a.space == b.space and isinstance(a.space, pml.Sphere)
    first, second = (x.response.xy[np.argsort(x.data)] % 360 for x in (a, b))
    assert_allclose(first, second, atol=1e-9)
    assert_allclose(placed(b, {"lat [deg]": [45], "lon [deg]": [-15]}) % 360, [[345, 45]])


@pytest.mark.parametrize("seed", range(6))
def test_sight_lines_in_other_frames_and_units(seed):
    rng = np.random.default_rng(seed)
    stars, distance = scattered(rng, 12, 120), rng.uniform(100, 200, 12) * u.pc
    distance[0] *= 0.1
    columns = in_any_frame(rng, stars) | {"dist": distance, "av": np.ones(12) * u.mag}
    problem = pml.read(in_any_form(rng, columns, "data"), distance="dist", noise=0.1, pixels=4)
    ends = problem.response.ends(problem.space)[1]
    assert_allclose(pdist(ends), pdist((stars.cartesian.xyz * distance).value.T), rtol=1e-4)
    places = in_any_frame(rng, stars[:1]) | {"dist": distance[:1].to("kpc")}
    assert_allclose(placed(problem, in_any_form(rng, places, "places")), ends[:1], atol=1e-3)
