"""Coordinates on a model: it keeps its natural variables, and samplers see white ones."""

from dataclasses import replace
from typing import Any

import pytensor.tensor as pt

from ...backend.transforms import change_coordinates
from ...likelihoods.likelihood import Lift
from ...spaces.bands import Bands
from .gaussian import Coordinates, HyperCoordinates
from .roots import Dense, Diagonal


def whiten_spectrum(log_power: Any, coordinates: HyperCoordinates, lift: Lift) -> None:
    origin, root = coordinates.of_finest(log_power.type.shape[0])
    whiten_linearly(log_power, "power", origin, Dense(root), lift)


def whiten_linearly(variable: Any, name: str, origin: Any, root: Dense, lift: Lift) -> Any:
    """Return how far it is from `origin`."""
    origin = lift(f"{name}_origin", origin)
    change_coordinates(variable, _Affine(name, origin, root, lift), origin)
    return variable - origin


def whiten_coefficients(coefficients: Any, coordinates: Coordinates, lift: Lift) -> Any:
    """Return how far they are from the guess."""
    origin, root = coordinates.coefficients, coordinates.coefficient_root
    assert root is not None
    return whiten_linearly(coefficients, "slope", origin, root, lift)


def whiten_spectrum_given(log_power: Any, origin: Any, factor: Any) -> None:
    """`factor` is a lower triangular root of the precision. Both may be random."""
    change_coordinates(log_power, _Triangular(), origin, origin=origin, factor=factor)


def whiten_noise(log_noise: Any, coordinates: HyperCoordinates, lift: Lift) -> None:
    origin = lift("noise_origin", coordinates.log_noise)
    change_coordinates(log_noise, _Standardised(origin, lift("noise_scale", coordinates.noise_sd)))


def whiten_modes(
    modes: Any, coordinates: Coordinates, bands: Bands, lift: Lift, **given: Any
) -> None:
    """Given `log_power`, `log_noise` and the `effects` of `Coordinates.drift`, where they vary."""
    kind = _Mapped if coordinates.pseudo_data or coordinates.pixels else _Banded
    start = lift("modes_origin", coordinates.mean)
    change_coordinates(modes, kind(coordinates, bands, lift), start, **given)


class _Affine:
    """x = origin + root(z)."""

    def __init__(self, name: str, origin: Any, root: Dense, lift: Lift) -> None:
        self.origin, self.root, self.inverse = origin, lift(f"{name}_root", root), root.inverse()
        self.constant = lift(f"{name}_log_det", root.log_det())

    def natural(self, z: Any) -> Any:
        return self.origin + self.root(z)

    def white(self, x: Any) -> Any:
        return self.inverse(x - self.origin)

    def log_det(self) -> Any:
        return self.constant


class _Triangular:
    """x = origin + factor'^-1 z."""

    def natural(self, z: Any, origin: Any, factor: Any) -> Any:
        return origin + pt.linalg.solve_triangular(factor.T, z, lower=False)

    def white(self, x: Any, origin: Any, factor: Any) -> Any:
        return (x - origin) @ factor

    def log_det(self, origin: Any, factor: Any) -> Any:
        return -pt.log(pt.diagonal(factor)).sum()


class _Standardised:
    """x = origin + scale z, for one number."""

    def __init__(self, origin: Any, scale: Any) -> None:
        self.origin, self.scale = origin, scale

    def natural(self, z: Any) -> Any:
        return self.origin + self.scale * z

    def white(self, x: Any) -> Any:
        return (x - self.origin) / self.scale

    def log_det(self) -> Any:
        return pt.log(self.scale)


class _Banded:
    """The modes, scaled band by band."""

    def __init__(self, coordinates: Coordinates, bands: Bands, lift: Lift) -> None:
        self.guess, self.band = lift("guess", coordinates), lift("band_of_mode", bands.of_mode)
        self.inverse = coordinates.root.inverse()
        self.constant = lift("modes_log_det", coordinates.root.log_det())
        self.counts = lift("modes_in_band", bands.modes.astype(float))

    def natural(self, z: Any, **given: Any) -> Any:
        centre, scale = self._conditional(**given)
        modes = centre + scale[self.band] * self.guess.root(z)
        return modes + self._shear(modes, given)

    def white(self, x: Any, **given: Any) -> Any:
        centre, scale = self._conditional(**given)
        return self.inverse((x - self._shear(x, given) - centre) / scale[self.band])

    def log_det(self, **given: Any) -> Any:
        return pt.sum(self.counts * pt.log(self._conditional(**given)[1])) + self.constant

    def _shear(self, modes: Any, given: dict[str, Any]) -> Any:
        return self.guess.sheared(
            modes, given.get("log_power", self.guess.log_power), self.band, pt
        )

    def _conditional(
        self, log_power: Any = None, log_noise: Any = 0.0, effects: Any = None
    ) -> tuple[Any, Any]:
        log_power = self.guess.log_power if log_power is None else log_power
        return self.guess.conditional(log_power, log_noise, self.band, pt, effects)


class _Mapped:
    """The modes by way of pseudo-data or of pixels."""

    def __init__(self, coordinates: Coordinates, bands: Bands, lift: Lift) -> None:
        self.guess = lift("guess", replace(coordinates, root=Diagonal(1.0), covariance=None))
        self.band = lift("band_of_mode", bands.of_mode)

    def natural(self, z: Any, **given: Any) -> Any:
        return self._at(**given).modes(z)

    def white(self, x: Any, **given: Any) -> Any:
        return self._at(**given).white(x)

    def log_det(self, **given: Any) -> Any:
        return self._at(**given).log_det()

    def _at(self, log_power: Any = None, log_noise: Any = None, effects: Any = None) -> Any:
        log_power = self.guess.log_power if log_power is None else log_power
        return self.guess.mapping(log_power, log_noise, self.band, pt, effects)
