"""`read` then `fit` against `pm-lognormal fit`, on real files of every kind.

    python validation/one_door.py [NAME ...]

The posed problems must be equal to the last bit. The small ones are also fitted both ways, and
their results and files must be too. The files are looked for in PM_LOGNORMAL_DATA (default
../shared/data), and one that is absent is skipped. The exit status is 1 if anything differs.
"""

import argparse
import math
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app

DATA = Path(os.environ.get("PM_LOGNORMAL_DATA", Path(__file__).parents[2] / "shared" / "data"))
WMAP = "sky/wmap_band_iqumap_r9_7yr_W_v4_udgraded32"
WMAP_MASK = "sky/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
FERMI = "counts/fermi-3fhl-gc-{}.fits.gz".format
FERMI_MAPS = {name: DATA / FERMI(name) for name in ("exposure", "background", "psf")}
XY = {"coords": ("x", "y")}
KEYWORDS = {
    "sky/haslam408_32.fits": {"noise": 2.0},
    "sky/wrong_haslam_408MHz_nside32.fits": {"ordering": "nested", "remainder": False},
    f"{WMAP}.fits": {"link": "identity", "mask": DATA / WMAP_MASK},
    f"{WMAP}_masked.fits": {"link": "identity", "value": 2},
    WMAP_MASK: {},
    "sky/gaiadr3.nside64.densmap.fits": {"beam": "2deg"},
    "sky/hpx_cmap_explicit.fits": {},
    "points/sic_obs.dat": {"coords": (2, 3), "value": 4},
    "points/sic_full.dat": {"coords": (2, 3), "value": 4, "pixels": 20},
    "points/meuse.txt": {
        **XY,
        "value": "zinc",
        "likelihood": "lognormal",
        "covariates": ("dist", "elev"),
        "trend": True,
        "stretch": (2, 60),
        "pixels": 12,
    },
    "points/meuse_grid.csv": {**XY, "value": "dist"},
    "points/missouri_tcdd.csv": {
        **XY,
        "value": "tcdd",
        "likelihood": "lognormal",
        "censored": "censored",
        "stretch": (50, 0),
        "pixels": (12, 8),
    },
    "points/sic2004_observed.csv": {**XY, "value": "dayx", "stretch": "none", "pixels": 20},
    "points/sic2004_heldout.csv": {**XY, "value": "joker"},
    "points/noaa_tmax_july1993.csv": {"coords": ("lon", "lat", "day"), "value": "z"},
    "series/tev-000058-lc.ecsv": {
        "coords": "time",
        "value": "flux",
        "noise": "flux_err",
        "pixels": 300,
    },
    "images/gc_msx_e.fits": {"beam": ("40arcsec", "30arcsec", 20)},
    "images/gc_bolocam_gps.fits": {"beam": "header", "noise": 0.03, "link": "identity"},
    "visibilities/SR1_M87_2017_100_lo_hops_netcal_StokesI.csv": {
        "noise": "Isigma",
        "link": "identity",
        "sign": "minus",
    },
    "visibilities/m87_2017_101_lo_selfcal.uvfits": {"pixels": 64, "systematic": 0.02},
    "visibilities/3C279APR13.UVP": {"pixels": 128},
    "tomography/hunt2023_clusters.csv": {
        "distance": "dist50",
        "max_distance": 1000,
        "value": "AV50",
        "noise": ("AV16", "AV84"),
    },
    FERMI("counts"): FERMI_MAPS,
    FERMI("background"): {},
    FERMI("exposure"): {},
    FERMI("psf"): {"periodic": True, "noise": 0.001},
    FERMI("events"): {"events": True, **FERMI_MAPS},
    "counts/bei.csv": {"events": True, "covariates": DATA / "counts/bei_covariates.csv"},
    "counts/bei_covariates.csv": {**XY, "value": "elev"},
    "counts/coal.csv": {"events": True, "pixels": 32},
    "counts/rongelap.csv": {
        **XY,
        "exposure": "time",
        "dispersion": 0.1,
        "stretch": "none",
        "pixels": 12,
    },
}
SMALL = 500  # pixels


class Posed(Exception):
    """Carries the command's problem out, in place of a long fit."""


def flags(keywords):
    for name, value in keywords.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        else:
            yield f"--{flag}={','.join(map(str, value)) if isinstance(value, tuple) else value}"


def command(path, keywords, folder, fit):
    """The problem that the command poses. It goes on to its files only if `fit`."""
    posed, real_fit = [], pml.fit

    def intercept(problem, *arguments, **options):
        posed.append(problem)
        if not fit:
            raise Posed
        return real_fit(problem, *arguments, **options)

    pml.fit = intercept
    try:
        outcome = CliRunner().invoke(app, ["fit", str(path), *flags(keywords), "-o", str(folder)])
    finally:
        pml.fit = real_fit
    if not posed:
        raise SystemExit(f"The command refused {path.name}: {outcome.output}{outcome.exception}")
    return posed[0]


def parts(problem):
    """All that an engine reads of a problem; the response and the noise by what they do."""
    measurement, prior = problem.measurement, problem.field_prior
    response = measurement.whitened @ measurement.sites
    pattern = np.random.default_rng(0).standard_normal(response.shape[1])
    settings = (problem.space, problem.link, problem.offset, problem.unit, problem.prior.describe())
    arrays = (measurement.data, measurement.index, response.forward(pattern), prior.bands.k)
    scatter = measurement.likelihood.log_density(measurement.data, np.ones(measurement.data.size))
    arrays += (scatter, problem.covariates.at_sites)
    return [*settings, measurement.noise.inferred, *(array.tobytes() for array in arrays)]


def same_outcome(problem, folder):
    """Whether Python's result and files equal those that the command left in folder/command."""
    result, theirs = pml.fit(problem), pml.load(folder / "command" / "result.nc")
    files = [p for p in pml.write(result, folder / "python") if p.suffix in (".csv", ".fits")]
    return all(
        np.array_equal(values, theirs[group][name], equal_nan=values.dtype.kind == "f")
        for group, node in result.children.items()
        for name, values in node.data_vars.items()
    ) and all(p.read_bytes() == (folder / "command" / p.name).read_bytes() for p in files)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="a part of a file's name")
    names, verdicts = parser.parse_args(argv).names or [""], []
    for file, keywords in KEYWORDS.items():
        if not any(name in file for name in names):
            continue
        if not (DATA / file).exists():
            print(f"{file}: skipped, since it is not in {DATA}")
            continue
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem = pml.read(DATA / file, **keywords)
            small = math.prod(problem.space.shape) <= SMALL and problem.measurement.is_local
            posed = command(DATA / file, keywords, Path(folder, "command"), small)
            same = parts(posed) == parts(problem)
            verdicts.append(same and (not small or same_outcome(problem, Path(folder))))
        what = "problem, result and files" if small else "problem"
        print(f"{file}: {'the same' if verdicts[-1] else 'ANOTHER'} {what}", flush=True)
    return verdicts


if __name__ == "__main__":
    raise SystemExit(0 if all(main()) else 1)
