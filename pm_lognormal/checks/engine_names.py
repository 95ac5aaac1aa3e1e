"""What a verdict and its picture call each engine."""

import xarray as xr

NAMES = {"filter": "the filter", "marginal": "marginal", "advi": "ADVI", "nuts": "NUTS"}


def names_of(result: xr.DataTree, reference: xr.DataTree) -> tuple[str, str]:
    ours, theirs = (NAMES[fit.attrs["method"]] for fit in (result, reference))
    return ours, "the reference" if theirs == ours else theirs
