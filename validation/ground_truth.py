"""`pm-lognormal validate` on real files: does NUTS converge, and does the default agree with it?

    python validation/ground_truth.py [FILE ...] [--seeds N] [--cold] [--quick] [-o DIR]

Each run is the real command with its default settings, in a fresh process. Its row is kept in
DIR/FILE-SEED/row.json, and a later call goes on from those: delete the folder to start again.
The files are looked for in PM_LOGNORMAL_DATA (default ../shared/data). The exit status is 1 if a
claim fails.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import pandas as pd
from claims import Claim, folder_for, parse_choices, parser_for, write_claims, write_table
from fold_cases import DATA
from ground_truth_cases import NAMES, file_and_keywords

import pm_lognormal as pml

QUICK = ["--draws=20", "--tune=20", "--chains=2"]
FEW_POINTS = 200
# The table's columns, and how each is written.
FIGURES = {
    "wall s": "{:.0f}",
    "R-hat": "{:.3f}",
    "least ESS": "{:,.0f}",
    "divergences": "{:.0f}",
    "sd ratio": "{:.2f}",
    "spectrum inside": "{:.2f}",
    "noise inside": "{:.2f}",
    "default's s": "{:.1f}",
}


def validate(file, keywords, flags, folder, cold):
    """The exit status and the wall time. What the command says goes to log.txt."""
    line = [sys.executable, "-m", "pm_lognormal", "validate", file, "-o", folder, "--overwrite"]
    line += [f"--{name.replace('_', '-')}={value}" for name, value in keywords.items()]
    with tempfile.TemporaryDirectory() as cache, open(folder / "log.txt", "w") as log:
        empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        env, start = os.environ | (empty if cold else {}), time.perf_counter()
        done = subprocess.run([*line, *flags], stdout=log, stderr=log, env=env)
        return done.returncode, time.perf_counter() - start


def default_time(problem, seed):
    """Of a second fit, so that it pays for no imports."""
    for _ in range(2):
        start = time.perf_counter()
        pml.fit(problem, seed=seed, progress=False)
    return time.perf_counter() - start


def measured(name, seed, file, keywords, folder, arguments):
    flags = [f"--seed={seed}", *QUICK * arguments.quick]
    status, seconds = validate(file, keywords, flags, folder, arguments.cold)
    row = {"file": name, "seed": seed, "converged": status == 0, "wall s": seconds}
    if status not in (0, 3):
        return row | {"failure": f"exit status {status}: see {folder / 'log.txt'}"}
    method = "marginal" if (folder / "marginal.nc").exists() else "filter"
    default, nuts = (pml.load(folder / f"{x}.nc") for x in (method, "nuts"))
    table, problem = pml.compare(default, nuts).table, pml.read(file, **keywords)
    shares = table.loc["mean coverage of 95%"]
    return row | {
        "R-hat": float(nuts.attrs["max_rhat"]),
        "least ESS": float(nuts.attrs["min_ess"]),
        "divergences": int(nuts.attrs["divergences"]),
        "default": method,
        "sd ratio": table["field"]["median sd ratio"],
        "spectrum inside": shares.get("spectrum"),
        "noise inside": shares.get("noise"),
        "default's s": default_time(problem, seed),
        "warnings": default.attrs["warnings"].splitlines(),
        "whole": "part" not in nuts.attrs,
        "few points": isinstance(problem.response, pml.Points) and problem.data.size <= FEW_POINTS,
    }


def rows_of(name, folder, arguments):
    try:
        file, keywords = file_and_keywords(name, folder)
        os.stat(file)
    except FileNotFoundError:
        print(f"{name}: skipped, since its data are not in {DATA}")
        return
    for seed in range(1 if arguments.quick else arguments.seeds):
        saved = folder / f"{name}-{seed}" / "row.json"
        saved.parent.mkdir(exist_ok=True)
        if saved.exists():
            row = json.loads(saved.read_text("utf-8"))
        else:
            row = measured(name, seed, file, keywords, saved.parent, arguments)
            if "failure" not in row:
                saved.write_text(json.dumps(row), "utf-8")
        shown = {x: FIGURES[x].format(row[x]) for x in FIGURES if row.get(x) is not None}
        print("; ".join(f"{x}: {value}" for x, value in (row | shown).items()), flush=True)
        yield row


def span(runs, column):
    """Over the seeds."""
    values = runs[column].dropna()
    ends = [FIGURES[column].format(x) for x in (values.min(), values.max())] if len(values) else []
    return " to ".join(dict.fromkeys(ends))


def line_of(name, runs):
    # A warning's first clause names it.
    said = (text.split(":")[0].rstrip(".") for texts in runs["warnings"].dropna() for text in texts)
    return (
        name,
        f"{runs['converged'].sum()} of {len(runs)}",
        ", ".join(runs["default"].dropna().unique()),
        *(span(runs, column) for column in FIGURES),
        "; ".join(dict.fromkeys(said)),
    )


def claims_of(name, runs):
    def within(text, column, low, high):
        holds = bool(runs[column].between(low, high).all())
        return Claim(f"{name}: {text}", span(runs, column), holds)

    yield Claim(
        f"{name}: every engine converges on the whole file within 180 s",
        f"{runs['converged'].sum()} of {len(runs)}, in {span(runs, 'wall s')} s",
        bool((runs["converged"] & runs["whole"].eq(True) & (runs["wall s"] <= 180)).all()),
    )
    yield within("the default's median sd is 0.9 to 1.15 of the sampler's", "sd ratio", 0.9, 1.15)
    for part in ("spectrum", "noise"):
        if runs[f"{part} inside"].notna().any():
            text = f"its 95% intervals hold 0.9 of the draws of the {part}"
            yield within(text, f"{part} inside", 0.9, 1)
    if runs["few points"].eq(True).any():
        yield within("the default takes at most 2 s", "default's s", 0, 2)


def main(argv=None):
    parser = parser_for(__doc__, "ground_truth")
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help="runs of each file")
    parser.add_argument("--cold", action="store_true", help="with no compiled code on disk")
    arguments = parse_choices(parser, argv, "file", NAMES)
    folder, names = folder_for(arguments), arguments.chosen or ["sic97"] * arguments.quick or NAMES
    warnings.simplefilter("ignore", pml.FitWarning)  # the table has them
    rows = [row for name in names for row in rows_of(name, folder, arguments)]
    if not rows:
        return []
    columns = ["file", "converged", "default", *FIGURES, "warnings", "whole", "few points"]
    files = list(pd.DataFrame(rows, columns=columns).groupby("file", sort=False))
    write_table(folder / "ground_truth.md", columns[:-2], [line_of(*file) for file in files])
    claims = [claim for file in files for claim in claims_of(*file)]
    write_claims(folder / "claims.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(int(not all(claim.holds for claim in main())))
