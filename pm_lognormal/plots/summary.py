"""One picture of a result: data, reconstruction, uncertainty and spectrum."""

import xarray as xr
from matplotlib.figure import Figure

from ..errors import InputError
from ..result.build import space_of
from ..simulation import Simulation
from ..spaces.grid import Grid
from .line import draw_line
from .maps import draw_maps
from .spectrum import draw_spectrum
from .style import TRUTH, Labels


def plot(result: xr.DataTree, truth: Simulation | None = None) -> Figure:
    """Draw a result, and beside it the `truth` that `simulate` returned, if there is one.

    A notebook shows the figure by itself. In a script, call its `savefig`.
    """
    shape = result["field/mean"].shape
    if truth is not None and truth.field.shape != shape:
        raise InputError(f"The truth has the shape {truth.field.shape}, but the result {shape}.")
    space = space_of(result)
    length_unit = space.unit if isinstance(space, Grid) else None
    labels = Labels.of(result, length_unit or "")
    if length_unit is not None and len(shape) == 1:
        figure, ax = draw_line(result, labels, truth)
    else:
        figure, ax = draw_maps(result, space, labels, truth)
    draw_spectrum(ax, result, length_unit, truth.spectrum if truth is not None else None)
    if not result.attrs["converged"]:
        figure.suptitle("Not converged", color=TRUTH, weight="bold")
    return figure
