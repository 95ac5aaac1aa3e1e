"""Maps, power spectra and error bars for Gaussian and log-normal fields.

The names in `__all__` are the public interface; every submodule is private.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .backend.jump_step import SpectrumJump as SpectrumJump
    from .checks.calibration import calibrate as calibrate
    from .checks.comparison import compare as compare
    from .checks.cross_validation import cross_validate as cross_validate
    from .errors import ConvergenceWarning as ConvergenceWarning
    from .errors import FitWarning as FitWarning
    from .errors import InputError as InputError
    from .fitting import fit as fit
    from .guided import build_model as build_model
    from .io.predictions import predict as predict
    from .io.reading import read as read
    from .io.writing import write as write
    from .likelihoods.log_normal import LogNormal as LogNormal
    from .likelihoods.negative_binomial import NegativeBinomial as NegativeBinomial
    from .likelihoods.noise import NoiseCovariance as NoiseCovariance
    from .likelihoods.poisson import Poisson as Poisson
    from .likelihoods.smoothed_noise import SmoothedNoise as SmoothedNoise
    from .likelihoods.student_t import StudentT as StudentT
    from .plots.summary import plot as plot
    from .priors.known import KnownSpectrum as KnownSpectrum
    from .priors.prior import SpectrumPrior as SpectrumPrior
    from .problem import Problem as Problem
    from .responses.beam import Beam as Beam
    from .responses.lines_of_sight import LinesOfSight as LinesOfSight
    from .responses.response import Operator as Operator
    from .responses.response import Points as Points
    from .responses.visibilities import Visibilities as Visibilities
    from .result.files import load as load
    from .result.files import save as save
    from .result.to_arviz import to_arviz as to_arviz
    from .sampling.compose.field import gaussian_field as gaussian_field
    from .sampling.compose.measure import measure as measure
    from .sampling.compose.trace import from_pymc as from_pymc
    from .simulation import simulate as simulate
    from .spaces.grid import Grid as Grid
    from .spaces.sphere import Sphere as Sphere

# Names load on first use, so that `pm-lognormal --help` does not wait for NumPy or PyMC.
_MODULES = {
    "Beam": "responses.beam",
    "ConvergenceWarning": "errors",
    "FitWarning": "errors",
    "Grid": "spaces.grid",
    "InputError": "errors",
    "KnownSpectrum": "priors.known",
    "LinesOfSight": "responses.lines_of_sight",
    "LogNormal": "likelihoods.log_normal",
    "NegativeBinomial": "likelihoods.negative_binomial",
    "NoiseCovariance": "likelihoods.noise",
    "Operator": "responses.response",
    "Points": "responses.response",
    "Poisson": "likelihoods.poisson",
    "Problem": "problem",
    "SpectrumJump": "backend.jump_step",
    "SpectrumPrior": "priors.prior",
    "SmoothedNoise": "likelihoods.smoothed_noise",
    "Sphere": "spaces.sphere",
    "StudentT": "likelihoods.student_t",
    "Visibilities": "responses.visibilities",
    "fit": "fitting",
    "build_model": "guided",
    "gaussian_field": "sampling.compose.field",
    "from_pymc": "sampling.compose.trace",
    "measure": "sampling.compose.measure",
    "compare": "checks.comparison",
    "calibrate": "checks.calibration",
    "cross_validate": "checks.cross_validation",
    "to_arviz": "result.to_arviz",
    "load": "result.files",
    "plot": "plots.summary",
    "predict": "io.predictions",
    "read": "io.reading",
    "write": "io.writing",
    "save": "result.files",
    "simulate": "simulation",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    collects = gc.isenabled()
    gc.disable()  # imports make no garbage, yet looking for it takes a tenth of their time
    try:
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)
    finally:
        if collects:
            gc.enable()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
