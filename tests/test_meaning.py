"""Units, roles, frames and selections in their many spellings, and what stops when they clash."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from astropy.wcs import WCS, DistortionLookupTable
from inputs import image, kept, placed, saved, sd_of, sky_cards, written
from numpy.testing import assert_allclose, assert_array_equal

import pm_lognormal as pml
from pm_lognormal.io import InputWarning

pytestmark = pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning")

T = np.arange(12.0)
FLUX = 2 + np.sin(T)
VALUES = np.random.default_rng(0).uniform(1, 2, (8, 10))
TAN = sky_cards("TAN", (150, 60), (5, 4), 1e-3)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_errors(value, error, keyword, **more):
    table = pd.DataFrame({"t": T, value: FLUX, error: 4.0})
    return pml.read(table, coords="t", value=value, **{keyword: error}, **more)


@pytest.mark.parametrize(
    ("value", "error", "keyword", "sd"),
    [
        ("f", "e", "variance", 2),
        ("f", "e", "weights", 0.5),
        ("f [Jy]", "e [mJy2]", "noise", 2e-3),
        ("f [K_CMB]", "II_COV [(uK_CMB)^2]", "variance", 2e-6),
        ("f [JY/BEAM]", "e [MJY/BEAM]", "noise", 4e-3),
        ("f [Jy/sr]", "e [MJY/SR]", "noise", 4e6),
        ("F [M]", "E [CM2]", "variance", 0.02),
        ("f (°C)", "e (mK)", "noise", 4e-3),
        ("f (mg/kg)", "e (ppb)", "noise", 4e-3),
        ("f [W/(m2 sr)]", "e [mW/(m2 sr)]", "noise", 4e-3),
        ("f [m]", "e [%]", "noise", 0.04 * FLUX),
        ("flux_Jy", "flux_mJy_err", "noise", 4e-3),
    ],
)
def test_an_uncertainty_becomes_a_standard_deviation(value, error, keyword, sd):
    assert_allclose(sd_of(with_errors(value, error, keyword)), sd)


@pytest.mark.parametrize(
    ("value", "error", "keyword", "message", "sd"),
    [
        ("f", "ivar", "noise", "pass it as weights=", 4),
        ("f", "f_var", "weights", "pass it as variance=", 0.5),
        ("f [Jy]", "e [Jy2]", "weights", "pass it as variance=", 0.5),
        ("f [Jy]", "e [s]", "noise", "does not suit", 4),
    ],
)
def test_a_clash_stops_until_it_is_settled(value, error, keyword, message, sd):
    with pytest.raises(pml.InputError, match=f"{message}.*as_is='{keyword}'"):
        with_errors(value, error, keyword)
    assert_allclose(sd_of(with_errors(value, error, keyword, as_is=keyword)), sd)


def test_a_problem_converts_columns_and_arrays_as_it_does_quantities():
    for make in (Column, u.Quantity, lambda x, unit: xr.DataArray(x, attrs={"units": unit})):
        problem = pml.Problem(pml.Grid(12), make(FLUX, unit="Jy"), make(T + 1, unit="mJy"))
        assert_allclose(sd_of(problem), (T + 1) / 1000)


def test_a_unit_that_cannot_be_used_is_pointed_out():
    with pytest.warns(InputWarning, match="in mJy, but the data state no unit"):
        with_errors("f", "e [mJy]", "noise")


def test_a_dash_in_a_row_of_units_leaves_the_unit_in_the_name():
    path = written("t,f,e (cm)\nd,m,-\n1,2,4\n2,3,4\n")
    assert_allclose(sd_of(pml.read(path, noise="e")), 0.04)


def test_each_row_that_is_left_out_is_counted_once():
    rows = {"t": T.copy(), "f": FLUX.copy(), "w": np.ones(12), "qc": [""] * 12, "run": [1] * 12}
    rows["t"][0] = rows["f"][:2] = rows["w"][2] = np.nan
    rows["w"][3], rows["qc"][4], rows["run"][5] = 0, "E", 2
    problem = pml.read(rows, value="f", weights="w", flags="qc", where="run==1", coords="t")
    assert_array_equal(problem.data, FLUX[6:])
    assert (
        "6 of 12 rows (1 not where run==1, 1 flagged, 2 without a value, "
        "1 without a noise level, 1 of no weight)" in repr(problem)
    )


@pytest.mark.parametrize(("yes", "no"), [("True", "False"), ("T", "F"), ("yes", "no")])
def test_true_and_false_are_values(yes, no):
    path = written("t,wet\n" + "".join(f"{t},{no if t % 3 else yes}\n" for t in range(6)))
    assert_array_equal(pml.read(path, noise=1, link="identity").data, [1, 0, 0, 1, 0, 0])


@pytest.mark.parametrize(("kind", "null"), [(np.int16, -1), (np.uint16, 65535), (np.uint8, 255)])
def test_the_null_of_a_column_of_whole_numbers(kind, null):
    Table({"t": T, "n": MaskedColumn(kind(T), mask=T == 2, fill_value=null)}).write("a.fits")
    assert_array_equal(pml.read("a.fits", noise=1).data, T[T != 2])


def test_a_count_of_days_from_a_stated_julian_date():
    problem = pml.read({"TIME [BJD - 2457000, days]": 1325 + T, "f": FLUX}, noise=1)
    assert_allclose(placed(problem, {"bjd": [2458327.5]}), [[1327.5]])


def test_the_declared_null_and_scale_of_a_raw_array():
    attrs = {"_FillValue": -999, "scale_factor": 0.5}
    raw = xr.DataArray(np.int16([2, -999, 6, 4]), dims="x", attrs=attrs)
    assert_array_equal(pml.read(raw, noise=1).data, [1, np.nan, 3, 2])


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("band==g", [0, 3, 6, 9]),
        ("band==g|r, t<4", [0, 1, 3]),
        (["band!=g", "2<t<=7"], [4, 5, 7]),
        ({"band": ["i"], "t": slice(5, 8)}, [5, 8]),
        ("date==2024-02", [2, 3, 4]),
    ],
)
def test_where_picks_rows_and_what_goes_with_them(where, rows):
    dates = pd.date_range("2024-01-12", periods=12, freq="10D")
    table = pd.DataFrame({"t": T, "f": FLUX, "band": list("gri") * 4, "date": dates})
    problem = pml.read(table, coords="t", value="f", noise=T + 1, where=where)
    assert_array_equal(problem.data, FLUX[rows])
    assert_array_equal(sd_of(problem), T[rows] + 1)


def test_labels_that_do_not_split_the_values_raise_no_alarm():
    t = np.arange(60.0)
    labels = {"observer": np.random.default_rng(0).choice(list("ab"), 60), "soil": t // 30}
    assert kept(pml.read({"t": t, "f": 2 + np.sin(t / 5) + t // 30} | labels, value="f")) == 60


def test_where_takes_a_plane_of_a_cube_and_of_its_errors():
    cube = np.random.default_rng(0).uniform(1, 2, (2, 4, 8, 10))
    cards = TAN | {"CTYPE3": "FREQ", "CUNIT3": "GHz", "CRVAL3": 1.1, "CD3_3": 0.1, "CRPIX3": 1}
    cards |= {"CTYPE4": "STOKES", "CRVAL4": 1, "CD4_4": 1, "CRPIX4": 1}
    path = saved(image(cube, **cards), image(cube / 10, "ERR"))
    with pytest.raises(pml.InputError, match="take a slice with where="):
        pml.read(path)
    with pytest.raises(pml.InputError, match="'FREQ' holds 1.1, 1.2, 1.3, 1.4"):
        pml.read(path, where="freq==2")
    for noise in ("ERR", cube / 10):
        problem = pml.read(path, where="stokes==2, freq==1.3, 2<=x<7", noise=noise)
        assert_array_equal(problem.data, cube[1, 2, :, 2:7].T)
        assert_allclose(sd_of(problem), problem.data.ravel() / 10)
    assert_allclose(placed(problem, {"ra": [150], "dec": [60]}), [[2e-3, 3e-3]])


@pytest.mark.parametrize(
    ("lon", "lat", "system"),
    [
        ("_RAJ2000", "_DEJ2000", "fk5 J2000"),
        ("RA(J2000)", "Dec(J2000)", "fk5 J2000"),
        ("RA (B1950) [deg]", "Dec (B1950) [deg]", "fk4 B1950"),
        ("ra_gaia", "dec_gaia", "equatorial"),
        ("ALPHA_SKY", "DELTA_SKY", "equatorial"),
        ("l_deg", "b_deg", "galactic"),
        ("ecl_lon", "ecl_lat", "barycentricmeanecliptic"),
        ("decimalLongitude", "decimalLatitude", ""),
        ("lon_start", "lat_start", ""),
        ("ra_offset", "dec_offset", None),
        ("long_m", "lat_m", None),
    ],
)
def test_the_names_of_angles(lon, lat, system):
    table = {lat: FLUX, lon: T, "f": FLUX}
    frame = pml.read(table, coords=(lat, lon), noise=1).provenance.frame
    assert (None if frame.east is None else frame.system) == system


@pytest.mark.parametrize(
    ("header", "row", "degrees"),
    [
        ("RAJ2000,DEJ2000", "05 30 00.0,-00 30 36", (82.5, -0.51)),
        ("ra,dec", "5h30m,-0d30m36s", (82.5, -0.51)),
        ("ra [h],dec", "5.5,-0.51", (82.5, -0.51)),
        ("lon,lat", "3°30'36\"W,50°15'N", (-3.51, 50.25)),
        ("lon,lat", "3.51W,50.25°S", (-3.51, -50.25)),
        ("lon_rad,lat_rad", "1,0.5", np.degrees([1, 0.5])),
    ],
)
def test_the_forms_of_angles(header, row, degrees):
    problem = pml.read(written(f"{header},f\n{row},1.5\n{row},2.5\n"), noise=1)
    assert_allclose(problem.provenance.frame.from_space(problem.response.xy)[0], degrees)


def test_unnamed_angles_across_a_meridian_are_pointed_out():
    with pytest.warns(InputWarning, match="lonlat=True"):
        pml.read({"p": (T - 5) % 360, "q": FLUX, "f": FLUX}, coords="p,q", noise=1)


@pytest.mark.parametrize(
    ("data", "places", "message"),
    [
        ("x,y", "y,q", "predict_coords="),
        ("x [km],y [km]", "lon,lat", "projection that is not known"),
        ("x [km],y [km]", "x [s],y [s]", "as_is='predict'"),
        ("lon,lat", "ra,dec", "no celestial frame"),
        ("ra,dec", "theta,phi", "predict_coords="),
    ],
)
def test_places_of_another_meaning_are_refused(data, places, message):
    problem = pml.read(written(f"{data},f\n1,2,3\n2,1,4\n3,3,5\n"), noise=1)
    with pytest.raises(pml.InputError, match=message):
        placed(problem, written(f"{places}\n2,2\n"))


def test_a_bare_ra_beside_an_old_equinox_is_pointed_out():
    problem = pml.read(saved(image(VALUES, EQUINOX=1950.0, **TAN)), noise=1)
    with pytest.warns(InputWarning, match="taken as FK4 B1950"):
        assert_allclose(placed(problem, {"ra": [150], "dec": [60]}), [[4e-3, 3e-3]])


def test_covariates_and_exposures_at_places_are_converted():
    counts = np.int_(20 * FLUX)
    table = Table({"t": T * u.d, "n": counts, "time": (1 + T) * u.ks, "h": FLUX**2 * u.km})
    table["rate"] = 1e-4 * u.ct / u.s
    problem = pml.read(
        table, coords="t", value="n", exposure="time", background="rate", covariates="h"
    )
    assert_allclose(problem.measurement.likelihood.background, (1 + T) / 10)
    result = pml.fit(problem, "filter", draws=20)
    a = pml.predict(result, {"t": [2], "time": [3], "h": [4]})
    b = pml.predict(result, Table({"h": [4e3] * u.m, "time": [3e3] * u.s, "t": [48] * u.h}))
    assert_allclose(a["expected"], b["expected"])


@pytest.mark.parametrize(
    ("cards", "place"),
    [
        ({"CTYPE1": "AWAV", "CUNIT1": "ANGSTROM", "CRVAL1": 5000}, "w [nm]\n500.1"),
        ({"CTYPE1": "WAVE", "CUNIT1": "microns", "CRVAL1": 5}, "w\n6"),
        ({"CTYPE1": "WAVE", "CRVAL1": 5000}, "w [Angstrom]\n5001"),
        ({"CTYPE1": "VELO-LSR", "CUNIT1": "KM/S", "CRVAL1": -10}, "v [m/s]\n-9000"),
        ({"WAT1_001": "wtype=linear units=Angstroms", "CRVAL1": 5000}, "w [nm]\n500.1"),
        ({"DC-FLAG": 1, "CRVAL1": 3.7, "CDELT1": 1e-4}, f"w\n{10**3.7002}"),
        ({"CTYPE1": "TIME", "CUNIT1": "d", "MJDREF": 59000}, "date\n2020-06-01"),
    ],
)
def test_an_axis_has_its_own_unit(cards, place):
    problem = pml.read(saved(image(FLUX, **{"CRPIX1": 1, "CDELT1": 0.5} | cards)), noise=1)
    assert_allclose(placed(problem, written(place)) / problem.space.spacing, 2, rtol=1e-6)


def plate_solution():
    cards = {"PLTRAH": 10, "PLTRAM": 0, "PLTRAS": 0.0, "PLTDECSN": "+", "PLTDECD": 60}
    cards |= {"PLTDECM": 0, "PLTDECS": 0.0, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0}
    cards |= {"CNPIX1": 9000, "CNPIX2": 4000} | {f"PPO{i}": 0.0 for i in range(1, 7)}
    cards |= {f"AMD{axis}{i}": 0.0 for axis in "XY" for i in range(1, 21)}
    cards |= {"PPO3": 177e3, "PPO6": 177e3, "AMDX1": 67.2, "AMDY1": 67.2, "AMDX4": 1e-3}
    return fits.HDUList([fits.PrimaryHDU(VALUES, fits.Header(cards))])


def polynomial():
    terms = {"PV1_0": 1e-3, "PV1_1": 1.1, "PV1_4": 2.0, "PV2_1": 1.0, "PV2_4": 3.0}
    cards = sky_cards("TPV", (150, 60), (5, 4), 1e-3) | terms
    return fits.HDUList([fits.PrimaryHDU(VALUES, fits.Header(cards))])


def lookup_tables():
    wcs, shifts = WCS(TAN), np.float32([[0.5, 1], [1, 1.5]])
    wcs.cpdis1 = DistortionLookupTable(shifts, (1, 1), (1, 1), (10, 10))
    wcs.cpdis2 = DistortionLookupTable(-shifts, (1, 1), (1, 1), (10, 10))
    hdus = wcs.to_fits()
    hdus[0].data = VALUES
    return hdus


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("make", [plate_solution, polynomial, lookup_tables])
def test_every_kind_of_distortion_counts(make):
    hdus, pixels = make(), np.array([[1.0, 2], [7, 5]])
    hdus.writeto("data.fits")
    problem = pml.read("data.fits", noise=1)
    stars = WCS(hdus[0].header, hdus).pixel_to_world(*pixels.T)
    assert problem.space.unit == "deg"
    assert_allclose(placed(problem, stars.galactic) / problem.space.spacing, pixels, atol=1e-3)


def test_errors_on_a_mirrored_image_are_placed_by_their_wcs():
    cards = sky_cards("TAN", (150, 60), (6, 4), np.eye(2) * 1e-3)
    errors = saved(image(VALUES[:, ::-1], **cards), name="rms.fits")
    with pytest.warns(InputWarning, match="another WCS"):
        problem = pml.read(saved(image(VALUES, **TAN)), noise=errors)
    assert_array_equal(sd_of(problem), problem.data.ravel())


def test_longitudes_past_180_are_on_the_sky():
    cards = sky_cards("CAR", (18, 0), (1, 4.5), np.diag([36, 20]))
    problem = pml.read(saved(image(VALUES, **cards)), noise=1)
    assert_allclose(np.unique(problem.response.xy[:, 0].round(6)), np.arange(18, 360, 36))


def test_a_belt_round_the_globe_has_no_ends():
    coords = {"lat": np.linspace(-21, 21, 8), "lon": np.arange(0, 360, 36)}
    assert isinstance(pml.read(xr.DataArray(VALUES, coords), noise=1).space, pml.Sphere)


def test_a_sky_coordinate_in_a_saved_table_keeps_its_frame():
    stars = SkyCoord(10 + T / 9, FLUX, unit="deg", frame="galactic")
    for name in ("a.ecsv", "a.fits"):
        Table({"place": stars, "f": FLUX}).write(name)
        problem = pml.read(name, noise=1)
        assert_allclose(placed(problem, stars.icrs), problem.response.xy, atol=1e-8)


def test_a_picture_shows_an_images_own_coordinates():
    result = pml.fit(pml.read(saved(image(VALUES[:5, :6], **TAN)), noise=0.1), draws=20)
    ax = next(ax for ax in pml.plot(result).axes if ax.get_title() == "Data")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("RA [deg]", "DEC [deg]")
    corners = WCS(TAN).wcs_pix2world([[-0.5, -0.5], [5.5, 4.5]], 0)
    assert_allclose([ax.get_xlim(), ax.get_ylim()], corners.T, atol=1e-5)
