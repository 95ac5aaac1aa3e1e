"""Real data through the command line, with its defaults, scored on data that the fit never saw.

    python validation/real_data.py [CASE ...] [-o DIR]

The files are looked for in PM_LOGNORMAL_DATA (default ../shared/data); docs/your-data.md says where
they come from. A case whose file is absent is skipped. The exit status is 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import healpy as hp
import numpy as np

import pm_lognormal as pml

DATA = Path(os.environ.get("PM_LOGNORMAL_DATA", Path(__file__).parents[2] / "shared" / "data"))


def fit(folder, *arguments):
    """Run the command as a user would, and check that it converged."""
    command = [sys.executable, "-m", "pm_lognormal", "fit", *arguments, "-o", folder, "--overwrite"]
    start = time.perf_counter()
    status = subprocess.run([str(word) for word in command], check=False).returncode
    if status not in (0, 3):
        raise SystemExit(f"The fit ended with status {status}.")
    return [(f"converged, in {time.perf_counter() - start:.0f} s", status == 0)]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def rainfall(training, folder):
    """SIC97: 100 gauges predict the other 367. Ordinary kriging has an RMSE of 55.7."""
    everything = training.with_name("sic_full.dat")
    checks = fit(folder, training, "--coords", "2,3", "--value", "4", "--predict", everything)
    seen, gauges = (np.loadtxt(f, delimiter=",", skiprows=6) for f in (training, everything))
    unseen = ~np.isin(gauges[:, 0], seen[:, 0])
    rain = gauges[unseen, 3]
    predicted = np.genfromtxt(folder / "predictions.csv", delimiter=",", names=True)[unseen]
    error = rms(predicted["mean"] - rain)
    inside = np.mean((predicted["lower"] <= rain) & (rain <= predicted["upper"]))
    return [
        *checks,
        (f"RMSE {error:.1f} on {rain.size} unseen gauges (at most 60)", error <= 60),
        (f"{inside:.1%} inside the 95% interval (90% to 98%)", 0.90 <= inside <= 0.98),
    ]


def haslam(path, folder):
    """The 408 MHz sky, with noise of sd 2 added and a random 30% of the pixels hidden."""
    sky = hp.read_map(path, dtype=float)
    rng = np.random.default_rng(0)
    hidden = rng.random(sky.size) < 0.3
    data = np.where(hidden, np.nan, sky + rng.normal(0, 2, sky.size))
    folder.mkdir(parents=True, exist_ok=True)
    hp.write_map(folder / "data.fits", data, dtype=float, overwrite=True)
    checks = fit(folder, folder / "data.fits", "--noise", "2")

    field = pml.load(folder / "result.nc")["field"]
    error = (field["log_mean"].values - np.log(sky))[hidden]
    inside = np.mean(np.abs(error) <= 1.96 * field["log_sd"].values[hidden])
    around = hp.get_all_neighbours(hp.get_nside(sky), np.flatnonzero(hidden))
    neighbours = np.ma.masked_invalid(np.where(around >= 0, data[around], np.nan)).mean(axis=0)
    simple = rms(np.log(neighbours.filled(np.nanmean(data)) / sky[hidden]))
    ratio = rms(error) / simple
    return [
        *checks,
        (f"error in the log {rms(error):.4f}, {ratio:.2f} of the neighbours' (1.1)", ratio <= 1.1),
        (f"{inside:.1%} inside the 95% interval (at least 88%)", inside >= 0.88),
    ]


def light_curve(path, folder):
    """M87 above 0.35 TeV: tiny values, many of them negative, with long gaps."""
    return fit(folder, path, "--coords", "time", "--value", "flux", "--noise", "flux_err")


def galactic_centre(path, folder):
    """An MSX image whose sources outshine the background a thousandfold."""
    return fit(folder, path)


def wmap(path, folder):
    """The masked W-band map, as a Gaussian field."""
    return fit(folder, path, "--link", "identity")


CASES = {
    "rainfall": (rainfall, "points/sic_obs.dat"),
    "haslam": (haslam, "sky/haslam408_32.fits"),
    "m87": (light_curve, "series/tev-000058-lc.ecsv"),
    "msx": (galactic_centre, "images/gc_msx_e.fits"),
    "wmap": (wmap, "sky/wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("-o", "--output", type=Path, default=Path("validation/output/real-data"))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    lines = []
    for name in arguments.cases or CASES:
        case, file = CASES[name]
        if not (DATA / file).exists():
            lines.append(f"skipped {name:9} {file} is not in {DATA}; set PM_LOGNORMAL_DATA")
            continue
        for text, met in case(DATA / file, arguments.output / name):
            lines.append(f"{'ok' if met else 'MISSED':7} {name:9} {text}")
    print("", *lines, sep="\n")
    return int(any(line.startswith("MISSED") for line in lines))


if __name__ == "__main__":
    sys.exit(main())
