"""From files and keywords to a problem."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import pm_lognormal as pml
from pm_lognormal.io import InputWarning
from pm_lognormal.io.keywords import Model, Reading
from pm_lognormal.io.places import read_places
from pm_lognormal.io.sources import read_source

pytestmark = pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning")


@pytest.fixture
def table(tmp_path):
    def read(text, **flags):
        (tmp_path / "data.csv").write_text(text)
        return read_source(tmp_path / "data.csv", Reading(**flags))

    return read


@pytest.mark.parametrize(
    ("header", "flags", "coords", "value"),
    [
        ("x,y,z", {}, ["x", "y"], "z"),
        ("rain,Y,X", {}, ["X", "Y"], "rain"),
        ("a,b,c", {"noise": "c"}, ["a"], "b"),
        ("a,b,c", {"coords": "3,1"}, ["c", "a"], "b"),
        ("time,flux,flux_err", {"noise": "column:3"}, ["time"], "flux"),
        ("id,time,rain", {}, ["time"], "rain"),
        ("lat,lon,depth", {"coords": "1,2"}, ["lon", "lat"], "depth"),
    ],
)
def test_columns_are_chosen_where_there_is_no_doubt(table, header, flags, coords, value):
    source = table(f"{header}\n1,2,3\n2,4,5\n4,3,6\n", **flags)
    assert (list(source.provenance.frame.names), source.provenance.name) == (coords, value)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("1,2,3\n4,5,6\n", {}, "coords="),
        ("x,y,z,ore\n1,2,3,4\n", {"value": "ore"}, "coords="),
        ("x,y,lead,zinc\n1,2,3,4\n", {}, "value="),
        ("1,2,3\n4,5,6\n", {"coords": "1", "value": "2", "noise": "3"}, "column:3"),
        ("t,v\n1,2\n", {"coords": "t", "value": "t"}, "different columns"),
        ("t,v\n1,2\n", {"noise": "0"}, "positive"),
        ("t,v,s\n1,2,1\n2,3,0\n", {"noise": "s"}, "line 3"),
        ("t,v\n1,2\n2,3\n", {"missing": ["2", "3"]}, "None of the 2 rows"),
        ("lon,lat,v\n10,100,1\n", {}, "beyond 90"),
        ("t,v\n1,2\n", {"ordering": "ring"}, "does not apply"),
        ("t,v\n1,2\n", {"sheet": "2"}, "plain text"),
        ("t,v\n1,2\n", {"noise": "absent.fits"}, "neither a file nor a column"),
        ("t,v\n1,2\n", {"beam": "3arcmin"}, "bare number"),
        ("t,v\n1,2\n2,3\n", {"pixels": "99999999999"}, "limit"),
        ("u,v,re,im\n1,2,3,4\n", {"field_of_view": "3"}, "as an angle"),
        ("u,v,amp,phase\n1,2,3,1\n", {"field_of_view": "1deg"}, "phase_unit="),
        ("u(m),v(m),re,im\n1,2,3,1\n", {"field_of_view": "1deg"}, "wavelengths"),
    ],
)
def test_doubt_is_refused_with_the_flag_that_settles_it(table, text, flags, message):
    with pytest.raises(pml.InputError, match=message):
        table(text, **flags)


def test_rows_that_are_left_out_are_counted(table):
    source = table("t,v,good\n1,2,1\n2,,1\n,4,1\n4,5,0\n5,-6,1\n", mask="good")
    assert_array_equal(source.data, [2, -6])
    assert (
        "2 of 5 rows (1 masked, 1 without a value, 1 without a position)"
        in source.provenance.summary[0][1]
    )


@pytest.mark.parametrize(
    "header",
    [
        "time,exposure,flux,flux_err",
        "time,e_min,flux,flux_err",
        "time,time_err,flux,e_flux",
        "time,band,sap_flux,sap_flux_err",
        "time,band,flux,fluxerr",
    ],
)
def test_the_unused_errors_of_the_value_are_pointed_out(table, header):
    *_, value, errors = header.split(",")
    with pytest.warns(InputWarning, match=f"pass noise='{errors}'\\.$"):
        source = table(f"{header}\n1,9,2,1\n2,9,3,1\n")
    assert (source.provenance.name, source.noise) == (value, None)


def test_unused_errors_in_an_image_or_a_sky_are_pointed_out(tmp_path):
    ones = np.ones((3, 4))
    hdus = [fits.PrimaryHDU(ones), fits.ImageHDU(ones, name="SIGMA")]
    fits.HDUList(hdus).writeto(tmp_path / "image.fits")
    hp.write_map(
        tmp_path / "sky.fits", [ones.ravel()] * 2, column_names=["T", "SIGMA"], dtype=float
    )
    for name in ("image.fits", "sky.fits"):
        with pytest.warns(InputWarning, match="noise='SIGMA'"):
            read_source(tmp_path / name, Reading())


@pytest.mark.parametrize("noise", [None, "0.1"])
def test_phases_that_no_positive_image_gives_are_refused(table, noise):
    def source(phase):
        text = f"u,v,amp,phase\n1,1,10,{phase}\n90,0,1,170\n0,90,1,-120\n"
        return table(text, field_of_view="1deg", noise=noise)

    with pytest.raises(pml.InputError, match="1 of the 1 baselines.*calibrate the phases"):
        source(160).problem(Model())
    assert source(160).problem(Model(link="identity")).data.size == 3
    assert source(20).problem(Model()).data.size == 3


def test_the_day_counts_of_a_spreadsheet_keep_their_spacing_and_are_pointed_out(table):
    with pytest.warns(InputWarning, match="plain numbers, such as 45351"):
        counted = table("Date,v\n45351,2\n45352,3\n45360,4\n")
    dated = table("Date,v\n2024-02-29,2\n2024-03-01,3\n2024-03-09,4\n")
    assert_array_equal(counted.response.xy - dated.response.xy, 25569)


def test_a_date_in_several_columns_is_pointed_out(table):
    with pytest.warns(InputWarning, match="'month' are not read as one date"):
        table("year,month,v\n2020,1,2\n2020,2,3\n2021,1,4\n", value="v")


def test_a_pixel_without_noise_is_refused_unless_it_is_masked(tmp_path):
    np.save(image := tmp_path / "image.npy", np.arange(6.0))
    with pytest.raises(pml.InputError, match="mask= or missing=0"):
        read_source(image, Reading(noise=str(image)))
    assert np.isnan(read_source(image, Reading(noise=str(image), mask=str(image))).data[0])


def test_regular_samples_lie_on_pixel_centres(table):
    times = np.delete(4e6 + 0.1 * np.arange(30), [5, 6, 17])
    grid = table("t,v\n" + "".join(f"{t:.1f},2\n" for t in times[::-1])).space
    assert_allclose(grid.coords()["x"][1] - 4e6, 0.1 * np.arange(30), atol=1e-8)
    assert not grid.periodic


def test_the_grid_resolves_the_spacing_within_a_series_bursts(table):
    times = np.concatenate([start + np.arange(10) ** 1.1 for start in (0, 300, 1000)])
    grid = table("t,v\n" + "".join(f"{t},2\n" for t in times)).space
    assert 0.4 < grid.spacing[0] < 1


def test_a_region_across_the_date_line_is_mapped_in_kilometres(table):
    source = table("Latitude,Longitude,v\n60,179.5,1\n60,-179.5,2\n61,179.5,3\n")
    a, b, c = xy = source.response.xy
    assert_allclose([np.linalg.norm(b - a), np.linalg.norm(c - a)], [55.6, 111.2], rtol=1e-3)
    assert b[0] > a[0] and c[1] > a[1]
    assert_allclose(
        source.provenance.frame.from_space(xy), [[179.5, 60], [-179.5, 60], [179.5, 61]]
    )


def test_points_all_over_the_globe_go_on_the_sphere(table):
    text = "lon,lat,v\n0,0,1\n120,40,2\n-100,-30,3\n"
    assert isinstance(table(text).space, pml.Sphere)
    assert isinstance(table(text, lonlat=False).space, pml.Grid)


def test_both_forms_of_visibilities(table):
    flags = {"field_of_view": "100uas", "noise": "Isigma"}
    polar = table("#U(LAMBDA),V(lambda),Iamp(Jy),Iphase(d),Isigma\n2e9,-1e9,2,90,0.1\n", **flags)
    parts = table("u [Glambda],v [Glambda],imag,real,Isigma\n2,-1,2,0,0.1\n", **flags)
    for source in (polar, parts):
        assert_allclose(source.data, [2j], atol=1e-12)
        assert_allclose(source.response.uv, np.radians([[2e9, -1e9]]) / 3.6e9)
        assert source.space.origin == (-50, -50)
    assert polar.unit == "Jy"


def test_a_complex_column_holds_visibilities():
    columns = {"u": [1e6, 2e6], "v": [0, 1e6], "vis": [1 + 1j, 2 - 1j]}
    assert_array_equal(read_source(columns, Reading()).data, columns["vis"])


def test_sky_mask_and_noise_may_each_have_their_own_ordering(tmp_path):
    pixels = np.arange(48.0)
    hp.write_map(tmp_path / "d.fits", [pixels, pixels + 2], column_names=["T", "SD"], dtype=float)
    hp.write_map(tmp_path / "m.fits", hp.reorder(pixels // 10, r2n=True), nest=True, dtype=int)
    hp.write_map(tmp_path / "n.fits", hp.reorder(pixels + 2, r2n=True), nest=True, dtype=float)
    for noise in (str(tmp_path / "n.fits"), "sd", f"{tmp_path / 'd.fits'}[2]"):
        flags = Reading(mask=str(tmp_path / "m.fits"), noise=noise, beam="90arcmin")
        source = read_source(tmp_path / "d.fits", flags)
        assert_array_equal(source.data, np.where(pixels < 10, np.nan, pixels))
        assert_array_equal(source.noise[10:], pixels[10:] + 2)
        assert source.response.fwhm == pytest.approx(1.5)


def test_an_image_with_an_error_extension_a_numpy_mask_and_places_on_the_sky(tmp_path):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30, "CRVAL2": 0, "CRPIX1": 1}
    header = fits.Header(cards | {"CRPIX2": 1, "CDELT1": -0.01, "CDELT2": 0.02})
    pixels = np.arange(9.0).reshape(3, 3)
    hdus = [fits.PrimaryHDU(pixels, header), fits.ImageHDU(pixels + 1, name="ERR")]
    fits.HDUList(hdus).writeto(tmp_path / "image.fits")
    np.save(tmp_path / "mask.npy", pixels != 1)
    flags = Reading(noise="err", mask=str(tmp_path / "mask.npy"))
    source = read_source(tmp_path / "image.fits", flags)
    assert_array_equal(source.data.T, np.where(pixels == 1, np.nan, pixels))
    assert_array_equal(source.noise, source.data + 1)
    assert_allclose(source.space.spacing, [0.01, 0.02])

    (tmp_path / "at.csv").write_text("name,dec,ra\nstar,0.04,29.99\n")
    sites = read_places(tmp_path / "at.csv", None, source.space, source.provenance)
    assert_allclose(sites.placed, [[0.01, 0.04]], rtol=1e-5)
