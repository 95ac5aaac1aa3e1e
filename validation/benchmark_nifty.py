"""Race NIFTy.re on the same data and cores, whole process against whole process.

It needs the `nifty` extra, in this environment or in the one that --python names.
"""

import argparse
import json
import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter
from processes import HERE, run

# The best that were tried: docs/benchmarks.md lists the others.
MGVI = {"double": True, "jit": True, "geovi": False, "delta": 1e-4, "pairs": 2}
MGVI |= {"least_cg": None, "cg": 200, "newton": 15, "iterations": 10}
PEERS = {
    "NIFTy MGVI": MGVI,
    # Its own rule ends the solves before a gap has converged.
    "NIFTy MGVI, long solves": {**MGVI, "least_cg": 200, "cg": 300, "newton": 3, "iterations": 7},
    "NIFTy geoVI": {**MGVI, "geovi": True},
}
OURS = {"pm-lognormal": {}, "pm-lognormal, 8 probes": {"probes": 8}}
CASES = ["rough-128", "rough-256", "sky-64", "beam-128", "gridded-128-10000", "counts-128"]
CLOSE = 1.01  # the peer has arrived once it is this near its final error


def race(case: str, python: str, coverage: bool) -> dict[str, list[dict]]:
    lines = {name: run("timed_fit.py", case, options) for name, options in OURS.items()}
    for name, settings in PEERS.items():
        found = run("nifty_peer.py", case, {**settings, "coverage": coverage}, python)
        lines[name] = [line for line in found if "error" in line]
        lines[name][-1]["coverage"] = found[-1].get("coverage", float("nan"))
    return lines


def report(case: str, lines: dict[str, list[dict]]) -> None:
    for name, steps in lines.items():
        last = steps[-1]
        text = f"{case}, {name}: error {last['error']:.4f}, {last['seconds']:.1f} s"
        text += f", {last['memory'] / 1e9:.2f} GB, coverage {last['coverage']:.3f}"
        if name in PEERS:
            arrival = next(step for step in steps if step["error"] <= CLOSE * last["error"])
            text += f"; within 1% at {arrival['seconds']:.1f} s"
            text += f" ({arrival['seconds'] - arrival['compiling']:.1f} s without compilation)"
        print(text, flush=True)
    steps = [step for name in PEERS for step in lines[name]]
    best = min(lines[name][-1]["error"] for name in PEERS)
    for name in OURS:
        ours = lines[name][0]
        goal = CLOSE * max(best, ours["error"])  # an error that both sides reach
        first = min(step["seconds"] for step in steps if step["error"] <= goal)
        print(
            f"{case}, {name}: at an error of {goal:.3f}, {first / ours['seconds']:.1f} times sooner"
            f" than any peer; its own error is {ours['error'] / best:.3f} of the best one's"
        )


def draw(results: dict[str, dict[str, list[dict]]], path: Path) -> None:
    figure = Figure(figsize=(4.2 * len(results), 3.8), layout="constrained")
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, (case, lines) in zip(panels, results.items(), strict=True):
        for name, steps in lines.items():
            points = [(step["seconds"], step["error"]) for step in steps]
            style = "*" if name in OURS else ".-"
            axes.plot(*zip(*points, strict=True), style, markersize=10, label=name)
        least = min(step["error"] for steps in lines.values() for step in steps)
        axes.set(title=case, xscale="log", xlabel="seconds since the process started")
        axes.set_ylim(0.9 * least, 1.8 * least)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    panels[0].set_ylabel("rms error of the log field")
    panels[0].legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--no-coverage", action="store_true", help="skip the peer's extra draws")
    parser.add_argument("--reuse", action="store_true", help="keep cases already in the output")
    parser.add_argument("--output", type=Path, default=HERE / "output")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    results = {}
    for case in options.cases:
        record = options.output / f"nifty-{case.replace(':', '-')}.json"
        if not (options.reuse and record.exists()):
            record.write_text(json.dumps(race(case, options.python, not options.no_coverage)))
        results[case] = json.loads(record.read_text())
        report(case, results[case])
    draw(results, options.output / "nifty.png")


if __name__ == "__main__":
    main()
