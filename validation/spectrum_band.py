"""Does the default's 95% band hold the true spectrum of a noisy image, and at what cost?

python validation/spectrum_band.py [--seeds 30]

The rough field, at noise 2 and with an inferred noise of 1. The fine bands are the finer half.
Times are CPU seconds.
"""

import time
import warnings

import numpy as np
from claims import Claim, folder_for, parser_for, with_error, write_claims, write_table

import pm_lognormal as pml

NOISES = {"2, given": (2.0, True), "1, inferred": (1.0, False)}
COVERED, SLOWER = (0.91, 0.99), 3.0


def band_of(result):
    spectrum = result["spectrum"]
    if "log_power_quantiles" in spectrum:
        return spectrum["log_power_quantiles"].data[[0, -1]]
    return spectrum["log_power"].data + np.outer([-1.96, 1.96], spectrum["log_power_sd"])


def run(size, noise, given, seed):
    """For the filter and then the default: coverage, bias of log P, time, and convergence."""
    made = pml.simulate("rough", size=size, noise=noise, seed=seed)
    problem = made.problem if given else pml.Problem(made.space, made.data)
    rows = []
    for method in ("filter", "auto"):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            result = pml.fit(problem, method, seed=seed)
        seconds, spectrum = time.process_time() - start, result["spectrum"]
        fine = slice(spectrum.sizes["k"] // 2, None)
        truth = np.log(made.spectrum(spectrum["k"].data[fine]))
        low, high = band_of(result)[:, fine]
        bias = np.mean(spectrum["log_power"].data[fine] - truth)
        rows.append((np.mean((low < truth) & (truth < high)), bias, seconds, result.converged))
    return rows


def main(argv=None):
    parser = parser_for(__doc__, "spectrum_band")
    parser.add_argument("--seeds", type=int, help="how many; by default 30, or 2 with --quick")
    arguments = parser.parse_args(argv)
    folder, seeds = folder_for(arguments), arguments.seeds or (2 if arguments.quick else 30)
    rows, claims = [], []
    for size in (32,) if arguments.quick else (128, 256):
        for name, (noise, given) in NOISES.items():
            runs = np.array([run(size, noise, given, seed) for seed in range(seeds)])
            case = f"{size}², noise {name}"
            for method, (covered, bias, seconds, converged) in zip(
                ("filter", "default"), runs.transpose(1, 2, 0), strict=True
            ):
                figures = with_error(covered), with_error(bias), f"{seconds.mean():.1f}"
                rows.append((case, method, *figures, f"{converged.sum():.0f} of {seeds}"))
            covered, slower = runs[:, 1, 0].mean(), runs[:, 1, 2].sum() / runs[:, 0, 2].sum()
            holds = COVERED[0] <= covered <= COVERED[1]
            claims += [
                Claim(f"{case}: covers {COVERED[0]} to {COVERED[1]}", f"{covered:.3f}", holds),
                Claim(
                    f"{case}: at most {SLOWER:g} times the filter's time",
                    f"{slower:.2f}",
                    slower <= SLOWER,
                ),
            ]
    header = "case", "method", "fine bands covered", "bias of log P", "CPU s", "converged"
    write_table(folder / "band.md", header, rows)
    write_claims(folder / "claims.md", claims)
    return claims


if __name__ == "__main__":
    main()
