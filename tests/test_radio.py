"""From UVFITS files and tables of visibilities to images of the sky."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app
from pm_lognormal.cli.command import in_flags
from pm_lognormal.result.misfit import misfit_warning

pytestmark = pytest.mark.filterwarnings("ignore:The error bars")

MAS = u.mas.to(u.rad)
CENTRE = SkyCoord(150, 60, unit="deg", frame="fk5")
HERTZ = 5e9 + np.array([[0, 1e8, 2e8], [1e9, 0.95e9, 0.9e9]])  # the second IF runs downwards
SECONDS = np.random.default_rng(0).uniform(-0.3, 0.3, (40, 2)) / MAS / 6e9


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blob(uv, east=1.5, north=-2.5):
    """2 Jy, with an sd of 0.7 mas, in the radio convention. Baselines are in wavelengths."""
    per_mas = uv * MAS
    return 2 * np.exp(2j * np.pi * per_mas @ [east, north] - 10 * np.sum(per_mas**2, axis=-1))


def write_uvfits(seconds=SECONDS, stokes=-1, hands=2, edit=lambda cube, baselines: None, sky=blob):
    """The hands are I + 0.3 and I - 0.3, with sds of 0.03 and 0.04."""
    values = sky(seconds[:, None, None] * HERTZ[..., None])[..., None] + [0.3, -0.3, 9, 9][:hands]
    weights = np.broadcast_to(np.array([0.03, 0.04, 1, 1][:hands]) ** -2, values.shape)
    cube = np.stack([values.real, values.imag, weights], axis=-1)
    baselines = np.full(len(seconds), 256 * 1 + 2.01)
    edit(cube, baselines)
    names, parameters = ["UU---SIN", "VV---SIN", "WW---SIN", "BASELINE"], [*seconds.T, 0, baselines]
    hdu = fits.GroupsHDU(
        fits.GroupData(cube[:, None, None], parnames=names, pardata=parameters, bitpix=-64)
    )
    axes = {"COMPLEX": (1, 1), "STOKES": (stokes, np.sign(stokes)), "FREQ": (5e9, 1e8)}
    axes |= {"IF": (1, 1), "RA": (150, 1), "DEC": (60, 1)}
    for n, (kind, (value, step)) in enumerate(axes.items(), start=2):
        hdu.header.update(
            {f"CTYPE{n}": kind, f"CRVAL{n}": value, f"CDELT{n}": step, f"CRPIX{n}": 1}
        )
    hdu.header.update(BUNIT="JY", OBJECT="Blob", EQUINOX=2000.0)
    columns = [
        fits.Column("FRQSEL", "1J", array=[1]),
        fits.Column("IF FREQ", "2D", array=[[0, 1e9]]),
        fits.Column("CH WIDTH", "2D", array=[[1e8, -5e7]]),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="AIPS FQ")
    fits.HDUList([hdu, table]).writeto("blob.uvfits", overwrite=True)
    return "blob.uvfits"


@pytest.mark.parametrize(
    ("stokes", "hands", "bias", "sd"),
    [(-1, 4, 0, 0.025), (-5, 2, 0, 0.025), (1, 4, 0.3, 0.03), (-2, 1, 0.3, 0.03)],
    ids=["RR and LL", "XX and YY", "I", "LL"],
)
def test_stokes_i_of_every_channel_at_its_own_frequency(stokes, hands, bias, sd):
    problem = pml.read(write_uvfits(stokes=stokes, hands=hands), field_of_view=8 * u.mas)
    uv = (SECONDS[:, None, None] * HERTZ[..., None]).reshape(-1, 2)
    assert_allclose(problem.response.uv, uv * MAS)
    assert_allclose(problem.data, blob(uv) + bias, atol=1e-12)
    assert_allclose(problem.measurement.noise.sd, sd)


def test_flags_and_autocorrelations_are_counted_and_a_systematic_share_is_added():
    def edit(cube, baselines):
        baselines[0], baselines[1] = 256 * 3 + 3, 65536 + 2048 * 300 + 300
        cube[2, 0, :, :, 2] *= -1
        cube[3, 0, 0, 0] = np.nan

    problem = pml.read(write_uvfits(edit=edit), systematic=0.1)
    said = "225 of 240 visibilities (12 autocorrelations, 3 flagged), 1 of them from one hand"
    assert said in repr(problem)
    stated = np.where(np.arange(225) == 3, 0.04, 0.025)
    assert_allclose(problem.measurement.noise.sd[:225], np.hypot(stated, 0.1 * abs(problem.data)))


def test_the_image_is_in_jansky_per_pixel_with_east_to_the_left():
    line = f"fit {write_uvfits()} --field-of-view 8mas --pixels 8 --link identity -o out"
    outcome = CliRunner().invoke(app, line.split())
    assert outcome.exit_code == 0, outcome.output
    image, header = fits.getdata("out/field.fits", header=True)
    row, column = np.unravel_index(image.argmax(), image.shape)
    offsets = CENTRE.spherical_offsets_to(WCS(header).pixel_to_world(column, row))
    assert_allclose([x.to_value(u.mas) for x in offsets], [1.5, -2.5], atol=1e-3)
    assert header["CDELT1"] < 0 and (header["BUNIT"], header["OBJECT"]) == ("Jy/pixel", "Blob")
    result = pml.load("out/result.nc")
    assert image.sum() == pytest.approx(2, abs=0.1)
    assert result.attrs["total_flux"] == pytest.approx(image.sum(), abs=0.01)
    assert " Jy in the whole map" in outcome.stdout
    ax = next(ax for ax in pml.plot(result).axes if ax.get_title() == "Reconstruction")
    assert ax.get_xlim() == (4, -4)


@pytest.mark.parametrize(
    ("names", "sign", "expected"),
    [("Iamp,Iphase", None, 1), ("amp,phase", None, -1), ("amp,phase", "plus", 1)]
    + [("Iamp,Iphase", -1, -1)],
)
def test_the_sign_of_a_table(names, sign, expected):
    uv = SECONDS * 6e9
    columns = [*uv.T, abs(blob(uv)), np.angle(blob(uv), deg=True)]
    table = pd.DataFrame(dict(zip(["u", "v", *names.split(",")], columns, strict=True)))
    problem = pml.read(table, noise=0.03, field_of_view="8mas", pixels=8, sign=sign)
    dirty = problem.measurement.whitened.adjoint(problem.measurement.data)
    peak = np.array(np.unravel_index(dirty.argmax(), (8, 8))) - 3.5
    assert_allclose(peak, expected * np.array([1.5, -2.5]))


def tracks():
    """Ten baselines as the Earth turns them, and one within a site."""
    rng = np.random.default_rng(1)
    lengths = np.append(np.geomspace(0.04, 0.3, 10), 1e-4)
    turned = lengths[:, None] * np.exp(1j * (rng.uniform(0, 6, (11, 1)) + np.linspace(0, 2, 60)))
    return np.column_stack([turned.real.ravel(), turned.imag.ravel()]) / MAS / 6e9


@pytest.mark.parametrize(("east", "pixels"), [(0, None), (0, 64), (25, None), (12, 48)])
def test_the_chosen_field_holds_the_source_and_resolves_the_baselines(east, pixels):
    problem = pml.read(write_uvfits(tracks(), sky=lambda uv: blob(uv, east, 0)), pixels=pixels)
    assert problem.space.unit == "mas" and "chosen from the baselines" in repr(problem)
    assert east + 3 < problem.space.extent[0] / 2 < east + 20
    assert np.abs(problem.response.uv * problem.space.spacing).max() <= 0.25


@pytest.mark.parametrize("rows", [1, 10, 60], ids=["each integration", "each scan", "steady"])
def test_uncalibrated_phases_are_refused_without_any_short_baseline(rows):
    phases = np.random.default_rng(2).uniform(0, 2 * np.pi, 600 // rows).repeat(rows)
    file = write_uvfits(
        tracks()[:600], sky=lambda uv: blob(uv) * np.exp(1j * phases[:, None, None])
    )
    with pytest.raises(pml.InputError, match="phase.*: calibrate the phases"):
        pml.read(file)


def test_files_that_cannot_be_imaged_get_one_sentence(tmp_path):
    def flag_all(cube, baselines):
        cube[..., 2] = 0

    with pytest.raises(pml.InputError, match="None of the 240 visibilities .*: 240 flagged"):
        pml.read(write_uvfits(edit=flag_all))
    with pytest.raises(pml.InputError, match="nor a parallel hand"):
        pml.read(write_uvfits(stokes=-3))
    with pytest.raises(pml.InputError, match="sign= does not apply"):
        pml.read(write_uvfits(), sign=-1)
    with pytest.raises(pml.InputError, match="set pixels= to at least 60"):
        pml.read(write_uvfits(), field_of_view="100mas", pixels=16)
    (tmp_path / "cut.uvfits").write_bytes((tmp_path / "blob.uvfits").read_bytes()[:8000])
    with pytest.raises(pml.InputError, match="truncated"):
        pml.read("cut.uvfits")
    (tmp_path / "target.ms").mkdir()
    with pytest.raises(pml.InputError, match="Measurement Set.*exportuvfits"):
        pml.read("target.ms")


def test_a_bad_fit_names_the_field_of_view_and_then_the_systematic_share():
    file = write_uvfits(sky=lambda uv: blob(uv, 0, 0) + blob(uv, 9, 0) / 4)
    problem = pml.read(file, field_of_view="6mas", pixels=6, link="identity")
    with pytest.warns(pml.FitWarning, match="flux outside the field of view") as caught:
        pml.fit(problem, draws=10)
    text = in_flags(next(w.message for w in caught if "not fit" in str(w.message)))
    assert 0 < text.index("--field-of-view") < text.index("--systematic 0.02")
    assert misfit_warning(problem, 1.1, problem.measurement.data) is None
