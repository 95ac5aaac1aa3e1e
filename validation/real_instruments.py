"""Real interferometers and sight lines, each by one command.

    python validation/real_instruments.py [m87] [3c279] [dust] [-o DIR]

The files are looked for in PM_LOGNORMAL_DATA (default ../shared/data); docs/your-data.md says where
they come from. A case whose file is absent is skipped. The exit status is 1 if a target is missed.
"""

import subprocess
import sys
import time

import numpy as np
import pandas as pd
from astropy.io import fits
from astropy.wcs import WCS
from claims import Claim, folder_for, parse_choices, parser_for, write_claims
from real_data import DATA, rms
from scipy import ndimage, optimize

import pm_lognormal as pml

ANGLES = np.radians(np.arange(0, 360, 5))[:, None]  # from north through east
RADII = np.arange(5, 50, 0.1)  # microarcseconds


def fit(folder, minutes, *arguments):
    command = [sys.executable, "-m", "pm_lognormal", "fit", *arguments, "-o", folder, "--overwrite"]
    start = time.perf_counter()
    status = subprocess.run([str(word) for word in command], check=False).returncode
    seconds = time.perf_counter() - start
    if status not in (0, 3):
        raise SystemExit(f"The fit ended with status {status}.")
    text = f"{folder.name} converges in {minutes} minutes"
    return Claim(
        text, f"exit status {status} after {seconds:.0f} s", not status and seconds < 60 * minutes
    )


def ring(path):
    """The diameter in microarcseconds, and the position angle of the light, from a FITS image.

    The centre is the place from which the brightest points along all rays are most equally far.
    """
    image, header = fits.getdata(path, header=True)
    wcs = WCS(header).wcs
    steps, reference = wcs.cdelt * 3.6e9, wcs.crpix - 1

    def rays(centre):
        east, north = centre[0] + RADII * np.sin(ANGLES), centre[1] + RADII * np.cos(ANGLES)
        pixels = [reference[1] + north / steps[1], reference[0] + east / steps[0]]
        values = ndimage.map_coordinates(image, pixels)
        return RADII[values.argmax(axis=1)], values.max(axis=1)

    def unevenness(centre):
        radii = rays(centre)[0]
        return radii.std() / radii.mean()

    radii, peaks = rays(optimize.brute(unevenness, [(-12, 12)] * 2, Ns=17))
    return 2 * radii.mean(), np.angle(peaks @ np.exp(1j * ANGLES[:, 0]), deg=True) % 360


def m87(path, folder):
    """Its shortest baselines scatter more than their weights say, hence the systematic share."""
    yield fit(folder, 2, path, "--pixels", 64, "--systematic", 0.02)
    diameter, angle = ring(folder / "field.fits")
    yield Claim("a ring of 39 to 45 µas", f"{diameter:.1f} µas", 39 <= diameter <= 45)
    yield Claim("brightest in the south", f"at {angle:.0f}° from north", abs(angle - 180) < 45)


def quasar(path, folder):
    yield fit(folder, 5, path, "--pixels", 128)
    result = pml.load(folder / "result.nc")
    chi_square, flux = result.reduced_chi_square, result.total_flux
    yield Claim("a reduced chi-square under 1.5", f"{chi_square:.2f}", chi_square < 1.5)
    measured = f"{flux:.2f} ± {result.total_flux_sd:.2f} Jy"
    yield Claim("a flux within 10% of 22 Jy", measured, abs(flux / 22 - 1) < 0.1)


def disc(clusters, density, height, middle):
    """The extinction through a smooth layer of dust: a law in distance and latitude alone."""
    distance, sine = clusters["dist50"].values, np.sin(np.radians(clusters["GLAT"].values))
    z = np.linspace(0, 1, 50)[:, None] * distance * sine
    return distance * density * np.exp(-np.abs((z - middle) / height)).mean(axis=0)


def dust(path, folder):
    clusters = pd.read_csv(path).query("dist50 <= 1000")
    unseen = clusters.sample(frac=0.2, random_state=0)
    seen = clusters.drop(unseen.index)
    folder.mkdir(parents=True, exist_ok=True)
    seen.to_csv(folder / "seen.csv", index=False)
    unseen.to_csv(folder / "unseen.csv", index=False)
    # Clusters sit in clouds smaller than a pixel, so they scatter in proportion to their
    # extinction, and by more than its stated error.
    columns = ["--distance", "dist50", "--value", "AV50", "--likelihood", "lognormal"]
    yield fit(folder, 5, folder / "seen.csv", *columns, "--predict", folder / "unseen.csv")

    predicted, truth = pd.read_csv(folder / "predictions.csv"), unseen["AV50"].values
    law = optimize.least_squares(
        lambda x: disc(seen, *x) - seen["AV50"], [1e-3, 100, 0], x_scale="jac"
    ).x
    ours, theirs = rms(predicted["mean"].values - truth), rms(disc(unseen, *law) - truth)
    measured = f"{ours:.3f} against {theirs:.3f} mag, on {truth.size} clusters"
    yield Claim("a lower held-out error than a smooth layer's", measured, ours < theirs)
    inside = np.mean((predicted["lower"] <= truth) & (truth <= predicted["upper"]))
    yield Claim("at least 88% inside the 95% interval", f"{inside:.1%}", inside >= 0.88)


CASES = {
    "m87": (m87, "visibilities/m87_2017_101_lo_selfcal.uvfits"),
    "3c279": (quasar, "visibilities/3C279APR13.UVP"),
    "dust": (dust, "tomography/hunt2023_clusters.csv"),
}


def main(argv=None):
    arguments = parse_choices(parser_for(__doc__, "real-instruments"), argv, "case", CASES)
    folder, claims = folder_for(arguments), []
    for name in arguments.chosen or (["m87"] if arguments.quick else CASES):
        case, file = CASES[name]
        if (DATA / file).exists():
            claims += case(DATA / file, folder / name)
        else:
            print(f"Skipped {name}: {file} is not in {DATA}; set PM_LOGNORMAL_DATA.")
    write_claims(folder / "claims.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(not all(claim.holds for claim in main()))
