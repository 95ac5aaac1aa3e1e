"""pm-lognormal compare"""

from pathlib import Path
from typing import Annotated

import typer

import pm_lognormal as pml

from ..io.folder import claim_folder


def compare(
    result: Annotated[Path, typer.Argument(metavar="A.nc", help="The result to judge.")],
    reference: Annotated[
        Path, typer.Argument(metavar="B.nc", help="A fit of the same data, best by NUTS.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Draw comparison.png in this folder."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier picture there.")
    ] = False,
) -> None:
    """Set one result against another, and say whether its error bars hold."""
    comparison = pml.compare(pml.load(result), pml.load(reference))
    if output:
        claim_folder(output, ["comparison.png"], overwrite)
    typer.echo(comparison)
    if output:
        from ..io.writing import write_figure
        from . import report

        picture = write_figure(comparison.plot(), output / "comparison.png")
        report.describe([("Wrote", report.listing([picture]))])
