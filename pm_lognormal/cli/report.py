"""The summary that a command prints."""

from collections.abc import Iterable
from pathlib import Path

import typer
import xarray as xr

from .command import NOT_CONVERGED, keywords_in_flags


def describe(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        typer.echo(typer.style(f"{label:<11}", bold=True) + keywords_in_flags(text))


def conclude(result: xr.DataTree, written: list[Path]) -> None:
    """Print how the fit went, and exit with the status that says so."""
    describe([("Noise", _noise(result)), ("Fit", outcome(result))])
    if result.attrs["response"] == "beam" or "uv" in result["constant_data"]:
        describe([("Flux", _flux(result))])
    describe([("Wrote", listing(written))])
    if not result.attrs["converged"]:
        raise typer.Exit(NOT_CONVERGED)


def outcome(result: xr.DataTree) -> str:
    attrs = result.attrs
    state = "converged" if attrs["converged"] else "NOT converged"
    text = f"{attrs['method']}, {state}; reduced chi-square {attrs['reduced_chi_square']:.3g}"
    if attrs["reduced_chi_square"] > 3 and not attrs["noise_inferred"]:
        text += ", far above 1"
    return text


def listing(written: list[Path]) -> str:
    return f"{', '.join(path.name for path in written)} in {written[0].parent}"


def _flux(result: xr.DataTree) -> str:
    mean, sd, unit = (result.attrs[f"total_flux{end}"] for end in ("", "_sd", "_unit"))
    return f"{f'{mean:.4g} +/- {sd:.2g} {unit}'.rstrip()} in the whole map"


def _noise(result: xr.DataTree) -> str:
    sd = result["constant_data/noise_sd"].data
    level = f"{sd.min():.3g}" if sd.min() == sd.max() else f"{sd.min():.3g} to {sd.max():.3g}"
    if not result.attrs["noise_inferred"]:
        return f"sd {level}, fixed"
    return f"sd {level}, inferred (--noise sets it)"
