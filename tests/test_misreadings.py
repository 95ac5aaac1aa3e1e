"""Files that give a wrong map, without a word, to a reader that ignores what they state."""

from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import angular_separation
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from astropy.wcs import WCS
from inputs import (
    assert_same_problem,
    image,
    kept,
    placed,
    predicted,
    saved,
    sd_of,
    sky_cards,
    written,
)
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app
from pm_lognormal.io import InputWarning, writing
from pm_lognormal.io.field_fits import write_field_fits

pytestmark = [
    pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning"),
    pytest.mark.filterwarnings("ignore:The error bars"),
]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hill(size):
    y, x = np.indices((size, size)) / size
    return np.exp(np.sin(5 * x) * np.cos(3 * y))


def test_variances_are_known_by_their_mark():
    errors = VarianceUncertainty(np.full((6, 6), 0.01))
    CCDData(hill(6), unit="adu", uncertainty=errors).write("data.fits")
    assert_allclose(sd_of(pml.read("data.fits", noise="UNCERT")), 0.1)


def test_errors_in_millijansky():
    t = np.arange(9.0)
    Table({"time": t * u.d, "flux": (1 + t) * u.Jy, "flux_err": [50] * 9 * u.mJy}).write("a.ecsv")
    problem = pml.read("a.ecsv", coords="time", value="flux", noise="flux_err")
    assert problem.unit == "Jy" and "converted from mJy" in repr(problem)
    assert_allclose(sd_of(problem), 0.05)


def test_a_spectrum_keeps_the_unit_of_its_axis():
    wave = 6500 + 2 * np.arange(48)
    cards = {"CTYPE1": "WAVE", "CUNIT1": "Angstrom", "CRVAL1": 6500, "CRPIX1": 1, "CDELT1": 2}
    path = saved(image(1 + 10 * np.exp(-(((wave - 6563) / 12) ** 2)), **cards))
    problem = pml.read(path, noise=0.05)
    assert (problem.space.unit, *problem.space.spacing) == ("Angstrom", pytest.approx(2))
    assert_allclose(predicted(problem, written("WAVE [Angstrom]\n6563\n6510\n")), [11, 1], atol=0.2)
    for text in ("WAVE\n6563\n", "wavelength [nm]\n656.3\n", "freq [THz]\n456.7918\n"):
        assert_allclose(placed(problem, written(text)), [[63]], atol=0.01)


def test_equatorial_places_on_a_galactic_sky():
    towards_centre = hp.pix2vec(4, np.arange(192))[0]
    hp.write_map("sky.fits", np.exp(2 * towards_centre), coord="G", dtype=float)
    places = written("ra,dec\n266.405,-28.936\n192.859,27.128\n")  # its centre, and its pole
    assert_allclose(predicted(pml.read("sky.fits", noise=0.1), places), [7.39, 1], rtol=0.05)


def test_a_distortion_is_applied():
    cards = sky_cards("TAN-SIP", (150, 60), (-900, -900), 1e-4)
    cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 2e-6, "B_0_2": 2e-6}  # 1.6 pixels here
    pixels = np.array([[2, 3], [7, 1], [5, 8]])
    places = pd.DataFrame(WCS(cards).all_pix2world(pixels, 0), columns=["ra", "dec"])
    values = np.random.default_rng(0).lognormal(size=(9, 9))  # so that neighbours differ
    problem = pml.read(saved(image(values, **cards)), noise=0.01)
    assert_allclose(predicted(problem, places), values.T[tuple(pixels.T)], atol=0.03)


def test_easting_is_x_wherever_it_stands():
    problem = pml.read(written("x,y,v\n0,0,1\n90,10,2\n30,70,3\n"), noise=0.05)
    assert_allclose(placed(problem, written("northing,easting\n12,57\n")), [[57, 12]])


def test_a_field_across_the_zero_of_right_ascension():
    ra, dec = np.random.default_rng(0).uniform([-6, 57], [6, 63], (20, 2)).T
    stars = pd.DataFrame({"RA_ICRS": ra % 360, "DE_ICRS": dec, "Av": 1 + dec / 60})
    problem = pml.read(stars, coords="RA_ICRS,DE_ICRS", value="Av")
    assert problem.space.unit == "deg" and max(problem.space.extent) < 7
    plain = stars.set_axis(["a", "b", "Av"], axis=1)
    assert_same_problem(problem, pml.read(plain, coords="a,b", lonlat=True))


def test_each_chip_has_its_own_errors():
    chips = [
        hdu
        for version, sd in ((1, 0.01), (2, 1.0))
        for hdu in (
            image(hill(6), "SCI", EXTVER=version),
            image(np.full((6, 6), sd), "ERR", EXTVER=version),
        )
    ]
    path = saved(fits.PrimaryHDU(), *chips)
    for hdu, sd in ((3, 1), ("SCI,2", 1), (None, 0.01)):
        assert_allclose(sd_of(pml.read(path, hdu=hdu, noise="ERR")), sd)


def test_a_wcs_without_cdelt():
    cards = {k.replace("CD", "PC"): x for k, x in sky_cards("TAN", (10, 5), (4, 4), 1e-3).items()}
    grid = pml.read(saved(image(hill(8), **cards)), noise=0.05).space
    assert grid.unit == "deg" and grid.spacing == pytest.approx([1e-3, 1e-3])


def test_skewed_pixels_have_the_wave_numbers_of_the_sky():
    matrix = np.array([[-1e-3, 5e-4], [0, 1e-3]])
    path = saved(image(hill(9), **sky_cards("TAN", (10, 0), (5, 5), matrix)))
    grid = pml.read(path, noise=0.1, periodic=True).space
    cycles = np.stack(np.meshgrid(*[np.fft.fftfreq(9)] * 2), axis=-1).reshape(-1, 2)
    on_sky = np.linalg.norm(cycles @ np.linalg.inv(matrix), axis=1)
    assert_allclose(np.sort(grid.k), np.sort(on_sky), rtol=1e-6)
    assert grid.spacing.prod() == pytest.approx(abs(np.linalg.det(matrix)))


def test_pixels_have_their_local_size():
    path = saved(image(hill(8), **sky_cards("CAR", (0, 0), (4.5, -595.5), 0.1)))  # at 60 degrees
    assert_allclose(pml.read(path, noise=0.1).space.spacing, [0.05, 0.1], rtol=1e-5)


def test_an_all_sky_image_goes_on_the_sphere_and_comes_back():
    cards = sky_cards("AIT", (0, 0), (7.5, 4), 24, ("GLON", "GLAT"))
    lon, lat = np.radians(WCS(cards).all_pix2world(*np.indices((7, 14))[::-1], 0))
    truth = np.exp(np.cos(angular_separation(lon, lat, np.pi, 0.3)))  # brightest at the edges
    off = np.isnan(truth)
    truth[3, 5] *= 2  # a source in one pixel, which the sphere must be fine enough for
    problem = pml.read(saved(image(np.where(off, 0, truth), **cards)), noise=0.02)
    assert isinstance(problem.space, pml.Sphere) and f"{off.sum()} off the sky" in repr(problem)
    result = pml.fit(problem, draws=20, max_iterations=60)
    write_field_fits(Path("field.fits"), result, problem.provenance.fits)
    mean, header = fits.getdata("field.fits", header=True)
    assert_allclose(mean, truth, atol=0.08)  # and NaN off the sky
    assert header["CTYPE1"] == "GLON-AIT"


@pytest.mark.filterwarnings("error:Held-out data")
def test_noise_that_a_restoring_beam_has_smoothed():
    truth, covered = 5 + np.log(hill(16)), []
    cards = sky_cards("SIN", (150, 2), (10, 10), 1e-3) | {"BMAJ": 3e-3, "BMIN": 3e-3, "BPA": 0}
    for white in np.random.default_rng(0).normal(size=(8, 32, 32)):
        smooth = gaussian_filter(white, 3 / 2.355, mode="wrap")
        path = saved(image(truth + 0.3 * smooth[:16, :16] / smooth.std(), **cards))
        field = pml.fit(pml.read(path, noise_beam="header", link="identity"), draws=20)["field"]
        covered.append(abs(field["mean"].values - truth.T) < 1.96 * field["sd"].values)
    assert np.mean(covered) > 0.87  # one image's coverage scatters by 0.075 about 0.95
    with pytest.warns(InputWarning, match="noise_beam='header'"):
        pml.read(path)


def test_quality_flags_given_as_a_mask(monkeypatch):
    monkeypatch.setattr(writing, "plot", lambda *_: Figure(figsize=(1, 1)))  # which is slow
    t, quality = np.arange(25.0), np.zeros(25, int)
    quality[[3, 9]] = 128, 4
    curve = {"TIME": t, "FLUX": 2 + np.sin(t / 3), "FLUX_ERR": [0.1] * 25, "QUALITY": quality}
    Table(curve).write("curve.fits")
    keywords = {"value": "FLUX", "noise": "FLUX_ERR"}
    with pytest.warns(InputWarning, match="pass it as flags= to keep the other 23"):
        assert kept(pml.read("curve.fits", mask="QUALITY", **keywords)) == 2
    with pytest.warns(InputWarning, match="flags='QUALITY'"):
        assert kept(pml.read("curve.fits", **keywords)) == 25
    line = "fit curve.fits --value FLUX --noise FLUX_ERR --flags QUALITY --draws 20 -o out"
    assert "23 of 25 rows (2 flagged)" in CliRunner().invoke(app, line.split()).output


def test_the_null_of_an_ascii_table():
    flux = np.array([5, -32768, 7, 0, -32768, 9])
    columns = [
        fits.Column("MJD", "F9.2", array=59000 + np.arange(6)),
        fits.Column("Flux", "I6", null="-32768", array=flux),
    ]
    problem = pml.read(saved(fits.PrimaryHDU(), fits.TableHDU.from_columns(columns)), noise=1)
    assert_array_equal(problem.data, [5, 7, 0, 9])


@pytest.mark.parametrize("name", ["a.ecsv", "a.fits"])
def test_a_stored_mask(name):
    flux = MaskedColumn(np.arange(1.0, 6), mask=[0, 0, 0, 1, 0])
    Table({"t": np.arange(5.0), "flux": flux}).write(name, serialize_method="data_mask")
    assert_array_equal(pml.read(name).data, [1, 2, 3, 5])


@pytest.mark.parametrize("name", ["a.ecsv", "a.fits"])
def test_a_column_of_times(name):
    times = Time("2020-05-31T12:00") + 0.3 * np.arange(6) * u.d
    Table({"time": times, "flux": np.arange(1.0, 7)}).write(name)
    problem = pml.read(name)
    assert_allclose(np.diff(problem.response.xy[:, 0]), 0.3)
    for places in (times[2:3], {"mjd": times.mjd[2:3]}, ["2020-06-01T02:24"]):
        assert_allclose(placed(problem, places), problem.response.xy[2:3], rtol=0, atol=1e-7)


def test_a_hash_in_a_cell_is_text():
    rows = "".join(f"{'S#'[t % 3 == 0]}{t},{t},{t + 0.5}\n" for t in range(10))
    path = written(f"site,t,rain\n{rows}# S10,10,3.5\n")
    problem = pml.read(path, coords="t", value="rain")
    assert "10 of 11 rows (1 commented out)" in repr(problem)


@pytest.mark.parametrize("label", ["filtercode", "telescope"])
def test_labels_that_split_the_values(label):
    t = np.arange(40.0)
    rows = {"mjd": 59000 + t, "mag": 14 + np.sin(t / 9) / 5 + t % 2, label: ["zr", "zg"] * 20}
    pd.DataFrame(rows).to_csv("a.csv", index=False)
    with pytest.warns(InputWarning, match=f"differ by '{label}'.*where='{label}==z"):
        pml.read("a.csv", noise=0.05)
    problem = pml.read("a.csv", noise=0.05, where=f"{label}==zg")
    assert_allclose(problem.data, rows["mag"][1::2])
    assert f"20 of 40 rows (20 not where {label}==zg)" in repr(problem)


def test_the_null_of_an_ipac_table():
    header = "|     t|  flux|\n|double|double|\n|     d|    Jy|\n|  null|   -99|\n"
    rows = "".join(f" {t:6} {flux:6}\n" for t, flux in enumerate([1.5, -99, 2.5, 3.5]))
    assert_array_equal(pml.read(written(header + rows, "a.tbl"), noise=0.05).data, [1.5, 2.5, 3.5])


def test_a_sky_states_its_pixel_window():
    """The figure in the summary, against the mean of a finer sky over each pixel."""
    nside, ell = 8, 16
    modes = np.zeros(hp.Alm.getsize(ell), complex)
    modes[hp.Alm.getidx(ell, ell, np.arange(ell + 1))] = 1
    means = hp.ud_grade(hp.alm2map(modes, 16 * nside), nside)
    window = hp.anafast(means, lmax=ell)[ell] / hp.alm2cl(modes)[ell]
    text = repr(pml.read(means, ordering="ring", noise=1, link="identity"))
    assert f"it is {window:.1f} of the sky's at l = 2 nside" in text
