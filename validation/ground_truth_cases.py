"""The real files on which `validate` must give a verdict, and what `read` is told of each."""

import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.nddata import Cutout2D
from astropy.wcs import WCS
from fold_cases import DATA

import pm_lognormal as pml

XY = {"coords": "x,y"}
TABLES = {
    "parana": ("points/parana.csv", {"coords": "1,2", "value": "3"}),
    "sic97": ("points/sic_obs.dat", {"coords": "2,3", "value": "4"}),
    "m87": ("series/tev-000058-lc.ecsv", {"coords": "time", "value": "flux", "noise": "flux_err"}),
    "meuse": (
        "points/meuse.txt",
        {**XY, "value": "zinc", "likelihood": "lognormal", "covariates": "dist"},
    ),
    "rongelap": (
        "counts/rongelap.csv",
        {**XY, "value": "counts", "likelihood": "negative-binomial", "exposure": "time"},
    ),
    "missouri": (
        "points/missouri_tcdd.csv",
        {**XY, "value": "tcdd", "likelihood": "lognormal", "censored": "censored"},
    ),
}


def _centre(source, size, target):
    image, header = fits.getdata(DATA / source, header=True)
    middle = (np.array(image.shape[::-1]) - 1) / 2
    part = Cutout2D(image, middle, size, WCS(header).celestial)
    header.update(part.wcs.to_header())
    fits.writeto(target, part.data, header, overwrite=True, output_verify="silentfix")
    return str(target)


def msx(folder):
    return _centre("images/gc_msx_e.fits", 32, folder / "msx.fits"), {}


def fermi(folder):
    source = "counts/fermi-3fhl-gc-{}.fits.gz".format
    maps = {
        name: _centre(source(name), 24, folder / f"fermi-{name}.fits")
        for name in ("counts", "exposure", "background")
    }
    return maps.pop("counts"), {**maps, "psf": str(DATA / source("psf"))}


def haslam(folder):
    sky = hp.ud_grade(hp.read_map(DATA / "sky/haslam408_32.fits", dtype=float), 8)
    hp.write_map(folder / "haslam.fits", sky, dtype=float, overwrite=True)
    return str(folder / "haslam.fits"), {}


MAPS = {make.__name__: make for make in (msx, fermi, haslam)}
NAMES = (*TABLES, *MAPS)


def file_and_keywords(name, folder):
    """Maps are cut down first, into `folder`."""
    if name in MAPS:
        return MAPS[name](folder)
    file, keywords = TABLES[name]
    return str(DATA / file), keywords


def problem_of(name, folder):
    file, keywords = file_and_keywords(name, folder)
    return pml.read(file, **keywords)
