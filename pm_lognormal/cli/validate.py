"""pm-lognormal validate"""

from dataclasses import asdict

import typer

import pm_lognormal as pml

from ..atomic import atomic_path
from ..errors import InputError
from ..io.folder import claim_folder, remove_stale
from .command import NOT_CONVERGED, in_flags
from .options import DataFile, Model, Output, Reading, Sampling, Solving

_FILES = ("filter.nc", "marginal.nc", "advi.nc", "nuts.nc", "comparison.png", "verdict.txt")


def validate(
    data: DataFile,
    reading: Reading,
    model: Model,
    solving: Solving,
    sampling: Sampling,
    out: Output,
) -> None:
    """Fit a file by the filter, ADVI and NUTS, and say whether the filter's error bars hold."""
    from ..io.writing import write_figure
    from . import report
    from .posing import load, pose

    folder = out.output
    source = load(data, reading, model)
    claim_folder(folder, _FILES, out.overwrite, inputs=(data, *reading.files))
    problem = pose(source, model, out)

    # ADVI counts its steps in thousands, so the filter's limit on them is not passed on.
    settings = {
        "filter": asdict(solving),
        "advi": {"seed": solving.seed, "draws": solving.draws},
        "nuts": asdict(solving) | asdict(sampling),
    }
    judged, measurement = "filter", problem.measurement
    if not (measurement.has_gaussian_noise or measurement.is_local):  # which the filter refuses
        judged, settings = "marginal", {"marginal": settings["filter"], "nuts": settings["nuts"]}
    fits, written = {}, []
    for method, options in settings.items():
        try:
            fits[method] = pml.fit(problem, method, **options, progress=not out.quiet)
        except InputError as error:
            if method != "advi":
                raise
            report.describe(
                [("Skipped", f"ADVI, which the verdict does not need. {in_flags(error)}")]
            )
            continue
        written.append(folder / f"{method}.nc")
        pml.save(fits[method], written[-1])
        report.describe([("Fit", report.outcome(fits[method]))])

    comparison = pml.compare(fits[judged], fits["nuts"])
    checks = [pml.compare(fits["advi"], fits["filter"])] if "advi" in fits else []
    text = "\n\n".join(map(str, [*checks, comparison])) + "\n"
    with atomic_path(folder / "verdict.txt") as temporary:
        temporary.write_text(text, encoding="utf-8")
    written += [
        folder / "verdict.txt",
        write_figure(comparison.plot(), folder / "comparison.png"),
    ]
    remove_stale(folder, _FILES, written)
    typer.echo(f"\n{text}")
    report.describe([("Wrote", report.listing(written))])
    if not all(fit.attrs["converged"] for fit in fits.values()):
        raise typer.Exit(NOT_CONVERGED)
