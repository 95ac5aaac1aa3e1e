"""The user's own coordinates, and the way between them and a space's. Positions are rows."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .grid import Grid
from .image_axes import ImageAxes
from .space import Space
from .sphere import Sphere


@dataclass(frozen=True)
class Scaling:
    """Each of the space's axes is one of the user's times a factor, negative if that descends."""

    factors: Sequence[float] = field(default_factory=lambda: [1.0])

    def to_space(self, own: Array) -> Array:
        return own * self.factors

    def from_space(self, xy: Array) -> Array:
        return xy / self.factors


@dataclass(frozen=True)
class FlatMap:
    """The azimuthal equidistant map about `centre`, with x east and y north."""

    centre: Sequence[float]
    per_degree: float
    signed: bool  # longitudes run from -180, not from 0

    @cached_property
    def _wcs(self) -> Any:
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        wcs.wcs.ctype = ["RA---ARC", "DEC--ARC"]
        wcs.wcs.crval = self.centre
        wcs.wcs.cdelt = [1 / self.per_degree] * 2
        return wcs

    def to_space(self, own: Array) -> Array:
        return self._wcs.wcs_world2pix(own, 1)

    def from_space(self, xy: Array) -> Array:
        lon, lat = self._wcs.wcs_pix2world(xy, 1).T
        return np.column_stack([(lon + 180 * self.signed) % 360 - 180 * self.signed, lat])


@dataclass(frozen=True)
class LatitudeFirst:
    """For data on the sphere, which takes the longitude first."""

    def to_space(self, own: Array) -> Array:
        return own[:, ::-1]

    def from_space(self, xy: Array) -> Array:
        return xy[:, ::-1]


_PROJECTIONS = {
    "scaling": Scaling,
    "flat map": FlatMap,
    "image": ImageAxes,
    "latitude first": LatitudeFirst,
}


@dataclass(frozen=True)
class Frame:
    """Dates count as days since 1970-01-01 UTC."""

    names: Sequence[str]
    units: Sequence[str]
    dates: Sequence[bool]
    projection: Scaling | FlatMap | ImageAxes | LatitudeFirst = field(default_factory=Scaling)
    east: int | None = None  # which of two coordinates grows to the east; the other grows north
    on_earth: bool = False
    system: str = ""  # the celestial frame, as "galactic" or "fk4 B1950", if it is known
    epochs: Sequence[float | None] = field(default_factory=list)  # the MJD of a time axis's zero
    stated_units: Sequence[str] = field(default_factory=list)  # of angles not given in degrees

    @classmethod
    def plain(cls, names: Sequence[str], unit: str = "", **more: Any) -> "Frame":
        return cls(list(names), [unit] * len(names), [False] * len(names), **more)

    @classmethod
    def of_space(cls, space: Space) -> "Frame":
        """The space's own coordinates."""
        if isinstance(space, Grid):
            return cls.plain(space.dims, space.unit)
        return cls.plain(("longitude", "latitude"), "deg", east=0)

    @property
    def factors(self) -> Array:
        """From the user's axes to the space's, or ones where they are not in proportion."""
        scaled = self.projection.factors if isinstance(self.projection, Scaling) else 1.0
        return np.broadcast_to(scaled, len(self.names))

    def to_space(self, own: Array) -> Array:
        return self.projection.to_space(own)

    def from_space(self, xy: Array) -> Array:
        return self.projection.from_space(xy)

    def pixel_centres(self, space: Space) -> Array:
        """Of the visible pixels, in the user's coordinates."""
        if isinstance(space, Sphere):
            import healpy

            pixels = np.arange(space.shape[0])
            return self.from_space(
                np.column_stack(healpy.pix2ang(space.nside, pixels, lonlat=True))
            )
        axes = np.meshgrid(*(centres for _, centres, _ in space.coords().values()), indexing="ij")
        return self.from_space(np.column_stack([axis.ravel() for axis in axes]))

    def as_scales(self, grid: Grid) -> tuple[Array, Array] | None:
        """Factors and offsets, if each coordinate is its own axis / factor + offset, to 1%."""
        nodes = np.indices([3] * grid.ndim).reshape(grid.ndim, -1).T / 2
        xy = np.add(grid.origin, nodes * grid.extent)
        own = self.from_space(xy)
        if self.east is not None:
            lon = own[:, self.east]
            lon -= 360 * np.round((lon - lon[len(lon) // 2]) / 360)
        slopes = ((xy - xy.mean(axis=0)) * own).mean(axis=0) / xy.var(axis=0)
        offsets = (own - xy * slopes).mean(axis=0)
        miss = np.abs(own - xy * slopes - offsets)
        return (1 / slopes, offsets) if np.all(miss < 0.01 * np.abs(slopes) * grid.extent) else None

    def bearings(self, grid: Grid) -> Array:
        """As columns, the steps on a plane that are one unit long at angles of 0 and 90 degrees.

        They point north and east where there is a north, and else along the user's two axes.
        """
        steps = np.diag(np.sign(self.factors))
        if self.east is None:
            return steps
        if isinstance(self.projection, ImageAxes):  # which may be turned, mirrored or skewed
            centre = self.from_space(grid.centre[None])
            step = grid.spacing.min()
            offsets = step * np.eye(2)
            offsets[self.east] /= math.cos(math.radians(centre[0, 1 - self.east]))
            steps = (self.to_space(centre + offsets) - self.to_space(centre - offsets)).T / step / 2
        return steps[:, [1 - self.east, self.east]]

    def describe(self) -> dict[str, Any]:
        """The arguments of `from_description`, fit for JSON."""
        kind = next(name for name, x in _PROJECTIONS.items() if isinstance(self.projection, x))
        return asdict(self) | {"kind": kind}

    @classmethod
    def from_description(cls, kind: str, projection: dict[str, Any], **rest: Any) -> "Frame":
        return cls(projection=_PROJECTIONS[kind](**projection), **rest)


def to_datetimes(days: Array) -> Array:
    known = np.isfinite(days)
    ticks = np.round(np.where(known, days, 0) * 86_400_000).astype(np.int64)
    return np.where(known, ticks.astype("datetime64[ms]"), np.datetime64("NaT", "ms"))


def from_datetimes(moments: Array) -> Array:
    return (moments - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
