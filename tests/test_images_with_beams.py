"""Beams, PSFs and smoothed noise, from headers and keywords, and the flux of a deconvolved map."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from scipy import ndimage

import pm_lognormal as pml
from pm_lognormal.io import InputWarning

pytestmark = [
    pytest.mark.filterwarnings("ignore:The error bars"),
    pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning"),
]

ARCSEC = 1 / 3600
BEAM = {"BMAJ": 5 * ARCSEC, "BMIN": 3 * ARCSEC, "BPA": 25.0, "BUNIT": "JY/BEAM"}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def header(size, matrix=((-1, 0), (0, 1)), axes=("RA---SIN", "DEC--SIN"), **cards):
    made = fits.Header(cards)
    for i, kind in enumerate(axes, start=1):
        made.update({f"CTYPE{i}": kind, f"CRVAL{i}": 55.0, f"CRPIX{i}": size // 2 + 1})
        made.update({f"CD{i}_{j}": ARCSEC * x for j, x in enumerate(matrix[i - 1], start=1)})
    return made


def beam_on_the_sky(cards, size):
    """A source of 1 Jy at the reference pixel, in Jy/beam, by Astropy's own position angles."""
    places = WCS(cards).pixel_to_world(*np.mgrid[:size, :size][::-1])
    centre = SkyCoord(55, 55, unit="deg")
    radius, turn = centre.separation(places).deg, centre.position_angle(places) - 25 * u.deg
    along, across = radius * np.cos(turn).value, radius * np.sin(turn).value
    return 0.5 ** (4 * ((along / BEAM["BMAJ"]) ** 2 + (across / BEAM["BMIN"]) ** 2))


@pytest.mark.parametrize("beam", ["header", "5arcsec,3arcsec,25", (5 * u.arcsec, 3 * u.arcsec, 25)])
@pytest.mark.parametrize(
    "geometry",
    [
        {},
        {"matrix": ((1, 0), (0, 1))},
        {"matrix": ((-0.8, 0.45), (0.6, 0.6))},
        {"matrix": ((0.9, 0.3), (0.1, -1))},
        {"axes": ("DEC--SIN", "RA---SIN")},
    ],
    ids=["usual", "mirrored", "turned and oblong", "skewed", "declination first"],
)
def test_a_source_of_one_jansky_per_pixel_gives_the_beam_as_it_lies_on_the_sky(geometry, beam):
    cards = header(21, **geometry, **BEAM)
    fits.writeto("image.fits", beam_on_the_sky(cards, 21), cards)
    problem = pml.read("image.fits", beam=beam, noise=0.1, noise_beam="none")
    source = np.zeros(problem.space.domain_shape)
    source[10, 10] = 1
    assert_allclose(problem.measurement.record(source.ravel()), problem.data.ravel(), atol=1e-5)
    assert problem.unit == "Jy/pixel"
    assert_allclose(problem.measurement.noise.sd, 0.1 * problem.data.max())


def test_a_deconvolved_map_has_no_beam_and_keeps_its_flux():
    cards = header(12, **BEAM)
    cards.add_history("AIPS   CLEAN BMAJ=  1.3889E-03 BMIN=  8.3333E-04 BPA=  25.00")
    fits.writeto("image.fits", 3 * beam_on_the_sky(cards, 12), cards)
    problem = pml.read("image.fits", beam="header", noise=0.01, noise_beam="none", link="identity")
    assert "divided by 17 pixels a beam" in repr(problem)
    result = pml.fit(problem, draws=50)
    pml.write(result, "out")
    with fits.open("out/field.fits") as hdus:
        assert not any("BMAJ" in repr(hdu.header) or "BPA" in hdu.header for hdu in hdus)
        assert hdus["MEAN"].header["BUNIT"] == "Jy/pixel"
        assert hdus["MEAN"].data.sum() == pytest.approx(3, rel=0.03)
    assert result.attrs["total_flux"] == pytest.approx(3, rel=0.03)
    assert result.attrs["total_flux_unit"] == "Jy"


def test_a_stated_beam_with_white_noise_is_pointed_out():
    cards = header(12, BUNIT="Jy/beam")
    cards.add_history("AIPS   CLEAN BMAJ=  1.3889E-03 BMIN=  8.3333E-04 BPA=  25.00")
    fits.writeto("image.fits", np.ones((12, 12)), cards)
    with pytest.warns(InputWarning, match="3.9 pixels wide.*noise_beam='header'"):
        pml.read("image.fits", noise=0.1)
    problem = pml.read("image.fits", noise=0.1, noise_beam="header")
    assert problem.unit == "Jy/beam" and not problem.measurement.is_local
    fits.writeto("fine.fits", np.ones((12, 12)), header(12, BMAJ=1.2 * ARCSEC))
    pml.read("fine.fits", noise=0.1)


def test_a_psf_is_normalised_and_convolves_the_way_round_that_it_is_stored():
    psf = np.array([[0, 1, 0, 0, 0], [0, 2, 9, 3, 1], [0, 0, 4, 0, 0]], float)
    sky = np.random.default_rng(0).random((6, 8))
    fits.writeto("image.fits", ndimage.convolve(sky, psf / 20, mode="wrap"), header(8))
    fits.writeto("psf.fits", psf, header(5))
    for given in ("psf.fits", psf):
        problem = pml.read("image.fits", psf=given, periodic=True)
        assert_allclose(problem.measurement.record(sky.T.ravel()), problem.data.ravel())
        assert "divided by its sum of 20" in repr(problem)


@pytest.mark.parametrize(
    ("psf", "cards", "message"),
    [
        (1, header(3, ((-0.5, 0), (0, 0.5))), "pixels of 0.0001389 x 0.0001389 deg, but the image"),
        (1, fits.Header({"PIXELSCL": 0.25}), "resample the PSF"),
        (1, header(3, ((0, 1), (1, 0))), "turned or mirrored"),
        (np.nan, None, "without a value"),
        ([-1, 2, -1], None, "cannot be normalised"),
    ],
)
def test_a_psf_that_does_not_belong_gets_one_sentence(psf, cards, message):
    fits.writeto("image.fits", np.ones((8, 8)), header(8))
    fits.writeto("psf.fits", np.ones((3, 3)) * psf, cards)
    with pytest.raises(pml.InputError, match=message):
        pml.read("image.fits", psf="psf.fits")


def test_the_total_flux_has_the_error_of_the_closed_form():
    """Under a known spectrum the sum is the monopole, whatever the other modes' errors."""
    grid, noise = pml.Grid((8, 8), extent=4, unit="arcmin"), 0.5
    data = np.random.default_rng(0).normal(10, noise, grid.shape) * u.MJy / u.sr
    prior = pml.KnownSpectrum(lambda k: 1e4 + 0 * k)
    problem = pml.Problem(grid, data, noise, pml.Beam(1.0), prior, "identity")
    attrs = pml.fit(problem, draws=800).attrs
    to_jansky = (16 * u.arcmin**2 * data.unit).to_value(u.Jy)
    sd = to_jansky * noise / 8
    assert attrs["total_flux_unit"] == "Jy"
    assert attrs["total_flux"] == pytest.approx(
        to_jansky * data.value.mean(), abs=4 * sd / 800**0.5
    )
    assert attrs["total_flux_sd"] == pytest.approx(sd, rel=4 / 1600**0.5)
