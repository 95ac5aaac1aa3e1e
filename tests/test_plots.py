"""The summary picture shows the result's own numbers, the right way round."""

import json

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pm_lognormal as pml

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")


def spectrum(k):
    return 0.1 / (1 + k**2) ** 2


def simulated(space, **options):
    truth = pml.simulate(space, spectrum, noise=0.05, seed=1, **options)
    return pml.fit(truth.problem, draws=4, max_iterations=5), truth


def panels(figure):
    return {ax.get_title() or ax.get_title("left"): ax for ax in figure.axes}


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_a_line_with_its_truth():
    result, truth = simulated(pml.Grid(16), mask=np.arange(16) > 3)
    shown = panels(pml.plot(result, truth))
    curves = lines(shown["Reconstruction"])
    assert_allclose(curves["posterior mean"].get_ydata(), result["field/mean"])
    assert_allclose(curves["truth"].get_ydata(), truth.field)
    assert_allclose(curves["data"].get_data(), [result["field/x"][4:], truth.data[4:]])
    curves = lines(shown["Power spectrum of the log of the field"])
    assert_allclose(curves["estimate"].get_ydata(), result["spectrum/power"][1:])
    assert_allclose(curves["truth"].get_ydata(), spectrum(result["spectrum/k"][1:]))


def test_a_plane_has_x_across_and_gaps_left_blank():
    mask = np.arange(24).reshape(6, 4) > 0
    result, _ = simulated(pml.Grid((6, 4), extent=(3, 1), origin=(10, 0)), mask=mask)
    shown = panels(pml.plot(result))
    image = shown["Uncertainty"].images[0]
    assert_allclose(image.get_array(), result["field/log_sd"].T)
    assert list(image.get_extent()) == [10, 13, 0, 1] and image.origin == "lower"
    assert np.array_equal(shown["Data"].images[0].get_array().mask, ~mask.T)


def test_a_cube_is_cut_through_its_middle():
    result, _ = simulated(pml.Grid((4, 3, 5)))
    shown = panels(pml.plot(result))
    sd = result["field/log_sd"].values
    assert_allclose(shown["Uncertainty, z = 0.5"].images[0].get_array(), sd[:, :, 2].T)
    assert_allclose(shown["Uncertainty, y = 0.5"].images[0].get_array(), sd[:, 1].T)


def test_on_the_sky_longitude_grows_to_the_left():
    lon, lat = hp.pix2ang(2, np.arange(48), lonlat=True)
    result, _ = simulated(pml.Sphere(2), mask=(lon > 180) | (lat < 0))
    gaps = panels(pml.plot(result))["Data"].collections[0].get_array().mask
    assert gaps[225, 150] and not gaps[225, 450] and not gaps[75, 150]


PLACES = np.random.default_rng(0).uniform(size=(12, 3))


@pytest.mark.parametrize(
    ("space", "response"),
    [
        (pml.Grid(8), PLACES.T @ np.ones((12, 8))),
        (pml.Grid((4, 4)), pml.Visibilities(PLACES[:, :2])),
        (pml.Grid((3, 3, 3)), pml.Points(PLACES)),
        (pml.Sphere(1), pml.Points(80 * PLACES[:, :2])),
    ],
)
def test_every_kind_of_data_is_drawn(space, response):
    shown = panels(pml.plot(simulated(space, response=response)[0]))
    data = next(ax for title, ax in shown.items() if title.startswith("Data"))
    assert data.has_data()


@pytest.mark.parametrize("height", [500, 4000, 6000])
def test_labels_stay_on_the_page_whatever_the_shape_of_the_map(height):
    space = pml.Grid((4, 4), extent=(3000, height), origin=(180_000, 330_000))
    figure = pml.plot(pml.fit(pml.Problem(space, 1000 + np.arange(16).reshape(4, 4), 1), draws=4))
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert min(drawn.min) >= 0 and all(drawn.max <= figure.get_size_inches())


def test_a_gap_does_not_set_the_colours_and_the_bar_shows_what_lies_beyond():
    result, _ = simulated(pml.Grid((4, 4)), mask=np.arange(16).reshape(4, 4) > 3)
    result["field/mean"].data[0] = 1e6
    image = panels(pml.plot(result))["Reconstruction"].images[0]
    assert image.get_clim()[1] < 2 * result["observed_data/data"].max()
    assert image.colorbar.extend == "max"


def test_names_stay_text_and_a_notebook_gets_a_picture():
    result, _ = simulated(pml.Grid(8))
    result.attrs.update(labels=json.dumps({"value": "$\\cost\nin $"}), converged=0)
    figure = pml.plot(result)
    assert figure._repr_png_().startswith(b"\x89PNG")  # as mathematics, the name would not parse
    assert figure.get_suptitle() == "Not converged"
