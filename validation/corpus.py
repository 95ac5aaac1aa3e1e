"""Small problems cut from real images, skies and series: do they converge, and how soon?

    python validation/corpus.py [--count 200] [NUMBER ...]

Each runs with the defaults, and is timed against simulated fields on the same pixels, under
the same method. The exit
status is 1 if under 98% converge, or if one takes over 5 times as long. The files are looked for in
PM_LOGNORMAL_DATA.
"""

import argparse
import sys
import time
import warnings
from dataclasses import replace
from functools import cache

import healpy as hp
import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from real_data import DATA

import pm_lognormal as pml
from pm_lognormal.priors.shapes import BrokenPowerLaw

LEAST_CONVERGED, MOST_RATIO = 0.98, 5.0
IMAGES = {
    "bolocam": lambda: fits.getdata(DATA / "images/gc_bolocam_gps.fits"),
    "msx": lambda: fits.getdata(DATA / "images/gc_msx_e.fits"),
    "heaton": lambda: xr.load_dataset(DATA / "grids/heaton_satellite.nc").train,
    "chlorophyll": lambda: next(
        iter(xr.load_dataset(DATA / "grids/modis_chl_baja_converted.nc").data_vars.values())
    ),
    "rain": lambda: xr.load_dataset(DATA / "grids/bcsd_obs_1999.nc").pr,
}
SKIES = {
    "haslam": "haslam408_32.fits",
    "wmap": "wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits",
    "gaia": "gaiadr3.nside64.densmap.fits",
}


@cache
def image(name):
    return np.squeeze(np.asarray(IMAGES[name](), float))


@cache
def sky(name, nside):
    values = hp.ud_grade(hp.read_map(DATA / "sky" / SKIES[name], dtype=float), nside)
    return np.where(hp.mask_bad(values), np.nan, values)


def cut(values, shape, rng):
    """A window that is at least half observed."""
    while True:
        plane = values[rng.integers(len(values))] if values.ndim == 3 else values
        corner = rng.integers(np.subtract(plane.shape, shape) + 1)
        window = plane[tuple(map(slice, corner, corner + shape))]
        if np.isfinite(window).mean() > 0.5:
            return window.copy()


def crop(rng):
    name = rng.choice(list(IMAGES))
    side = rng.choice([16, 24, 32] if name == "rain" else [16, 24, 32, 48, 64])
    stretch = (rng.uniform(1.3, 2.5), rng.uniform(0, 180)) if rng.random() < 0.4 else None
    grid = pml.Grid((side, side), periodic=False, stretch=stretch)
    return f"{name}{', stretched' * bool(stretch)}", grid, cut(image(name), grid.shape, rng), None


def whole_sky(rng):
    name, nside = rng.choice(list(SKIES)), int(rng.choice([8, 16]))
    remainder = rng.random() < 0.5  # as `read` adds
    sphere = pml.Sphere(nside, remainder=remainder)
    return f"{name}{', remainder' * remainder}", sphere, sky(name, nside).copy(), None


def series(rng):
    name = rng.choice(["m87", "dry months", "bolocam", "heaton"])
    if name == "m87":
        table = Table.read(DATA / "series/tev-000058-lc.ecsv")
        times, flux = (np.asarray(table[x], float) for x in ("time", "flux"))
        grid = pml.Grid(rng.choice([256, 1024]), np.ptp(times), times.min(), periodic=False)
        return name, grid, flux, pml.Points(times)
    if name == "dry months":  # the years of neighbouring cells in turn, less a threshold
        years = image("rain").reshape(12, -1).T
        years = years[np.isfinite(years).all(axis=1)]
        first = rng.integers(len(years) - 40)
        values = years[first : first + rng.choice([15, 40])].ravel()
        values = (values - np.quantile(values, rng.uniform(0.05, 0.3))).clip(0)
    else:
        values = cut(image(name), (1, rng.choice([150, 300])), rng)[0]
    return f"{name}, series", pml.Grid(values.size, periodic=False), values, None


def masked(data, rng):
    kind, where = rng.choice(["whole", "whole", "gap", "speckled"]), np.indices(data.shape)
    if kind == "speckled":
        data[rng.random(data.shape) < 0.3] = np.nan
    elif kind == "gap":  # on a sky, a band of latitude
        centre = rng.uniform(0.3, 0.7, data.ndim)
        distance = np.linalg.norm(where.T / data.shape - centre, axis=-1).T
        data[distance < 0.1 * data.ndim] = np.nan
    return kind


def problem_of(number):
    rng = np.random.default_rng([13, number])
    name, space, data, response = [crop, crop, crop, whole_sky, series][number % 5](rng)
    mask, link = masked(data, rng), rng.choice(["exp", "identity"])
    link = link if np.nanquantile(data, 0.75) > 0 else "identity"
    noise = None
    if rng.random() < 0.4:  # what a user might guess, from the differences between neighbours
        steps = np.abs(np.diff(data[np.isfinite(data)]))
        noise = np.median(steps[steps > 0]) * rng.choice([0.3, 1.0])
    words = name, "x".join(map(str, space.shape)), mask, link, "known" if noise else "inferred"
    return ", ".join(words), pml.Problem(space, data, noise, response, link=str(link))


def timed(problem, method="auto"):
    start = time.process_time()
    result = pml.fit(problem, method)
    return result, time.process_time() - start


@cache
def simulated_seconds(space, at_points, method):
    spectrum = BrokenPowerLaw(0.06, 4, 2) if space.ndim == 1 else BrokenPowerLaw(0.01, 4, 3)
    spectrum = BrokenPowerLaw(0.3, 5, 4) if isinstance(space, pml.Sphere) else spectrum
    response = pml.Points(np.random.default_rng(0).random(at_points)) if at_points else None
    made = [pml.simulate(space, spectrum, noise=0.3, response=response, seed=s) for s in (0, 1)]
    return np.mean([timed(pml.Problem(space, x.data, None, response), method)[1] for x in made])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int)
    parser.add_argument("--count", type=int, default=200)
    options = parser.parse_args()
    if not DATA.is_dir():
        print(f"Skipped: there are no data in {DATA}.")
        return 0
    warnings.simplefilter("ignore", pml.FitWarning)
    warnings.simplefilter("ignore", pml.ConvergenceWarning)
    converged, ratios = [], []
    for number in options.numbers or range(options.count):
        label, problem = problem_of(number)
        space = problem.space
        if isinstance(space, pml.Grid):
            space = replace(space, extent=1.0, origin=0.0, stretch=None)
        result, seconds = timed(problem)
        usual = simulated_seconds(
            space, problem.data.size if problem.response else 0, result.method
        )
        converged.append(result.converged)
        ratios.append(seconds / usual)
        why = "" if result.converged else f"; {result.warnings.splitlines()[0]}"
        work = f"{result.iterations} steps, {result.attrs.get('probes', 'no')} probes"
        print(f"{number} {label}: {seconds:.2f} s, {ratios[-1]:.1f} times; {work}{why}", flush=True)
    print(f"{sum(converged)} of {len(converged)} converge.")
    print(
        "Times as long: median {:.1f}, 95% {:.1f}, most {:.1f};".format(
            *np.quantile(ratios, [0.5, 0.95, 1])
        ),
        f"{np.sum(np.array(ratios) > MOST_RATIO)} over {MOST_RATIO:g}.",
    )
    return int(np.mean(converged) < LEAST_CONVERGED or max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
