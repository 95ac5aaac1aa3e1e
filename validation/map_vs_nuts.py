"""The filter's MAP spectrum and its Hessian band, against NUTS, on one data set of each case.

    python validation/map_vs_nuts.py [CASE ...] [--quick] [-o DIR]

Both use the default prior, since the paper's is improper and cannot be sampled.
"""

import math
import warnings

import numpy as np
from claims import folder_for, parser_for, write_table

import pm_lognormal as pml
from pm_lognormal.checks.comparison import interval
from pm_lognormal.checks.truths import paper_case
from pm_lognormal.plots.style import ESTIMATE, TRUTH, new_figure

CASES = {
    **dict.fromkeys(("gaussian", "bell", "triangle", "mild", "nonlinear", "noisy"), {}),
    "torus": {"bands": 17},
    "sphere": {},
}
QUICK = {"chains": 2, "tune": 100, "draws": 200}
FIGURES = ("rms shift (sd)", "median sd ratio", "mean coverage of 95%")


def draw(ax, name, truth, comparison):
    """The filter's band as an area, and that of NUTS as lines."""
    ours, nuts = comparison.result, comparison.reference
    k = ours["spectrum/k"].values[1:]
    band, sampled = (np.exp(interval(fit, "spectrum"))[:, 1:] for fit in (ours, nuts))
    ax.fill_between(k, *band, color=ESTIMATE, alpha=0.25, lw=0, label="Hessian, 95%")
    ax.loglog(k, ours["spectrum/power"][1:], color=ESTIMATE, label="MAP")
    ax.plot(k, nuts["spectrum/power"][1:], color="black", label="NUTS, mean of log P")
    ax.plot(k, sampled.T, color="black", ls=":", label=["NUTS, 95%", None])
    ax.autoscale_view()
    ax.autoscale(False)  # a true spectrum may fall by twenty decades
    ax.plot(k, truth.spectrum(k), color=TRUTH, ls="--", label="truth")
    title = name if nuts.attrs["converged"] else f"{name} (NUTS not converged)"
    ax.set(title=title, xlabel="k", ylabel="P(k)")


def main(words=None):
    parser = parser_for(__doc__, "map_vs_nuts")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    arguments = parser.parse_args(words)
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    cases, folder = (
        arguments.cases or (["mild"] if arguments.quick else CASES),
        folder_for(arguments),
    )
    shape = math.ceil(len(cases) / 4), min(4, len(cases))
    figure, rows, comparisons = new_figure(3.6 * shape[1] + 1, 3.3 * shape[0]), [], {}
    for index, name in enumerate(cases, 1):
        truth = paper_case(name, **CASES[name])
        with warnings.catch_warnings(action="ignore", category=pml.FitWarning):  # see the table
            nuts = pml.fit(truth.problem, "nuts", **(QUICK if arguments.quick else {}))
            comparisons[name] = comparison = pml.compare(pml.fit(truth.problem, "filter"), nuts)
        draw(figure.add_subplot(*shape, index), name, truth, comparison)
        table, attrs = comparison.table, nuts.attrs
        figures = [*table["spectrum"][list(FIGURES)], table["field"]["median sd ratio"]]
        state = "yes" if attrs["converged"] else "**no**"
        state += f" ({attrs['max_rhat']:.3f}, {attrs['min_ess']:.0f}, {attrs['divergences']})"
        rows.append((name, *(f"{x:.2f}" for x in figures), state))
    figure.axes[0].legend(frameon=False, fontsize=8, loc="lower left")
    figure.savefig(folder / "spectra.png")
    header = ("case", *FIGURES, "field: median sd ratio", "converged (R-hat, ESS, divergences)")
    write_table(folder / "spectra.md", header, rows)
    return comparisons


if __name__ == "__main__":
    main()
