"""What makes a result readable without the manual: a long name and a unit for each variable."""

import xarray as xr

from ..provenance import Provenance
from ..spaces.grid import Grid
from .own_terms import space_of

INPUT_GRID = "input_grid"  # the group that holds the coordinates of a NetCDF file or a raster

# By group and name, or by name alone: the long name, and which kind of unit it has.
_VARIABLES = {
    "field/mean": ("posterior mean of {field}", "field"),
    "field/sd": ("posterior standard deviation of {field}", "field"),
    "median": ("posterior median of {field}", "field"),
    "quantiles": ("posterior quantiles of {field}", "field"),
    "log_mean": ("posterior mean of {s}", "s"),
    "log_sd": ("posterior standard deviation of {s}", "s"),
    "log_quantiles": ("posterior quantiles of {s}", "s"),
    "log_field": ("{s}", "s"),
    "probability": ("probability below the quantile", "none"),
    "k": ("wave number, or multipole on the sphere", "k"),
    "other_k": ("wave number, or multipole on the sphere", "k"),
    "modes": ("number of modes in the band", "none"),
    "power": ("power spectrum of {s}", "power"),
    "log_power": ("natural logarithm of the power", "none"),
    "log_power_sd": ("standard deviation of the logarithm of the power", "none"),
    "log_power_cov": ("covariance of the logarithm of the power", "none"),
    "log_power_quantiles": ("posterior quantiles of the logarithm of the power", "none"),
    "noise/quantiles": ("posterior quantiles of the likelihood's own parameter", "noise"),
    "collapsed": ("1 where the band's power has fallen to nothing", "none"),
    "observed_data/data": ("observed data", "data"),
    "posterior_predictive/data": ("replica of the data", "data"),
    "log_likelihood/data": ("log likelihood of each datum", "none"),
    "index": ("place of the datum in the flattened input", "none"),
    "fitted": ("expected value of the datum", "data"),
    "noise_sd": ("standard deviation of the noise", "noise"),
    "noise_scale": ("scale of the noise", "noise"),
    "noise_dispersion": ("dispersion of the counts", "none"),
    "exposure": ("expected counts for each unit of the field", "unknown"),
    "background": ("expected counts without the field", "data"),
    "censored": ("-1 for an upper limit, +1 for a lower one", "none"),
    "points": ("place of the datum on the map", "place"),
    "line_start": ("start of the line of sight", "place"),
    "line_end": ("end of the line of sight", "place"),
    "uv": ("spatial frequency of the visibility", "k"),
    "held_out/mean": ("mean of the datum, given all the others", "data"),
    "held_out/lower": ("2.5% quantile of the datum, given all the others", "data"),
    "held_out/upper": ("97.5% quantile of the datum, given all the others", "data"),
    "held_out/log_mean": ("mean of the Gaussian behind the held-out prediction", "cavity"),
    "held_out/log_sd": ("sd of the Gaussian behind the held-out prediction", "cavity"),
    "scatter": ("the likelihood's own parameter in the held-out prediction", "noise"),
    "replica_given_others/data": ("replica of the datum, given the noise of the others", "data"),
    "pit": ("probability of a lesser datum, given all the others", "none"),
    "log_density": ("log density of the datum, given all the others", "none"),
    "coefficients": ("coefficient of the covariate", "unknown"),
    "coefficients/mean": ("posterior mean of the coefficient", "unknown"),
    "coefficients/sd": ("posterior standard deviation of the coefficient", "unknown"),
    "centre": ("mean of the covariate at the data", "unknown"),
    "unit": ("unit of the coefficient", "unknown"),
    "map": ("map of the covariate", "unknown"),
    "covariance": ("posterior covariance of the coefficients", "unknown"),
    "covariance_with_field": ("posterior covariance of the coefficient with {s}", "unknown"),
    "kriging/weight": ("weight of the Gaussian in the posterior", "none"),
    "band_variance": ("variance that the band adds to {s}", "unknown"),
    "curvature": ("precision that the datum adds at its place", "unknown"),
    "source": ("that precision times the value that the datum suggests", "unknown"),
    "undoing": ("matrix that undoes the stretch", "none"),
    "root": ("root of a further covariance at the places", "s"),
    "covariate_scale": ("factor that standardises the covariate", "unknown"),
    "kriging/covariates": ("standardised covariate at the datum", "unknown"),
    "diverging": ("whether the trajectory diverged", "none"),
    "energy": ("Hamiltonian energy", "none"),
    "lp": ("log posterior density", "none"),
    "n_steps": ("number of leapfrog steps", "none"),
    "step_size": ("leapfrog step size", "none"),
    "tree_depth": ("depth of the trajectory's tree", "none"),
}


def describe(result: xr.DataTree, provenance: Provenance) -> xr.DataTree:
    """In place. A unit that the input did not state is left out, and 1 means that there is none."""
    units, field = _units(result), provenance.name or "the field"
    scaled = f"ln({field} / ({units['field']}))" if units["field"] else f"ln({field})"
    words = {"field": field, "s": scaled if result.attrs["link"] == "exp" else field}
    for group, node in result.children.items():
        for name, x in node.variables.items():
            entry = _VARIABLES.get(f"{group}/{name}") or _VARIABLES.get(str(name))
            # A coordinate of the input's may have one of our names.
            if entry and (name in node.data_vars or name not in provenance.frame.names):
                stated = {"units": units[entry[1]]} if units[entry[1]] else {}
                x.attrs = {"long_name": entry[0].format(**words), **stated, **x.attrs}
    if provenance.input_grid is not None:
        result[INPUT_GRID] = xr.DataTree(provenance.input_grid.copy())
    return result


def _units(result: xr.DataTree) -> dict[str, str]:
    space, attrs = space_of(result), result.attrs
    if isinstance(space, Grid):
        place, k = space.unit, space.unit and f"1/{space.unit}"
        volume = f"{place}^{space.ndim}" if place and space.ndim > 1 else place
    else:
        place, k, volume = "deg", "1", "sr"
    is_linear, unit = attrs["link"] != "exp", attrs["unit"]
    is_counted = attrs["likelihood"] in ("poisson", "negative-binomial")
    is_relative = is_counted or attrs["likelihood"] == "lognormal"
    data = "count" if is_counted else attrs["data_unit"]
    held_out = result["held_out"].attrs if "held_out" in result.children else {}
    return {
        "field": unit,
        "s": unit if is_linear else "1",
        "data": data,
        "cavity": "1" if held_out.get("link") == "exp" else data,
        "noise": "1" if is_relative else data,
        "place": place,
        "k": k,
        "power": (unit and volume and f"({unit})^2 {volume}") if is_linear else volume,
        "none": "1",
        "unknown": "",
    }
