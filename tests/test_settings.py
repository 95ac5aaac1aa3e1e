import json

import numpy as np
import pytest

import pm_lognormal as pml
from pm_lognormal.fitting import method_for
from pm_lognormal.settings import AdviSettings, FilterSettings, NutsSettings

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")
SPACE, BEAM = pml.Grid(16), pml.Beam(0.1)
DATA = 2 + np.sin(2 * np.pi * np.arange(16) / 16)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "filter"),
        ({"response": pml.Points(np.linspace(0.1, 0.9, 16))}, "filter"),
        ({"noise": pml.NoiseCovariance(0.01 * np.eye(16) + 0.001)}, "filter"),
        ({"response": BEAM, "link": "identity"}, "filter"),
        ({"response": BEAM, "prior": pml.SpectrumPrior.paper(1.0)}, "filter"),
        ({"response": BEAM}, "marginal"),
        ({"noise": pml.SmoothedNoise(0.1, BEAM)}, "marginal"),
        ({"response": BEAM, "prior": pml.KnownSpectrum(lambda k: 1 / (1 + k) ** 3)}, "marginal"),
    ],
)
def test_auto_is_marginal_only_behind_an_instrument_with_a_proper_prior(options, expected):
    problem = pml.Problem(SPACE, DATA, **{"noise": 0.1} | options)
    assert method_for(problem, "auto") == expected
    assert method_for(problem, "filter") == "filter"


def test_results_name_the_method_that_ran_and_store_settings_that_repeat_it():
    problem = pml.Problem(SPACE, DATA, 0.1, BEAM)
    result = pml.fit(problem, seed=np.int64(3), draws=np.int32(5))
    stored = json.loads(result.attrs["settings"])
    del stored["prior"]
    assert result.method == "marginal"
    assert stored == dict(
        method="marginal", solver="auto", seed=3, draws=5, probes=None, max_iterations=None
    )
    assert pml.fit(problem, **stored)["posterior"].equals(result["posterior"])
    assert pml.calibrate(problem, runs=2, workers=1).runs.attrs["method"] == "marginal"


@pytest.mark.parametrize(
    ("kind", "options", "named"),
    [
        (FilterSettings, {"solver": "quick"}, "solver"),
        (FilterSettings, {"probes": 0}, "probes"),
        (FilterSettings, {"seed": None}, "seed"),
        (AdviSettings, {"family": "flow"}, "family"),
        (AdviSettings, {"max_iterations": 1.5}, "max_iterations"),
        (NutsSettings, {"tune": 5}, "tune"),
        (NutsSettings, {"chains": True}, "chains"),
        (NutsSettings, {"target_accept": 1}, "target_accept"),
    ],
)
def test_settings_are_checked_when_they_are_built(kind, options, named):
    with pytest.raises(pml.InputError, match=named):
        kind(**options)
