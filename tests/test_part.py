"""A part is the problem that its own data would pose, and NUTS can take it."""

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pm_lognormal as pml
from pm_lognormal.checks.part import part_within_reach
from pm_lognormal.checks.part.reach import MOST_MIXED_MODES, MOST_MODES, MOST_POINTS
from pm_lognormal.result.scatter import per_datum

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")
RNG = np.random.default_rng(0)
SHAPE = (70, 90)
LEVEL, HEIGHT = RNG.uniform(1, 2, SHAPE), RNG.normal(size=SHAPE)
COUNTS = np.where(RNG.random(SHAPE) < 0.1, np.nan, 1 + RNG.poisson(9, SHAPE))
SIDE = RNG.choice([-1, 0, 0, 0], SHAPE)
# The arguments of a `Problem`, for the pixels `w` of the image.
IMAGES = {
    "inferred": lambda w: {},
    "noise map": lambda w: {"noise": LEVEL[w], "link": "identity"},
    "counts": lambda w: {"likelihood": pml.NegativeBinomial(LEVEL[w], LEVEL[w] / 9)},
    "limits": lambda w: {"likelihood": pml.LogNormal(), "censored": SIDE[w]},
    "outliers": lambda w: {"likelihood": pml.StudentT(LEVEL[w], 3.0)},
    "covariate": lambda w: {"covariates": {"height": HEIGHT[w]}},
    "beam": lambda w: {"response": pml.Beam(3.0), "likelihood": pml.Poisson(LEVEL[w])},
    "smoothed": lambda w: {"noise": pml.SmoothedNoise(LEVEL[w], pml.Beam(2.0))},
}


def window_of(part):
    """On a grid of unit pixels that begins at 0."""
    edges = zip(np.rint(part.space.origin).astype(int), part.space.shape, strict=True)
    return tuple(slice(first, first + n) for first, n in edges)


def rows_of(part, whole):
    """Where its data, which are all distinct, stand in the whole."""
    numbers = {value: row for row, value in enumerate(whole.data.ravel())}
    return np.array([numbers[value] for value in part.data.ravel()[part.measurement.index]])


def test_a_small_problem_stays_whole():
    problem = pml.Problem(pml.Grid((64, 64)), LEVEL[:64, :64])
    assert part_within_reach(problem) == (problem, "")


@pytest.mark.parametrize("kind", IMAGES)
def test_a_window_is_the_problem_of_the_cropped_arrays(kind):
    whole = pml.Problem(pml.Grid(SHAPE, SHAPE, stretch=(2, 30)), COUNTS, **IMAGES[kind](...))
    part, text = part_within_reach(whole)
    most = MOST_MIXED_MODES if kind in ("beam", "smoothed") else MOST_MODES
    assert 0.8 * most < part.space.n_modes <= most
    assert not part.space.periodic and part.space.stretch == (2, 30)
    window = window_of(part)
    cropped = pml.Problem(part.space, COUNTS[window], **IMAGES[kind](window))
    assert_array_equal(part.data, cropped.data)
    assert (part.offset, part.link) == (pytest.approx(cropped.offset), cropped.link)
    ours, theirs = part.measurement, cropped.measurement
    assert ours.noise.inferred == theirs.noise.inferred
    s = RNG.normal(size=part.space.n_modes)
    assert_allclose(*(x.likelihood.log_density(x.data, x.signal(s)) for x in (ours, theirs)))
    assert_allclose(part.covariates.maps, cropped.covariates.maps, atol=1e-9)
    assert f"{ours.data.size:,} of the {np.isfinite(COUNTS).sum():,} data" in text
    assert f"x {window[0].start + 0.5} to {window[0].stop - 0.5}" in text


@pytest.mark.parametrize("shape", [(9000,), (300, 200), (30, 30, 40)])
def test_a_window_finds_the_data_and_keeps_their_coordinates(shape):
    values = RNG.uniform(1, 2, shape)
    values[: 2 * shape[0] // 3] = np.nan
    coords = {name: 5.0 + np.arange(n) for name, n in zip("uvw", shape, strict=False)}
    data = xr.DataArray(values, coords, list(coords))
    part = part_within_reach(pml.read(data, noise=0.1)).problem
    assert part.space.n_modes <= MOST_MODES and np.isfinite(part.data).mean() > 0.6
    own = {name: part.provenance.coords[name].data for name in coords}
    assert_array_equal(part.data, data.sel(own))


def test_a_window_drops_a_covariate_that_is_constant_in_it_and_crops_a_kernel():
    class_map = np.zeros(SHAPE)
    class_map[0, 0] = 1
    kernel = np.outer(*[np.hanning(51)] * 2)
    covariates = {"class": class_map, "height": HEIGHT}
    beam = pml.Beam(kernel=kernel / kernel.sum())
    whole = pml.Problem(pml.Grid(SHAPE, SHAPE), LEVEL, 0.1, beam, covariates=covariates)
    part, text = part_within_reach(whole)
    assert part.covariates.names == ("height",) and "without 'class'" in text
    cropped = part.response.kernel
    assert cropped.sum() == pytest.approx(1) and cropped[tuple(np.array(cropped.shape) // 2)] == (
        cropped.max()
    )


@pytest.mark.parametrize("count", [350, 6000])  # through their covariance, and on a grid
def test_points_keep_their_neighbours_errors_and_covariates(count):
    table = pd.DataFrame(RNG.uniform(1, 2, (count, 5)), columns=["x", "y", "v", "sd", "h"])
    whole = pml.read(table, coords="x,y", value="v", noise="sd", covariates="h", trend=True)
    part = part_within_reach(whole).problem
    assert type(part.space) is type(whole.space)
    assert part.data.size == MOST_POINTS if count == 350 else part.space.n_modes <= MOST_MODES
    kept, xy = table.iloc[rows_of(part, whole)], part.response.xy
    assert_allclose(xy, kept[["x", "y"]])
    assert_allclose(per_datum(part.measurement, 1)["noise_sd"], kept["sd"])
    inside = (table[["x", "y"]] >= xy.min(axis=0)) & (table[["x", "y"]] <= xy.max(axis=0))
    assert inside.all(axis=1).sum() == len(kept)
    found = part.covariates
    values = found.centre[:, None] + found.at_sites / found.unit[:, None]
    assert_allclose(values.T, kept[["h", "x", "y"]], atol=0.01)


def test_many_readings_at_few_places_are_thinned():
    places = np.tile(RNG.random((20, 2)), (19, 1))
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "v": RNG.uniform(1, 2, 380)})
    part, text = part_within_reach(pml.read(table))
    assert len(part.space.places) == 20 and text == "210 of the 380 data, picked at random"


@pytest.mark.parametrize(("fwhm", "kept"), [(None, False), (2.0, False), (20.0, True)])
def test_a_sky_keeps_the_datum_at_the_centre_of_each_larger_pixel(fwhm, kept):
    data = RNG.uniform(1, 2, 12 * 32**2)
    whole = pml.Problem(pml.Sphere(32), data, data / 9, fwhm and pml.Beam(fwhm))
    part, text = part_within_reach(whole)
    assert part.space == pml.Sphere(8, remainder=True)
    places = hp.pix2vec(32, rows_of(part, whole)), hp.pix2vec(8, np.arange(768))
    assert np.arccos(np.sum(np.multiply(*places), axis=0)).max() < hp.nside2resol(32)
    assert_allclose(part.measurement.noise.sd, part.data / 9)
    assert (part.response is not None) == kept
    assert ("without the beam" in text) == (fwhm == 2)


def test_a_small_part_of_a_sky_becomes_points_at_their_true_distances():
    disc = hp.query_disc(64, hp.ang2vec(0, 70, lonlat=True), np.radians(12))
    data = np.full(12 * 64**2, np.nan)
    data[disc] = RNG.uniform(1, 2, disc.size)
    whole = pml.Problem(pml.Sphere(64), data, 0.1)
    part = part_within_reach(whole).problem
    vectors, xy = np.array(hp.pix2vec(64, rows_of(part, whole))), part.response.xy
    angles = np.degrees(np.arccos(vectors[:, 0] @ vectors[:, 1:]))
    assert len(xy) == MOST_POINTS
    assert_allclose(np.linalg.norm(xy[1:] - xy[0], axis=1), angles, rtol=0.01)


def test_fewer_pixels_still_explain_the_visibilities_that_are_kept():
    uv = RNG.uniform(-16, 16, (3000, 2))
    width, place = 0.04, np.array([0.1, -0.2])
    source = np.exp(-2 * (np.pi * width) ** 2 * (uv**2).sum(axis=1) + 2j * np.pi * uv @ place)
    grid = pml.Grid((64, 64), origin=-0.5, periodic=False)
    part = part_within_reach(pml.Problem(grid, source, 0.01, pml.Visibilities(uv, 1))).problem
    assert part.space.n_modes <= MOST_MIXED_MODES and 500 < part.data.size < 1000
    xy = part.provenance.frame.pixel_centres(part.space)
    image = np.exp(-((xy - place) ** 2).sum(axis=1) / (2 * width**2)) / (2 * np.pi * width**2)
    assert_allclose(part.measurement.record(image), part.measurement.data, atol=1e-3)


@pytest.mark.parametrize("shortest", [0.0, 0.9])  # many lines in a window, or none
def test_lines_of_sight_keep_their_lengths(shortest):
    lengths, angles = RNG.uniform(shortest, 1, 2000), RNG.uniform(0, 7, 2000)
    ends = (lengths * [np.cos(angles), np.sin(angles)]).T
    grid = pml.Grid((80, 80), 2.0, -1.0, periodic=False)
    whole = pml.Problem(grid, lengths, 0.1, pml.LinesOfSight([0, 0], ends))
    part, text = part_within_reach(whole)
    assert part.space.n_modes <= MOST_MIXED_MODES and part.data.size >= 100
    assert_allclose(part.measurement.record(np.ones(part.measurement.n_sites)), part.data)
    assert ("larger pixels" in text) == bool(shortest)
    assert np.allclose(part.space.spacing, grid.spacing) != bool(shortest)
