"""A result in the form that the installed ArviZ takes."""

from typing import Any

import xarray as xr

from .build import check_result

_GROUPS = (
    "posterior",
    "posterior_predictive",
    "log_likelihood",
    "sample_stats",
    "observed_data",
    "constant_data",
)


def to_arviz(result: xr.DataTree) -> Any:
    """The groups that ArviZ knows: an InferenceData for ArviZ 0.x, a DataTree for ArviZ 1."""
    import arviz

    check_result(result, "to_arviz")
    names = [name for name in _GROUPS if name in result.children]
    groups: dict[str, Any] = {name: result[name].to_dataset() for name in names}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=dict(result.attrs), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=result.attrs), **groups})
