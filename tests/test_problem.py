"""Arrays as users hold them, and input that must be refused."""

import astropy.units as u
import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.utils.masked import Masked

import pm_lognormal as pml

LINE, ONES = pml.Grid(12), np.ones(12)
VALUES = np.array([3.0, 4, 6, 9, 7, 5, 2, 0, -1, 1, 2, 2])
GAP = np.arange(12) == 4
GAPPY = np.where(GAP, np.nan, VALUES)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": GAPPY.tolist(),
    "big-endian": GAPPY.astype(">f8"),
    "float32": GAPPY.astype("f4"),
    "read-only": read_only(GAPPY),
    "strided": np.repeat(GAPPY[::-1], 2)[::-2],
    "masked integers": np.ma.array(VALUES.astype(int), mask=GAP),
    "masked over infinity": np.ma.array(np.where(GAP, np.inf, VALUES), mask=GAP),
    "series": pd.Series(GAPPY, index=np.arange(12)[::-1]),
    "nullable series": pd.Series(GAPPY).astype("Int64"),
    "data array": xr.DataArray(GAPPY),
    "quantity": GAPPY * u.K,
    "masked quantity": Masked(VALUES * u.K, mask=GAP),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_array_reads_the_same(name):
    before = repr(FORMS[name])
    np.testing.assert_array_equal(pml.Problem(LINE, FORMS[name], 1).data, GAPPY)
    assert repr(FORMS[name]) == before


def test_the_problem_keeps_its_own_copy():
    data = VALUES.copy()
    problem = pml.Problem(LINE, data, 1)
    data[0] = 99
    assert problem.data[0] == 3
    with pytest.raises(AttributeError):
        problem.link = "identity"
    with pytest.raises(ValueError, match="read-only"):
        problem.data[0] = 1


def test_noise_under_a_mask_never_matters():
    clean = pml.fit(pml.Problem(LINE, GAPPY, 1))
    assert pml.fit(pml.Problem(LINE, GAPPY, np.where(GAP, -5, 1))).identical(clean)


def test_quantities_are_converted_and_their_units_kept():
    grid = pml.Grid(12, extent=2 * u.deg)
    points = pml.Points(np.linspace(1, 119, 12) * u.arcmin)
    result = pml.fit(pml.Problem(grid, VALUES * u.K, 500 * u.mK, response=points))
    assert result.noise_sd == pytest.approx(0.5)
    assert result["constant_data"].points.max() == pytest.approx(119 / 60)
    assert (result["field"]["mean"].units, result["spectrum"].k.units) == ("K", "1/deg")


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_unseen_pixels_are_unobserved(dtype):
    sky = np.where(GAP, hp.UNSEEN, VALUES).astype(dtype)
    np.testing.assert_array_equal(pml.Problem(pml.Sphere(1), sky, 1).data, GAPPY)


def test_constant_data_say_that_their_noise_is_assumed():
    with pytest.warns(pml.FitWarning, match="constant"):
        problem = pml.Problem(LINE, 3 * ONES)
    np.testing.assert_allclose(pml.fit(problem)["field"]["mean"], 3, rtol=1e-3)


BIG = pml.Grid((200, 200))
REFUSALS = {
    "shape": lambda: pml.Problem(LINE, np.ones(11), 1),
    "noise must be positive.*0": lambda: pml.Problem(LINE, ONES, 0),
    "noise must be positive.*datum 4": lambda: pml.Problem(LINE, ONES, np.where(GAP, -1, 1)),
    "noise has shape": lambda: pml.Problem(LINE, ONES, np.ones(3)),
    "unit of noise": lambda: pml.Problem(LINE, ONES * u.K, 1 * u.m),
    "Nothing is observed": lambda: pml.Problem(LINE, ONES * np.nan, 1),
    "response is zero": lambda: pml.Problem(LINE, [1.0], 1, response=np.zeros((1, 12))),
    "Datum 4 is infinite": lambda: pml.Problem(LINE, np.where(GAP, np.inf, 1), 1),
    "must be numbers": lambda: pml.Problem(LINE, ["a"] * 12, 1),
    "must be real": lambda: pml.Problem(LINE, ONES * 1j, 1),
    "data are real": lambda: pml.Problem(LINE, [1.0], 1, response=pml.Visibilities([1.0])),
    "resolves the pixels": lambda: pml.Problem(LINE, [1j], 1, response=pml.Visibilities([7.0])),
    "Point 1.*outside": lambda: pml.Problem(LINE, [1, 2], 1, response=pml.Points([0.5, 1.2])),
    "latitude": lambda: pml.Problem(pml.Sphere(1), [1], 1, response=pml.Points([[0, 95]])),
    "takes 5 values": lambda: pml.Problem(LINE, [1.0], 1, response=np.ones((1, 5))),
    "positive definite": lambda: pml.Problem(LINE, ONES, pml.NoiseCovariance(-np.eye(12))),
    "link": lambda: pml.Problem(LINE, ONES, 1, link="log"),
    "offset": lambda: pml.Problem(LINE, ONES, 1, offset="mean"),
    "must cover": lambda: pml.Problem(LINE, ONES, 1, bands=[2, 3]),
    "7 bands": lambda: pml.Problem(LINE, ONES, 1, prior=pml.SpectrumPrior(q=[1, 2])),
    "at k = 0": lambda: pml.Problem(LINE, ONES, 1, prior=pml.KnownSpectrum(lambda k: k**-2)),
    "curvature_variance must be positive": lambda: pml.SpectrumPrior(curvature_variance=0),
    "1 to 3 axes": lambda: pml.Grid((2, 2, 2, 2)),
    "pixels, not": lambda: pml.Grid((10**6, 10**6)),
    "extent must be positive": lambda: pml.Grid(4, extent=-1),
    "no method": lambda: pml.fit(pml.Problem(LINE, ONES, 1), "mcmc"),
    "no case": lambda: pml.simulate("wild"),
    "too many for the exact": lambda: pml.fit(
        pml.Problem(BIG, np.ones(BIG.shape), 1), solver="exact"
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_in_one_sentence(message):
    with pytest.raises(pml.InputError, match=message) as caught:
        REFUSALS[message]()
    assert ". " not in str(caught.value)
