"""pm-lognormal validate"""

from typing import Annotated

import typer

import pm_lognormal as pml

from ..atomic import atomic_path
from ..io.folder import claim_folder, remove_stale
from .command import NOT_CONVERGED
from .options import DataFile, Model, Output, Reading, Sampling, Solving, option

_FILES = ("filter.nc", "marginal.nc", "advi.nc", "nuts.nc", "comparison.png", "verdict.txt")


def validate(
    data: DataFile,
    reading: Reading,
    model: Model,
    solving: Solving,
    sampling: Sampling,
    out: Output,
    whole: Annotated[
        bool,
        option("NUTS", None, "Check all of a large file, however long it takes.", "--whole"),
    ] = False,
) -> None:
    """Sample a file's posterior by NUTS, and say whether the default fit's error bars hold."""
    from ..checks.comparison_plot import draw_comparison
    from ..checks.part import Part, part_within_reach
    from ..io.writing import write_figure
    from . import report
    from .posing import load, pose
    from .stages import Stages

    folder = out.output
    source = load(data, reading, model)
    claim_folder(folder, _FILES, out.overwrite, inputs=(data, *reading.files))
    problem = pose(source, model, out)
    part = Part(problem, "") if whole else part_within_reach(problem)
    if part.description:
        report.describe(
            [("Part", f"{part.description} (--whole checks all, which may take hours)")]
        )

    stages = Stages(part, solving, sampling, out, patient=whole)
    default, fits = stages.run(), stages.fits
    comparison = pml.compare(default, fits["nuts"])
    checks = [str(pml.compare(fits["advi"], fits["filter"]))] if "advi" in fits else []
    text = "\n\n".join([*checks, f"The default fit: {comparison}"]) + "\n"
    with atomic_path(folder / "verdict.txt") as temporary:
        temporary.write_text(text, encoding="utf-8")
    picture = draw_comparison(comparison, fits.get("filter"))
    written = [folder / f"{method}.nc" for method in fits]
    written += [folder / "verdict.txt", write_figure(picture, folder / "comparison.png")]
    remove_stale(folder, _FILES, written)
    typer.echo(f"\n{text}")
    report.describe([("Wrote", report.listing(written))])
    if not all(fit.attrs["converged"] for fit in fits.values()):
        raise typer.Exit(NOT_CONVERGED)
