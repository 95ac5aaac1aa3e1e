"""NetCDF 3 and 4 through xarray. Only the variables and the slice that are asked for are loaded."""

import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from ...errors import InputError
from ...hdf5 import refuse_links
from ...resources import require_memory
from .. import limits
from ..text import is_gzipped, unzipped
from ..where import Condition
from . import cf
from .slices import Slice, find_name

# An index would load its coordinate at once, whatever length the header claims for it.
_UNTOUCHED: dict[str, Any] = dict.fromkeys(
    ("create_default_indexes", "mask_and_scale", "concat_characters")
    + ("decode_times", "decode_timedelta", "decode_coords"),
    False,
)


def read_netcdf(
    path: Path, kind: str, value: str | None, others: Sequence[str], where: Sequence[Condition]
) -> tuple[xr.Dataset, Slice]:
    with _opened(path, kind) as groups:
        group, name = _choose(groups, value, others, path.name)
        stored = cf.with_coordinates(_with_inherited(groups, group))
        asked = [*others, *(condition.name for condition in where)]
        found = {x: str(key) for x in asked if (key := find_name(list(stored.variables), x))}
        unread = [x for x in cf.field_names(stored) if x not in (name, *found.values())]
        stored = cf.subset(stored, [name, *found.values()])
        # An axis is read to slice along it, and a chunk is unpacked whole.
        chunks = (x.encoding.get("chunksizes") or () for x in stored.variables.values())
        limits.check_pixels(path, max(*stored.sizes.values(), *map(math.prod, chunks)))
        cut = Slice.of(stored, where, path.name)
        stored = stored.isel(cut.indices)
        limits.check_pixels(path, max(x.size for x in stored.variables.values()))
        require_memory(3 * stored.nbytes, f"Reading {path.name}", "take a slice with where=")
        dataset = cf.decoded(stored.load(), groups["/"].attrs)
    dataset = dataset.assign(
        {other: dataset[key] for other, key in found.items() if other != key and other in others}
    )
    dataset.attrs = {"format": "netcdf", "value": name, "unread": unread}
    return dataset, cut


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[dict[str, xr.Dataset]]:
    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.simplefilter("ignore", xr.SerializationWarning)
            warnings.filterwarnings("ignore", "Cannot close a netcdf_file")  # once it is let go
            zipped = is_gzipped(path) or path.suffix == ".gz"  # xarray goes by the name alone
            file: Any = io.BytesIO(unzipped(path)) if zipped else path
            if kind == "netcdf3":
                groups = {"/": xr.open_dataset(file, engine="scipy", **_UNTOUCHED)}
            else:
                refuse_links(file, path)
                groups = xr.open_groups(file, engine="h5netcdf", phony_dims="sort", **_UNTOUCHED)
            for group in groups.values():
                stack.enter_context(group)
            yield groups
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        if re.search("plugin|not registered", str(error)):
            raise InputError(
                f"{path.name} is compressed by a plug-in that HDF5 lacks here: "
                "convert it with nccopy -F none -d 1."
            ) from error
        raise InputError(f"{path.name} is a truncated or damaged NetCDF file.") from error


def _choose(
    groups: dict[str, xr.Dataset], value: str | None, others: Sequence[str], file: str
) -> tuple[str, str]:
    """The group and the name of the variable to fit."""
    fields = {
        str(PurePosixPath(group, name)).lstrip("/"): (group, name)
        for group, dataset in groups.items()
        for name in cf.field_names(dataset)
    }
    if value:
        key = value.lstrip("/")
        found = [full for full in fields if full == key] or [
            full for full, (_, name) in fields.items() if name.casefold() == key.casefold()
        ]
    else:
        free = {full: at for full, at in fields.items() if at[1] not in others}
        aside = {name for dataset in groups.values() for name in cf.ancillary_names(dataset)}
        found = [full for full, at in free.items() if at[1] not in aside] or list(free)
    if len(found) == 1:
        return fields[found[0]]
    if not fields:
        raise InputError(f"{file} holds no variable of numbers besides its coordinates.")
    listing = ", ".join(map(repr, list(fields)[:30])) + ", ..." * (len(fields) > 30)
    if value and not found:
        raise InputError(f"{file} has no variable {value!r}; it has {listing}.")
    raise InputError(f"Say which variable of {file} to fit with value=; it has {listing}.")


def _with_inherited(groups: dict[str, xr.Dataset], group: str) -> xr.Dataset:
    """With what the groups above it hold, and a swath's positions from whichever has them."""
    variables = dict(groups[group].variables)
    sizes, above = groups[group].sizes, set(map(str, PurePosixPath(group).parents))
    for name, other in sorted(groups.items(), key=lambda item: -len(item[0])):
        for key, x in other.variables.items():
            fits = all(sizes.get(dim, length) == length for dim, length in x.sizes.items())
            if fits and (name in above or cf.angle_of(key, x)):
                variables.setdefault(key, x)
    axes = {key: x for key, x in variables.items() if x.dims == (key,)}
    rest = {key: x for key, x in variables.items() if key not in axes}
    return xr.Dataset(rest, xr.Coordinates(axes, indexes={}))
