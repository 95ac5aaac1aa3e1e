"""A result in the form that the installed ArviZ takes."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..arrays import Array
from ..errors import FitWarning
from ..held_out.predictive import Predictive
from ..likelihoods.links import link_named
from .build import check_result
from .scatter import likelihood_like

_GROUPS = (
    "posterior",
    "posterior_predictive",
    "log_likelihood",
    "sample_stats",
    "observed_data",
    "constant_data",
)
_LEAST_DRAWS, _ENOUGH_DRAWS, _MOST_ENTRIES = 32, 200, 2**25  # ArviZ needs 25 to fit a tail
_DITHER = 1e-6  # ArviZ takes weights that are all equal for a failure
_DIMS = ("chain", "draw", "datum")


def to_arviz(result: xr.DataTree) -> Any:
    """The groups that ArviZ knows: an InferenceData for ArviZ 0.x, a DataTree for ArviZ 1.

    If the result has the group `held_out`, the field is integrated out of `log_likelihood` and
    `posterior_predictive`: they are of each datum given all the others. So `az.loo`, `az.compare`
    and `az.loo_pit` need no importance weights, which a few Gaussian draws cannot supply.
    """
    import arviz

    check_result(result, "to_arviz")
    names = [name for name in _GROUPS if name in result.children]
    groups: dict[str, Any] = {name: result[name].to_dataset() for name in names}
    if "held_out" in result.children:
        groups |= _given_the_others(result)
    elif "replica_given_others" in result.children:  # the weights leave one datum out
        groups["posterior_predictive"] = result["replica_given_others"].to_dataset()
    if (doubt := _doubt(result)) and "log_likelihood" in groups:
        text = (
            f"ArviZ's leave-one-out scores are unreliable here, since {doubt}: use cross_validate."
        )
        groups["log_likelihood"] = _warning_when_read(groups["log_likelihood"], text)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=dict(result.attrs), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=result.attrs), **groups})


def _doubt(result: xr.DataTree) -> str:
    """Draws of a sampler have ArviZ's own diagnostic, Pareto's k."""
    if "held_out" in result.children:
        return str(result["held_out"].attrs["doubt"])
    approximate = result.attrs["method"] in ("filter", "marginal", "advi")
    return "they mostly measure the number of these approximate draws" * approximate


def _given_the_others(result: xr.DataTree) -> dict[str, xr.Dataset]:
    found, constants = result["held_out"], result["constant_data"]
    size, rng = found.sizes["datum"], np.random.default_rng(int(result.attrs["seed"]))
    count = result["posterior"].sizes["draw"]
    count = count if count >= _LEAST_DRAWS else _ENOUGH_DRAWS
    count = max(_LEAST_DRAWS, min(count, _MOST_ENTRIES // size))
    counts = [constants[name].data for name in ("exposure", "background") if name in constants]
    likelihood = likelihood_like(
        result, found["scatter"].data if "scatter" in found else 0, *counts
    )
    moments = found["log_mean"].data, found["log_sd"].data, np.ones(size)
    replicas = Predictive(likelihood, link_named(found.attrs["link"]), *moments).draw(count, rng)
    if "censored" in constants:
        data, side = result["observed_data/data"].data, constants["censored"].data
        lower = np.where(side < 0, data, result.attrs.get("floor", -np.inf))
        replicas = replicas.clip(lower, np.where(side > 0, data, np.inf))
    densities = found["log_density"].data + np.linspace(-_DITHER, _DITHER, count)[:, None]
    coords = {"chain": [0], "draw": np.arange(count), "datum": np.arange(size)}
    return {
        name: xr.Dataset({"data": (_DIMS, values[None])}, coords)
        for name, values in (("log_likelihood", densities), ("posterior_predictive", replicas))
    }


class _Watched(BackendArray):
    """A lazy array, so that only those of ArviZ's functions warn that use it."""

    def __init__(self, values: Array, text: str) -> None:
        self.values, self.text, self.shape, self.dtype = values, text, values.shape, values.dtype

    def __getitem__(self, key: Any) -> Any:
        warnings.warn(self.text, FitWarning, stacklevel=2)
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.values.__getitem__)


def _warning_when_read(group: xr.Dataset, text: str) -> xr.Dataset:
    values = group["data"]
    lazy = indexing.LazilyIndexedArray(_Watched(values.data, text))
    return group.assign(data=xr.Variable(values.dims, lazy, values.attrs))
