"""NetCDF files and rasters: in, sliced, and out again over the input."""

import gzip
import sys

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app
from pm_lognormal.io import InputWarning, writing

rasterio = pytest.importorskip("rasterio", reason="needs the extra geo")
pyproj = pytest.importorskip("pyproj", reason="needs the extra geo")

pytestmark = [
    pytest.mark.filterwarnings("ignore:The error bars", "ignore:Held-out data"),
    pytest.mark.filterwarnings("error::pm_lognormal.io.InputWarning"),
]

ROWS, COLUMNS = np.mgrid[:5, :7]
PLANE = 10 + ROWS + 0.3 * COLUMNS + 0.2 * np.sin(ROWS * COLUMNS)  # no mirror image is like it
LAT = ("lat", np.linspace(62, 58, 5, dtype="f4"), {"units": "degrees_north"})
LON = ("lon", np.linspace(10, 16.6, 7, dtype="f4"), {"units": "degrees_east"})
UTM = rasterio.Affine(100, 0, 500_000, 0, -50, 5_000_000)
SHARP = {"noise": 0.01, "link": "identity"}


@pytest.fixture(autouse=True)
def in_a_folder_without_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(writing, "plot", lambda *_: Figure(figsize=(0.1, 0.1)))


def monthly(calendar="standard"):
    time = ("time", [15.0, 45, 74, 105], {"units": "days since 2001-01-01", "calendar": calendar})
    rain = PLANE * np.arange(1, 5)[:, None, None]
    dims, mm = ("time", "lat", "lon"), {"units": "mm"}
    variables = {"rain": (dims, rain, mm), "error": (dims, rain / 100, mm)}
    return xr.Dataset(variables, {"time": time, "lat": LAT, "lon": LON})


def saved(dataset, name="in.nc", engine="h5netcdf", **options):
    dataset.to_netcdf(name, engine=engine, **options)
    return name


def raster(name="in.tif", bands=(PLANE,), transform=UTM, crs="EPSG:32632", **profile):
    bands = np.array(bands)
    profile = {"driver": "GTiff", "count": len(bands), "dtype": bands.dtype} | profile
    height, width = bands.shape[1:]
    with rasterio.open(
        name, "w", width=width, height=height, transform=transform, crs=crs, **profile
    ) as file:
        file.write(bands)
    return name


def noise_of(problem):
    sd = np.full(problem.data.shape, np.nan)
    sd.flat[problem.measurement.index] = problem.measurement.likelihood.value(1.0)
    return sd


def through(name, **keywords):
    """By way of a saved result, which must hold all that the output needs."""
    pml.save(pml.fit(pml.read(name, **SHARP | keywords), draws=20), "result.nc")
    result = pml.load("result.nc")
    return result, [path.name for path in pml.write(result, "out", overwrite=True)]


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_slice_of_netcdf_comes_out_over_the_input(engine):
    data = monthly().assign(lat_bnds=(("lat", "nv"), LAT[1][:, None] + [0.5, -0.5]))
    data["lat"].attrs["bounds"] = "lat_bnds"
    flags = "--value rain --noise error --where time==2001-03 --link identity -o out"
    ran = CliRunner().invoke(app, ["fit", saved(data, engine=engine), *flags.split()])
    assert "time 2001-03-16 (1 of 4)" in ran.output and "field.nc" in ran.output
    field, given = xr.load_dataset("out/field.nc"), xr.load_dataset("in.nc").isel(time=2)
    assert field["mean"].dims == ("lat", "lon") and field["mean"].attrs["units"] == "mm"
    for name in ("lat", "lon", "time", "lat_bnds"):
        xr.testing.assert_identical(field[name].variable, given[name].variable)
    assert (abs(field["mean"] - given["rain"]) < 3 * given["error"]).all()


def test_all_that_cf_calls_missing_is_missing():
    packed = np.round((PLANE - 10) * 100).astype("i2")
    packed[0, :3] = -1, -2, 30_000
    attrs = {"scale_factor": 0.01, "add_offset": 10.0, "valid_range": np.array([-5, 999], "i2")}
    attrs |= {"_FillValue": np.int16(-1), "missing_value": np.int16(-2)}
    unwritten = np.where(ROWS == 1, 9.969209968386869e36, PLANE).astype("f4")
    with h5netcdf.File("in.nc", "w") as file:
        file.dimensions = {"row": 5, "column": 7}
        fill = attrs.pop("_FillValue")
        file.create_variable("a", ("row", "column"), data=packed, fillvalue=fill).attrs.update(
            attrs
        )
        file.create_variable("b", ("row", "column"), data=unwritten)
    expected = np.where((ROWS == 0) & (COLUMNS < 3), np.nan, PLANE)
    assert_allclose(pml.read("in.nc", value="a").data, expected, atol=0.006)
    assert_array_equal(np.isnan(pml.read("in.nc", value="b").data), ROWS == 1)


@pytest.mark.parametrize(
    ("null", "kind", "attrs", "of_file"),
    [
        (1e20, "f4", {"missing_value": 1e20}, {}),  # in another precision than the values
        (-7, "f4", {"missing_value": "-7.f"}, {}),
        (-7, "i2", {"valid_range": "0, 99", "scale_factor": "1"}, {}),
        (-7, "f4", {}, {"missing_value": -7}),
        (-32767, "i2", {}, {}),  # never written
    ],
)
def test_nulls_that_are_declared_loosely(null, kind, attrs, of_file):
    with h5netcdf.File("in.nc", "w") as file:
        file.dimensions = {"row": 5, "column": 7}
        values = np.where(ROWS == 1, null, PLANE).astype(kind)
        file.create_variable("a", ("row", "column"), data=values).attrs.update(attrs)
        file.attrs.update(of_file)
    assert_array_equal(pml.read("in.nc").data, np.where(ROWS == 1, np.nan, values))


def test_errors_and_labels_that_went_unused_are_pointed_out():
    name = saved(monthly().assign_coords(time=list("abcd")))
    with pytest.warns(InputWarning, match="pass noise='error'"):
        pml.read(name, value="rain", where="time==b")
    with pytest.warns(InputWarning) as caught:
        pml.read(name, value="rain", noise="error")
    assert "where='time==a' picks one" in str(caught[0].message)


def test_a_globe_is_fitted_on_the_sphere_and_comes_out_on_its_own_grid():
    lat, lon = np.linspace(80, -80, 7), np.arange(0.0, 360, 40)
    dipole = (
        3 + np.outer(np.sin(np.radians(lon)), np.cos(np.radians(lat))) + np.sin(np.radians(lat))
    )
    given = xr.DataArray(dipole, {"lon": lon, "lat": lat}, name="t")
    result, _ = through(saved(given), nside=4)
    assert result["field/mean"].dims == ("pixel",)
    xr.testing.assert_allclose(xr.load_dataset("out/field.nc")["mean"], given, atol=0.1)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_date_picks_its_slice_in_any_calendar(calendar):
    name = saved(monthly(calendar))
    result, _ = through(name, value="rain", where="time==2001-02, lon<13")
    assert_allclose(result["field/mean"], 2 * PLANE[:, :3], atol=0.05)
    time = xr.load_dataset("out/field.nc", decode_times=False)["time"]
    assert (time.item(), time.attrs) == (45, monthly(calendar)["time"].attrs)


def test_a_file_and_its_dataset_are_sliced_alike():
    data = xr.decode_cf(monthly()).assign(quality=(("lat", "lon"), COLUMNS == 2))
    keywords = {"value": "rain", "noise": "error", "where": "time>2001-03, 59<=lat<=61, quality==0"}
    expected = np.where(COLUMNS == 2, np.nan, 4 * PLANE)[1:4]
    for given in (data, saved(data)):
        problem = pml.read(given, **keywords)
        assert_allclose(problem.data, expected)
        assert_allclose(noise_of(problem), expected / 100)
        assert "quality==0 (which blanks 3 values)" in str(problem)


def test_months_are_an_even_axis():
    with pytest.warns(UserWarning, match="in pixels"):
        assert pml.read(saved(monthly()[["rain"]])).space.shape == (4, 5, 7)


def test_a_swath_in_groups_is_mapped_by_its_positions():
    dims = ("line", "sample")
    lon, lat = 5 + 0.1 * COLUMNS + 0.03 * ROWS, 40 + 0.1 * ROWS
    groups = {
        "navigation": xr.Dataset({"longitude": (dims, lon), "latitude": (dims, lat)}),
        "geophysical": xr.Dataset({"chl": (dims, 10 * lon + lat)}),
    }
    result, written = through(saved(xr.DataTree.from_dict(groups)), pixels=8, stretch=None)
    field = xr.load_dataset("out/field.nc")
    assert_array_equal(field["longitude"], lon)
    assert_allclose(field["mean"], 10 * lon + lat, atol=0.1)
    assert "field.csv" in written


def test_positions_are_known_by_their_units():
    dims = ("j", "i")
    coords = {
        "XLONG": (dims, 0.1 * COLUMNS, {"units": "degree_east"}),
        "XLAT": (dims, 60 + 0.1 * ROWS, {"units": "degree_north"}),
    }
    problem = pml.read(saved(xr.Dataset({"t": (dims, PLANE)}, coords)), stretch=None)
    assert_allclose(np.ptp(problem.response.xy, axis=0), [0.6 * 111.2 / 2, 0.4 * 111.2], rtol=0.01)


def test_a_projected_netcdf_keeps_its_mapping_and_takes_longitudes():
    mapping = pyproj.CRS("EPSG:32632").to_cf()
    del mapping["crs_wkt"]
    x, y = 500 + np.arange(7.0), 5000 + np.arange(5.0)
    data = xr.Dataset(
        {"depth": (("y", "x"), PLANE, {"grid_mapping": "utm"}), "utm": ((), 0, mapping)},
        {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})},
    )
    result, _ = through(saved(data))
    field = xr.load_dataset("out/field.nc", decode_coords="all")["mean"]
    assert field["utm"].attrs["grid_mapping_name"] == "transverse_mercator"
    assert_allclose(field, PLANE, atol=0.05)
    # The zone's meridian, 9 degrees east, is at x = 500 km, and y = 5,000 km at 45.1535 north.
    found = pml.predict(result, {"lat": [45.153477], "lon": [9.0]})
    assert_allclose([found["mean"], found["lon"]], [[PLANE[0, 0]], [9]], atol=0.05)


@pytest.mark.parametrize(
    ("transform", "crs", "tolerance"),
    [
        (UTM, "EPSG:32632", 0.05),
        (rasterio.Affine(0.1, 0, 179.7, 0, 0.1, -20), "EPSG:4326", 0.05),  # south up
        (
            rasterio.Affine(86.6, -50, 500_000, -25, -43.3, 5_000_000),
            "EPSG:32632",
            0.4,
        ),  # mapped on other pixels
    ],
)
def test_a_raster_comes_out_over_the_input(transform, crs, tolerance):
    name = raster(
        bands=[np.where(COLUMNS + ROWS == 0, -9, PLANE)], transform=transform, crs=crs, nodata=-9
    )
    result, _ = through(name, stretch=None, **({"pixels": 12} if transform.b else {}))
    with rasterio.open("out/field.tif") as field, rasterio.open(name) as given:
        assert (field.crs, field.transform, field.shape) == (given.crs, given.transform, (5, 7))
        assert field.descriptions[:2] == ("mean", "sd") and field.read(2).argmax() == 0
        assert_allclose(field.read(1).flat[1:], PLANE.flat[1:], atol=tolerance)
        own = given.xy(3, 2)
    lon, lat = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(*own)
    for places in ([own], pd.DataFrame({"latitude": [lat], "longitude": [lon]})):
        assert_allclose(pml.predict(result, places)["mean"], PLANE[3, 2], atol=tolerance)


def test_a_box_of_a_raster_keeps_its_place():
    through(raster(), where="x>500200, y<4999950")
    with rasterio.open("out/field.tif") as field:
        assert tuple(field.bounds) == (500_200, 4_999_750, 500_700, 4_999_950)
        assert_allclose(field.read(1), PLANE[1:, 2:], atol=0.05)


def test_bands_are_scaled_and_named():
    name = raster(bands=np.array([ROWS + 1, COLUMNS], "i2"))
    with rasterio.open(name, "r+") as file:
        file.scales, file.offsets, file.units = (0.1, 0.5), (0, 20), ("K", "K")
        file.descriptions = ("error", "heat")
    for keywords in (
        {"noise": "error"},
        {"value": 2, "noise": "band:1"},
        {"value": "HEAT", "noise": "in.tif[1]"},
    ):
        problem = pml.read(name, **keywords)
        assert_allclose([problem.data.T, noise_of(problem).T], [20 + COLUMNS / 2, (ROWS + 1) / 10])
        assert problem.unit == "K"
    with pytest.raises(pml.InputError, match="value= takes one of 1 'error', 2 'heat'"):
        pml.read(name)


@pytest.mark.parametrize(
    ("name", "driver"), [("a.asc", "AAIGrid"), ("a.flt", "EHdr"), ("a.gz", "AAIGrid")]
)
def test_esri_grids(name, driver, tmp_path):
    values = np.where(ROWS == 4, -9999, PLANE).astype("f4")
    raster(
        name, [values], rasterio.Affine(10, 0, 100, 0, -10, 50), None, driver=driver, nodata=-9999
    )
    if name == "a.gz":
        (tmp_path / name).write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    problem = pml.read(name)
    assert_allclose(problem.data.T, np.where(ROWS == 4, np.nan, PLANE), rtol=1e-6)
    assert_allclose(problem.space.spacing, 10)


def text_grid(path, change):
    header = "ncols 3\nnrows 2\nxllcorner 5\nyllcorner 59\ncellsize 1\nNODATA_value -9\n"
    path.write_text(change(header + "1.5 -9 3.5\n4.5 5.5 6.5\n"), "utf-8", newline="")
    return path


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.replace(" -9 ", " NA "),
        lambda x: x.replace("-9", "*"),
        lambda x: x.replace(".", ",").replace("\n", "\r"),
        lambda x: "\ufeffRain in May\n\n " + x.upper().replace("5.5", "0.55D1"),
        lambda x: "cellsize 1\n" + x.replace("cellsize 1\n", "").replace("3.5\n", "3.5\t"),
    ],
)
def test_an_esri_grid_as_it_is_typed(change, tmp_path):
    problem = pml.read(text_grid(tmp_path / "a.txt", change))
    assert_array_equal(problem.data.T, [[1.5, np.nan, 3.5], [4.5, 5.5, 6.5]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5.5", "wet", "'wet' on line 8 of a.asc is not a number"),
        ("ncols 3", "ncols 2", "holds 6 values, and its header promises 2 rows of 2"),
        ("cellsize 1", "cellsize 0", "no size"),
    ],
)
def test_an_esri_grid_that_gdal_would_misread(old, new, message, tmp_path):
    with pytest.raises(pml.InputError, match=message):
        pml.read(text_grid(tmp_path / "a.asc", lambda x: x.replace(old, new)))


def test_an_esri_grid_in_degrees(tmp_path):
    path, kilometres = text_grid(tmp_path / "a.asc", str), [111.2 / 2, 111.2]
    assert_allclose(pml.read(path, lonlat=True).space.spacing, kilometres, rtol=1e-3)
    path.with_suffix(".prj").write_text(pyproj.CRS(4326).to_wkt("WKT1_ESRI"))
    assert_allclose(pml.read(path).space.spacing, kilometres, rtol=1e-3)


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_netcdf_does_not_draw_on_other_files(way):
    with h5py.File("other.h5", "w") as file:
        offset = file.create_dataset("v", data=PLANE).id.get_offset()
    with h5py.File("in.nc", "w") as file:
        group = file.create_group("deep")
        if way == "link":
            group["v"] = h5py.ExternalLink("other.h5", "v")
        elif way == "storage":
            group.create_dataset("v", (5, 7), "f8", external=[("other.h5", offset, PLANE.nbytes)])
        else:
            layout = h5py.VirtualLayout((5, 7), "f8")
            layout[:] = h5py.VirtualSource("other.h5", "v", (5, 7))
            group.create_virtual_dataset("v", layout)
        assert_array_equal(group["v"], PLANE)
    for door in (pml.read, pml.load):
        with pytest.raises(pml.InputError, match="'deep/v', and links are not followed"):
            door("in.nc")


def test_a_raster_does_not_draw_on_other_files(tmp_path):
    raster("other.tif", [255 * (ROWS > 0).astype("u1")])
    virtual = (
        '<VRTDataset rasterXSize="7" rasterYSize="5">'
        '<Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
        '<VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        '<SourceFilename relativeToVRT="1">other.tif</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    for name in ("virtual.tif", raster("a.tif") + ".msk", raster("b.tif") + ".OVR"):
        (tmp_path / name).write_text(virtual)
    with rasterio.open(raster("c.tif"), "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE="other.tif")
    with pytest.raises(pml.InputError, match="virtual raster, which is not read"):
        pml.read("virtual.tif")
    for name in ("a.tif", "b.tif", "c.tif"):
        with pytest.raises(pml.InputError, match="links are not followed"):
            pml.read(name)


@pytest.mark.parametrize("inside", [True, False])
def test_a_raster_s_own_mask_counts(inside):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=inside), rasterio.open(raster(), "r+") as file:
        file.write_mask(ROWS > 0)
    assert_array_equal(pml.read("in.tif").data.T, np.where(ROWS > 0, PLANE, np.nan))


def test_a_second_file_is_matched_by_place():
    south_up = rasterio.Affine(100, 0, 499_900, 0, 50, 4_999_750)
    mask = np.pad(PLANE < 14, ((0, 0), (1, 0)))[::-1].astype("u1")
    problem = pml.read(raster(), mask=raster("mask.tif", [mask], south_up))
    assert_array_equal(np.isfinite(problem.data.T), PLANE < 14)
    shifted = raster("off.tif", transform=rasterio.Affine(100, 0, 500_050, *UTM[3:6]))
    for other in (shifted, raster("zone.tif", crs="EPSG:32633")):
        with pytest.raises(pml.InputError, match="is not on the grid of in.tif"):
            pml.read("in.tif", noise=other)


def test_a_raster_is_a_covariate_of_points():
    rows, columns = np.random.default_rng(1).uniform(0, [4, 6], (12, 2)).T
    x, y = 500_050 + 100 * columns, 4_999_975 - 50 * rows
    lon, lat = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(x, y)
    name, height = raster("height.tif", [1.0 * ROWS + 2 * COLUMNS]), rows + 2 * columns
    for places in ({"x": x, "y": y}, {"lon": lon, "lat": lat}):
        problem = pml.read(places | {"v": 1 + rows}, value="v", covariates=name, pixels=8)
        assert_allclose(problem.covariates.centre, height.mean(), atol=0.05)


def test_sizes_that_only_a_header_claims_are_refused(tmp_path):
    with h5netcdf.File("wide.nc", "w") as file:
        file.dimensions = {"time": 10**6, "y": 200, "x": 300, "n": 2**40}
        file.create_variable("cube", ("time", "y", "x"), "f4", chunks=(1, 200, 300), fillvalue=-1)[
            7
        ] = 2
        file.create_variable("line", ("n",), "f4", chunks=(100,))
        file.create_variable("n", ("n",), "f8", chunks=(100,))
    (tmp_path / "wide.asc").write_text(
        "ncols 99999\nnrows 99999\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2"
    )
    profile = {
        "count": 1,
        "dtype": "uint8",
        "transform": UTM,
        "tiled": True,
        "sparse_ok": True,
    }
    rasterio.open("wide.tif", "w", width=20_000, height=20_000, **profile).close()
    for name, value in (
        ("wide.nc", "cube"),
        ("wide.nc", "line"),
        ("wide.asc", None),
        ("wide.tif", None),
    ):
        with pytest.raises(pml.InputError, match="past the limit"):
            pml.read(name, value=value)
    assert (pml.read("wide.nc", value="cube", where="time==7", noise=1).data == 2).all()
    assert pml.read("wide.tif", where="x<500400, y>4999850", **SHARP).data.shape == (4, 3)


def test_an_unknown_compression_is_not_called_damage():
    with h5py.File("in.nc", "w") as file:
        packing = {"chunks": (5, 7), "compression": 32015, "allow_unknown_filter": True}
        file.create_dataset("v", (5, 7), "f8", **packing).id.write_direct_chunk((0, 0), b"zstd")
    with pytest.raises(pml.InputError, match="compressed by a plug-in"):
        pml.read("in.nc")


def test_truncated_files_are_called_so(tmp_path):
    data = monthly()[["rain"]]
    names = (
        saved(data),
        saved(data, "3.nc", "scipy"),
        raster(),
        raster("a.asc", transform=UTM.scale(2, -2), driver="AAIGrid"),
        raster("a.flt", [PLANE.astype("f4")], driver="EHdr"),
    )
    for path in (tmp_path / name for name in names):
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
        with pytest.raises(pml.InputError, match="truncated or damaged"):
            pml.read(path)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "with value=; it has 'rain', 'error'"),
        ({"value": "snow"}, "has no variable 'snow'"),
        ({"value": "rain", "where": "time==2002"}, "'time' holds 2001-01-16, 2001-02-15"),
        ({"value": "rain", "noise": 1, "where": "depth==0"}, "in.nc has no 'depth'"),
        ({"value": "rain", "noise": "sd"}, "neither a file nor a variable"),
    ],
)
def test_what_is_refused(keywords, message):
    with pytest.raises(pml.InputError, match=message):
        pml.read(saved(monthly()), **keywords)


def test_without_the_extra_the_error_names_it(monkeypatch, tmp_path):
    result, _ = through(raster())
    for name in ("rasterio", "pyproj"):
        monkeypatch.setitem(sys.modules, name, None)
    for attempt in (
        lambda: pml.read("in.tif"),
        lambda: pml.write(result, "other"),
        lambda: pml.predict(result, {"lon": [9.0], "lat": [45.15]}),
    ):
        with pytest.raises(pml.InputError, match=r"pm-lognormal\[geo\]"):
            attempt()
    assert not (tmp_path / "other").exists()
