"""A result of scattered places keeps what predicts the field anywhere, without its map."""

import numpy as np
import xarray as xr

from ..arrays import Array
from ..estimate import SiteMixture
from ..kriging.covariance import Places, Targets
from ..kriging.geometry import Geometry
from ..kriging.kernels import Kernels
from ..kriging.posterior import Posterior
from ..problem import Problem
from ..spaces.grid import Grid

GROUP = "kriging"


def kriging_group(problem: Problem, mixture: SiteMixture) -> xr.Dataset:
    geometry, per_datum = Geometry.of(problem), ("component", "datum")
    variables = {
        "weight": ("component", mixture.weights),
        "band_variance": (("component", "k"), geometry.variances(mixture.log_power)),
        "curvature": (per_datum, mixture.curvature),
        "source": (per_datum, mixture.source),
        "undoing": (("axis", "other_axis"), geometry.space.undoing()),
    }
    if mixture.root is not None:
        variables["root"] = (("other_datum", "datum"), mixture.root)
    if problem.covariates:
        variables["covariate_scale"] = ("covariate", problem.covariates.unit)
        variables["covariates"] = (("covariate", "datum"), problem.covariates.at_sites)
    return xr.Dataset(variables, {"k": geometry.space.k})


def kriged(
    result: xr.DataTree, grid: Grid, points: Array, covariates: Array | None
) -> tuple[Array, Array]:
    """The mean and sd of s. A place that lacks a covariate gets NaN."""
    group = {str(name): x.data for name, x in result[GROUP].variables.items()}
    kernels, at_data = Kernels(group["k"], grid.ndim), result["constant_data/points"].data

    def places(positions: Array, standardised: Array) -> Places:
        return Places(kernels, (positions - grid.centre) @ group["undoing"], standardised)

    wanted = np.zeros((0, len(points)))
    if covariates is not None:
        wanted = ((covariates - result["coefficients/centre"].data) * group["covariate_scale"]).T
    sites = places(at_data, group.get("covariates", np.zeros((0, len(at_data)))))
    targets, (mean, square) = Targets(places(points, wanted), sites), np.zeros((2, len(points)))
    parts = (group[name] for name in ("weight", "band_variance", "curvature", "source"))
    for weight, *gaussian in zip(*parts, strict=True):
        own, variance = Posterior(sites, *gaussian).moments(targets, group.get("root"))
        mean, square = mean + weight * own, square + weight * (variance + own**2)
    return result.attrs["offset"] + mean, np.sqrt(np.maximum(square - mean**2, 0))
