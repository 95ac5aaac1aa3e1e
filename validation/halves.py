"""Photons, trees and dates: fit a random half of the events, and predict the other half.

    python validation/halves.py [CASE ...] [-o DIR]

The rival is a Gaussian smoothing, whose width is chosen on the held-out half itself. A score is the
Poisson log likelihood of that half, less that of a flat map. The case fermi-events fits the middle
of Fermi's map twice, from the image and from the event list. The files are looked for in
PM_LOGNORMAL_DATA (default ../shared/data). The exit status is 1 if a claim fails.
"""

import sys
import time

import numpy as np
import pandas as pd
from astropy.io import fits
from claims import Claim, folder_for, parse_choices, parser_for, with_error, write_claims
from fold_cases import DATA
from scipy import ndimage, special

import pm_lognormal as pml

FERMI = str(DATA / "counts/fermi-3fhl-gc-{}.fits.gz").format
FERMI_MAPS = {name: FERMI(name) for name in ("exposure", "background", "psf")}
SPLITS = 12
WIDTHS = np.geomspace(0.3, 100, 60)  # the sd of the smoothing, in pixels


def timed_fit(problem, folder):
    print(problem, flush=True)
    start = time.process_time()
    result = pml.fit(problem)
    seconds = time.process_time() - start
    pml.write(result, folder, overwrite=True)
    return result, seconds


def as_map(result, values):
    pixels = np.zeros(result["field/mean"].shape)
    pixels.flat[result["constant_data/index"].data] = values
    return pixels


def smoothings(counts, exposure, background):
    """Expected counts. With a background, also its own pattern plus or times a smoothed rest."""
    for width in WIDTHS:

        def blur(image, width=width):
            return ndimage.gaussian_filter(image, width, mode="constant")

        yield width, "of the counts", exposure * blur(counts) / blur(exposure)
        if background.any():
            excess = exposure * blur(counts - background) / blur(exposure)
            yield width, "of the excess", background + excess.clip(0)
            yield (
                width,
                "of the ratio to the background",
                background * blur(counts) / blur(background),
            )


def scored(result, unseen):
    """Ours, each smoothing's, the error of our lead over the best, and what that one is.

    `unseen` are the other half's counts, on the result's pixels.
    """
    constants = result["constant_data"]
    counts = as_map(result, result["observed_data/data"].data)
    fitted, exposure, background = (
        as_map(result, constants[name].data) for name in ("fitted", "exposure", "background")
    )

    def score(expected):
        return (special.xlogy(unseen, expected) - expected)[exposure > 0].sum()

    flat = score(background + exposure * (counts - background).sum() / exposure.sum())
    rivals = list(smoothings(counts, exposure, background))
    theirs = np.array([score(expected) for _, _, expected in rivals]) - flat
    width, kind, best = rivals[np.nanargmax(theirs)]
    # Given the two maps, the held-out counts are independent and Poisson.
    error = np.sqrt(np.sum(unseen * np.log(fitted.clip(1e-300) / best.clip(1e-300)) ** 2))
    return score(fitted) - flat, theirs, error, f"{kind}, over {width:.2g} pixels"


def compare(name, result, seconds, unseen):
    ours, rivals, error, rival = scored(result, unseen)
    theirs = np.nanmax(rivals)
    measured = f"{ours:.1f} against {theirs:.1f} ({rival}): {ours - theirs:+.1f} ± {error:.1f}"
    yield Claim(
        f"{name}: converges", f"{result.method}, {seconds:.0f} s of CPU", bool(result.converged)
    )
    yield Claim(f"{name}: beats every Gaussian smoothing", measured, ours > theirs)


def halves(table, seed, **keywords):
    """The problem of one half, and the other's counts."""
    first = np.random.default_rng(seed).random(len(table)) < 0.5
    problem = pml.read(table[first], events=True, **keywords)
    grid = problem.space
    box = list(zip(grid.origin, np.add(grid.origin, grid.extent), strict=True))
    return problem, np.histogramdd(table[~first].to_numpy(), grid.shape, box)[0]


def bei(folder):
    trees = pd.read_csv(DATA / "counts/bei.csv")
    problem, unseen = halves(trees, 0, covariates=DATA / "counts/bei_covariates.csv")
    return compare("bei", *timed_fit(problem, folder / "bei"), unseen)


def coal(folder):
    """So few dates need many splits."""
    dates, years = pd.read_csv(DATA / "counts/coal.csv"), {"date": np.arange(1851, 1963) + 0.5}
    splits = [halves(dates, seed, mask=years) for seed in range(SPLITS)]
    results = [timed_fit(splits[0][0], folder / "coal")[0], *(pml.fit(p) for p, _ in splits[1:])]
    pairs = [
        scored(result, unseen)[:2] for result, (_, unseen) in zip(results, splits, strict=True)
    ]
    ours, rivals = map(np.array, zip(*pairs, strict=True))
    theirs, one_width = rivals.max(axis=1), rivals[:, rivals.mean(axis=0).argmax()]
    measured = (
        f"{ours.mean():.1f} against {theirs.mean():.1f}: {with_error(ours - theirs, 1)}, "
        f"and better in {np.sum(ours > theirs)} of {SPLITS} splits; "
        f"against the best single width for all splits, {with_error(ours - one_width, 1)}"
    )
    converged = sum(result.converged for result in results)
    yield Claim("coal: converges", f"{converged} of {SPLITS}", converged == SPLITS)
    yield Claim("coal: beats every Gaussian smoothing", measured, ours.mean() > theirs.mean())


def fermi(folder):
    counts, header = fits.getdata(FERMI("counts"), header=True)
    first = np.random.default_rng(0).binomial(counts, 0.5)
    fits.writeto(folder / "half.fits", first, header, overwrite=True)
    halved = {name: fits.getdata(FERMI(name)) / 2 for name in ("exposure", "background")}
    problem = pml.read(folder / "half.fits", **FERMI_MAPS | halved)
    result, seconds = timed_fit(problem, folder / "fermi")
    yield from compare("fermi", result, seconds, (counts - first).T)
    yield Claim("fermi: takes under 3 minutes", f"{seconds:.0f} s of CPU", seconds < 180)


def fermi_events(folder):
    """The central 5 by 3 degrees. The image holds 10 to 500 GeV, and the list goes on to 2 TeV."""
    cut = {name: folder / f"central-{name}.fits" for name in ("counts", "exposure", "background")}
    for name, path in cut.items():
        pixels, header = fits.getdata(FERMI(name), header=True)
        header.update(CRPIX1=header["CRPIX1"] - 150, CRPIX2=header["CRPIX2"] - 70)
        fits.writeto(path, pixels[70:130, 150:250], header, overwrite=True)
    counts, maps = cut.pop("counts"), FERMI_MAPS | cut
    in_band = fits.getdata(FERMI("events"))["ENERGY"] < 500e3
    problems = {
        "fermi-image": pml.read(counts, **maps),
        "fermi-events": pml.read(FERMI("events"), events=True, mask=in_band, **maps),
    }
    image, events = (timed_fit(problem, folder / name)[0] for name, problem in problems.items())
    shift = (events["field/log_mean"] - image["field/log_mean"]) / image["field/log_sd"]
    rms = np.sqrt(np.mean(shift.data**2))
    listed, binned = (result["observed_data/data"].data.sum() for result in (events, image))
    measured = f"{rms:.2f} sd rms, from {listed:,.0f} and {binned:,.0f} photons"
    converged = image.converged + events.converged
    yield Claim("fermi's centre: converges", f"{converged} of 2", converged == 2)
    yield Claim("its event list gives the same map, to 0.25 sd", measured, rms < 0.25)


CASES = {"coal": coal, "bei": bei, "fermi": fermi, "fermi-events": fermi_events}


def main(argv=None):
    arguments = parse_choices(parser_for(__doc__, "halves"), argv, "case", CASES)
    if not (DATA / "counts").exists():
        print(f"Skipped, since there is no folder counts in {DATA}.")
        return []
    folder, names = (
        folder_for(arguments),
        arguments.chosen or (["bei"] if arguments.quick else CASES),
    )
    claims = [claim for name in names for claim in CASES[name](folder)]
    write_claims(folder / "claims.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(int(not all(claim.holds for claim in main())))
