"""The files that every fit leaves, and the summary that it prints."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import typer
import xarray as xr

from ..atomic import atomic_path
from ..io.csv_out import write_csv
from ..plots.summary import plot
from ..result.files import save
from .command import NOT_CONVERGED


def describe(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        typer.echo(typer.style(f"{label:<11}", bold=True) + text)


def write_figure(figure: Any, path: Path) -> Path:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130)
    return path


def write_result(result: xr.DataTree, folder: Path, truth: Any = None) -> list[Path]:
    """Write the result, its spectrum and its picture, the most valuable first."""
    save(result, folder / "result.nc")
    names = ("k", "modes", "power", "log_power", "log_power_sd")
    write_csv(folder / "spectrum.csv", [(n, result["spectrum"][n].data) for n in names])
    picture = write_figure(plot(result, truth), folder / "summary.png")
    return [folder / "result.nc", folder / "spectrum.csv", picture]


def conclude(result: xr.DataTree, written: list[Path]) -> None:
    """Print how the fit went, and exit with the status that says so."""
    describe([("Noise", _noise(result)), ("Fit", outcome(result)), ("Wrote", listing(written))])
    if not result.attrs["converged"]:
        raise typer.Exit(NOT_CONVERGED)


def outcome(result: xr.DataTree) -> str:
    attrs = result.attrs
    state = "converged" if attrs["converged"] else "NOT converged"
    text = f"{attrs['method']}, {state}; reduced chi-square {attrs['reduced_chi_square']:.3g}"
    if attrs["reduced_chi_square"] > 3 and not attrs["noise_inferred"]:
        text += ", far above 1: check the noise level and the link"
    return text


def listing(written: list[Path]) -> str:
    return f"{', '.join(path.name for path in written)} in {written[0].parent}"


def _noise(result: xr.DataTree) -> str:
    sd = result["constant_data/noise_sd"].data
    level = f"{sd.min():.3g}" if sd.min() == sd.max() else f"{sd.min():.3g} to {sd.max():.3g}"
    if not result.attrs["noise_inferred"]:
        return f"sd {level}, fixed"
    return f"sd {level}, inferred (--noise sets it)"
