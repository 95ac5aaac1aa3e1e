"""Where a problem's data came from: all it takes to give results back in the input's own terms."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import xarray as xr

from .spaces.frames import Frame


@dataclass(frozen=True, eq=False)
class Provenance:
    frame: Frame
    name: str = ""  # of the values
    # Whether a result's dimensions, and a bare array of places, are the frame's or the space's.
    own_axes: bool = True
    axis_labels: Sequence[str] = ()  # in pictures, where the space's axes are not the frame's
    east_left: bool = False  # x grows to the east, and pictures show it as the sky is seen
    fits: Mapping[str, Any] = field(default_factory=dict)  # its "kind", and what that writer needs
    keywords: Mapping[str, Any] = field(default_factory=dict)  # that tables of places need too
    covariate_units: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)  # of the "data" and the "exposure"
    directions: Mapping[str, Any] = field(default_factory=dict)  # the frame of sight lines' ends
    pixel_size: float | None = None  # where the field is a density of events
    reference: Mapping[str, Any] = field(default_factory=dict)  # the projection of a grid
    was_read: bool = True  # False: the user built the problem, and the frame is the space's
    # A result keeps these two apart: as its attribute "input", and as coordinates.
    summary: Sequence[tuple[str, str]] = ()
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)  # of a labelled array
    input_grid: xr.Dataset | None = None  # of a NetCDF file or a raster; kept as a group

    @staticmethod
    def coords_of(array: xr.DataArray, dims: Mapping[Any, str]) -> dict[str, xr.Variable]:
        """A copy of the array's coordinates that can be saved, over the space's `dims`."""
        return {
            str(name): xr.Variable(
                [dims[dim] for dim in x.dims], _storable(x.values), _text(x.attrs)
            )
            for name, x in array.coords.items()
        }

    def to_json(self) -> str:
        stored = {f.name: getattr(self, f.name) for f in fields(self)}
        del stored["summary"], stored["coords"], stored["input_grid"]
        return json.dumps(stored | {"frame": self.frame.describe()})

    @classmethod
    def from_json(cls, text: str) -> "Provenance":
        stored = json.loads(text)
        return cls(**stored | {"frame": Frame.from_description(**stored["frame"])})


def _storable(values: Any) -> Any:
    return values.astype(str) if values.dtype.kind == "O" else np.array(values)


def _text(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attributes that describe a coordinate. Those of its encoding would clash with ours."""
    return {key: str(attrs[key]) for key in ("units", "long_name", "standard_name") if key in attrs}
