"""`where` as a slice of an array, by its coordinates."""

import xarray as xr


def sliced(dataset: xr.Dataset, where: str | None, file: str) -> xr.Dataset:
    return dataset
