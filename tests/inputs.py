"""Small files for the readers' tests, and what a problem made of them comes to."""

import numpy as np
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import pm_lognormal as pml
from pm_lognormal.io.places import read_places


def image(values, name=None, **cards):
    return fits.ImageHDU(np.asarray(values), fits.Header(cards), name=name)


def saved(*hdus, name="data.fits"):
    file = fits.HDUList()
    for hdu in hdus:
        file.append(hdu)  # which makes the first a primary one
    file.writeto(name, overwrite=True)
    return name


def written(text, name="data.csv"):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def sky_cards(projection, centre, pixel, step, axes=("RA--", "DEC-")):
    """`step` is the size of a square pixel, with east to the left, or else the matrix CD."""
    cards = {}
    matrix = np.diag([-step, step]) if np.ndim(step) == 0 else np.asarray(step)
    for i in (1, 2):
        cards |= {f"CTYPE{i}": f"{axes[i - 1]}-{projection}"}
        cards |= {f"CRVAL{i}": centre[i - 1], f"CRPIX{i}": pixel[i - 1]}
        cards |= {f"CD{i}_{j}": float(matrix[i - 1, j - 1]) for j in (1, 2)}
    return cards


def sd_of(problem):
    return problem.measurement.noise.sd


def kept(problem):
    return problem.measurement.index.size


def placed(problem, places, coords=None):
    """Where on the problem's own space a prediction at these places is made."""
    return read_places(places, coords, problem.space, problem.provenance).placed


def predicted(problem, places):
    return pml.predict(pml.fit(problem, draws=20, max_iterations=60), places)["mean"].values


def assert_same_problem(a, b, length=1.0, rtol=1e-9):
    """`length` is b's unit of length in a's."""
    assert (type(a.space), a.space.shape) == (type(b.space), b.space.shape)
    assert_array_equal(a.measurement.index, b.measurement.index)
    assert_allclose(a.measurement.data, b.measurement.data, rtol)
    assert_allclose(sd_of(a), sd_of(b), rtol)
    if isinstance(a.space, pml.Grid):
        assert_allclose(a.space.extent, length * np.array(b.space.extent), 1e-6)
    if a.response is not None:
        size = np.ptp(a.response.xy)
        assert_allclose(a.response.xy, length * b.response.xy, atol=1e-6 * size)
