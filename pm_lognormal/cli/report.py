"""The summary that a command prints."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import typer
import xarray as xr

from ..result.coefficients import covariate_names
from ..result.intervals import interval, noise_name
from ..result.scatter import kind_of, stored_name
from .command import NOT_CONVERGED, in_flags, keywords_in_flags


def describe(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        typer.echo(typer.style(f"{label:<11}", bold=True) + keywords_in_flags(text))


def conclude(result: xr.DataTree, written: list[Path]) -> None:
    """Print how the fit went, and exit with the status that says so."""
    describe([*_noise(result), ("Fit", outcome(result)), *_held_out(result)])
    describe(_coefficients(result))
    if "stretch" in result.attrs:
        describe([("Stretch", result.attrs["stretch"])])
    if result.attrs["response"] == "beam" or "uv" in result["constant_data"]:
        describe([("Flux", _flux(result))])
    describe([("Wrote", listing(written))])
    if not result.attrs["converged"]:
        raise typer.Exit(NOT_CONVERGED)


def outcome(result: xr.DataTree) -> str:
    attrs = result.attrs
    state = "converged" if attrs["converged"] else "NOT converged"
    text = (
        f"{attrs['method']}, {state}; {attrs['measure_of_fit']} {attrs['reduced_chi_square']:.3g}"
    )
    if attrs["reduced_chi_square"] > 3 and not attrs["noise_inferred"]:
        text += ", far above 1"
    return text


def listing(written: list[Path]) -> str:
    return f"{', '.join(path.name for path in written)} in {written[0].parent}"


def _held_out(result: xr.DataTree) -> Iterator[tuple[str, str]]:
    if "held_out" not in result.children:
        return
    found, unit = result["held_out"].attrs, result["held_out/mean"].attrs.get("units", "")
    error = f"{found['rmse']:.3g} {unit}".rstrip()
    text = f"rms error {error}, {found['coverage']:.1%} inside the 95% interval"
    text += f", log score {found['log_score']:.4g} (each datum left out)"
    if found["doubt"]:
        text += f"; UNRELIABLE: {in_flags(found['doubt'])}; cross-validate measures it"
    elif kind_of(result).has_outliers and result.attrs["solver"] == "matrix-free":
        text += "; with outliers this error may be a few percent low"
    yield "Held out", text


def _flux(result: xr.DataTree) -> str:
    mean, sd, unit = (result.attrs[f"total_flux{end}"] for end in ("", "_sd", "_unit"))
    return f"{f'{mean:.4g} +/- {sd:.2g} {unit}'.rstrip()} in the whole map"


def _noise(result: xr.DataTree) -> Iterator[tuple[str, str]]:
    kind = kind_of(result)
    if not kind.parameter:
        return
    values = result["constant_data"][stored_name(kind)].data
    low, high = values.min(), values.max()
    level = f"{kind.parameter} {low:.3g}" + f" to {high:.3g}" * bool(low < high)
    level += " in the logarithm" * (kind.name == "lognormal")
    flag = "--dispersion" if kind.is_discrete else "--noise"
    how = f"inferred ({flag} sets it)" if result.attrs["noise_inferred"] else "fixed"
    if noise_name(result):
        how += "; 95% interval {:.3g} to {:.3g}".format(*np.exp(interval(result, "noise")))
    yield "Noise", f"{level}, {how}"


def _coefficients(result: xr.DataTree) -> Iterator[tuple[str, str]]:
    subject = "the log of the field" if result.attrs["link"] == "exp" else "the field"
    for name in covariate_names(result):
        found = result["coefficients"].to_dataset().sel(covariate=name)
        size, unit = f"{found['mean']:.4g} +/- {found['sd']:.2g}", found["unit"].item()
        unit = unit if "per " in unit else f"{unit} per unit".strip()
        yield "Slope", f"{name}: {size} {unit}, in {subject}"
