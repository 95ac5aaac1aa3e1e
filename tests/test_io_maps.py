"""HEALPix maps, FITS images and .npy arrays."""

import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from pm_lognormal.errors import InputError
from pm_lognormal.io import InputWarning
from pm_lognormal.io.image import pixel_size, read_image, write_image
from pm_lognormal.io.sky import read_sky, write_sky

pytestmark = pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning")

NSIDE = 16
_X, _Y, _Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
SKY = np.round(100 + 50 * np.sin(5 * _X) * np.cos(4 * _Y) + 20 * _Z)
NESTED = hp.reorder(SKY, r2n=True)
PIXELS = np.arange(12.0).reshape(3, 4)
CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": 60.0}
CARDS |= {"CRPIX1": 2.0, "CRPIX2": 1.0, "CDELT1": -0.01, "CDELT2": 0.02, "BUNIT": "Jy"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.fits"


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("nest", [False, True])
def test_orderings_and_types(path, nest, dtype):
    hp.write_map(path, NESTED if nest else SKY, nest=nest, dtype=dtype)
    assert_array_equal(read_sky(path).values, SKY)


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("unseen", [hp.UNSEEN, float(np.float32(hp.UNSEEN))])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unseen_and_unlisted_pixels_are_gaps(path, dtype, unseen, partial):
    holed = np.where(NESTED > 120, unseen, NESTED)
    hp.write_map(path, holed, nest=True, dtype=dtype, partial=partial)
    assert_array_equal(read_sky(path).values, np.where(SKY > 120, np.nan, SKY))


def test_a_column_of_a_gzipped_map(tmp_path):
    path = tmp_path / "map.fits.gz"
    hp.write_map(
        path, [SKY, 2 * SKY], column_names=["I", "Q"], column_units=["K", "mK"], dtype=float
    )
    for key in ("q", "2"):
        sky = read_sky(path, key)
        assert_array_equal(sky.values, 2 * SKY)
        assert (sky.unit, sky.other_columns) == ("mK", ["I"])


def test_a_wrong_header_is_followed_with_a_warning_until_overruled(path):
    hp.write_map(path, NESTED, dtype=float)
    with pytest.warns(InputWarning, match="ordering='nested'"):
        assert_array_equal(read_sky(path).values, NESTED)
    assert_array_equal(read_sky(path, ordering="nested").values, SKY)


@pytest.mark.parametrize("stored", [SKY, NESTED])
def test_without_a_card_plain_pixels_decide(path, stored):
    hp.write_map(path, stored, dtype=float)
    fits.delval(path, "ORDERING", ext=1)
    with pytest.warns(InputWarning, match="does not state"):
        assert_array_equal(read_sky(path).values, SKY)


def test_without_a_card_noise_is_ambiguous(path):
    hp.write_map(path, np.random.default_rng(0).normal(size=SKY.size), dtype=float)
    fits.delval(path, "ORDERING", ext=1)
    with pytest.raises(InputError, match="ordering='ring' or ordering='nested'"):
        read_sky(path)


def test_a_sky_is_written_as_it_came(path, tmp_path):
    hp.write_map(path, NESTED, nest=True, coord="G", dtype=float)
    sky = read_sky(path)
    write_sky(tmp_path / "out.fits", {"mean": (sky.values, "µK\n")}, sky.ordering, sky.frame)
    values, header = hp.read_map(tmp_path / "out.fits", nest=None, h=True)
    assert_array_equal(values, NESTED)
    assert {("ORDERING", "NESTED"), ("COORDSYS", "G")} <= set(header)


@pytest.mark.parametrize(("nside", "message"), [(2**20, "limit"), (8, "NSIDE of 8")])
def test_a_false_nside_is_refused(path, nside, message):
    hp.write_map(path, SKY, dtype=float)
    fits.setval(path, "NSIDE", value=nside, ext=1)
    with pytest.raises(InputError, match=message):
        read_sky(path)


def test_a_channel_has_the_nside_that_the_table_of_bands_gives_it(path):
    pixels = Table({"PIX": [5, 40], "CHANNEL0": [1.0, 2.0], "CHANNEL1": [3.0, 4.0]})
    pixels.meta = {"NSIDE": 4, "ORDERING": "RING", "INDXSCHM": "EXPLICIT", "BANDSHDU": "BANDS"}
    bands = Table({"CHANNEL": [0, 1], "NSIDE": [2, 4]}, meta={"EXTNAME": "BANDS"})
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, (pixels, bands))]).writeto(path)
    with pytest.warns(InputWarning, match="nside 2.*card says 4"):
        sky = read_sky(path)
    assert (sky.nside, sky.values[40]) == (2, 2)
    assert read_sky(path, "channel1").nside == 4


@pytest.mark.parametrize("scheme", ["LOCAL", "SPARSE"])
def test_indices_that_are_not_pixel_numbers_are_refused(path, scheme):
    hp.write_map(path, SKY, dtype=float, partial=True)
    fits.setval(path, "INDXSCHM", value=scheme, ext=1)
    with pytest.raises(InputError, match=scheme):
        read_sky(path)


@pytest.mark.parametrize(("scale", "zero", "blank"), [(0.5, 10, 5), (1, 32768, 0)])
def test_scaled_integers_and_blank(path, tmp_path, scale, zero, blank):
    hdu = fits.PrimaryHDU(PIXELS.astype(np.int16))
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    hdu.writeto(path)
    image = read_image(path)
    expected = np.where(blank == PIXELS, np.nan, PIXELS * scale + zero)
    assert_array_equal(image.values.T, expected)
    write_image(
        tmp_path / "out.fits", {"mean": (image.values, "")}, image.header, image.stored_shape
    )
    assert_array_equal(fits.getdata(tmp_path / "out.fits"), expected)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_an_extension_with_degenerate_axes_keeps_shape_wcs_and_unit(path, tmp_path, kind):
    header = fits.Header(CARDS | {"CTYPE3": "FREQ", "CRVAL3": 1e9, "CTYPE4": "STOKES"})
    stored = PIXELS[None, None].astype(np.int32)
    fits.HDUList([fits.PrimaryHDU(), kind(stored, header, name="SCI")]).writeto(path)
    image = read_image(path)
    assert_array_equal(image.values, PIXELS.T)
    size, unit = pixel_size(image.wcs(), 2)
    assert_allclose(size, [0.01, 0.02])
    assert unit == "deg"

    layers = {"mean": (image.values, image.unit), "sd": (image.values / 2, image.unit)}
    write_image(tmp_path / "out.fits", layers, image.header, image.stored_shape)
    with fits.open(tmp_path / "out.fits") as hdus:
        hdus.verify("exception")
        assert_array_equal(hdus[0].data, stored)
        assert_array_equal(hdus["SD"].data, stored / 2)
        for hdu in hdus:
            assert hdu.header["BUNIT"] == "Jy"
            assert WCS(hdu.header).wcs.compare(WCS(header).wcs)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_truncated_image_is_refused(path, compress):
    fits.writeto(path, np.random.default_rng(0).normal(size=(60, 60)))
    path.write_bytes(compress(path.read_bytes())[:9000])
    with pytest.raises(InputError, match="truncated"):
        read_image(path)


def test_a_size_that_only_a_header_claims_is_refused(path, tmp_path):
    cards = {"SIMPLE": True, "BITPIX": -64, "NAXIS": 2, "NAXIS1": 10**6, "NAXIS2": 10**6}
    path.write_bytes(fits.Header(cards).tostring().encode())
    with pytest.raises(InputError, match="limit"):
        read_image(path)
    with (tmp_path / "a.npy").open("wb") as file:
        claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, claim)
    with pytest.raises(InputError, match="truncated"):
        read_image(tmp_path / "a.npy")


def test_arrays_are_numbers_and_never_pickles(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(PIXELS.astype(">f4")))
    assert_array_equal(read_image(tmp_path / "a.npy").values, PIXELS)
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="not a plain array"):
        read_image(tmp_path / "a.npy")
