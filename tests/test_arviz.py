"""ArviZ's everyday functions on a result, in whichever ArviZ is installed."""

import warnings

import arviz as az
import matplotlib
import numpy as np
import pytest

import pm_lognormal as pml
from pm_lognormal.fitting import estimated
from pm_lognormal.result.build import build_result
from pm_lognormal.settings import FilterSettings

pytestmark = pytest.mark.long

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Of the same structure as the problem in test_nuts.py, so that it is compiled only once."""
    prior = pml.SpectrumPrior(curvature_variance=1.0)
    problem = pml.Problem(pml.Grid(3), [0.3, -0.4, 0.2], 1.0, prior=prior, link="identity")
    path = tmp_path_factory.mktemp("arviz") / "nuts.nc"
    pml.save(pml.fit(problem, "nuts"), path)
    return pml.load(path)


def test_diagnostics(result):
    data = pml.to_arviz(result)
    assert len(az.summary(data)) == 3 + 2
    rhat, ess = az.rhat(data), az.ess(data)
    worst = max(float(rhat[name].max()) for name in ("log_field", "log_power"))
    assert worst == pytest.approx(result.attrs["max_rhat"], abs=1e-3)
    assert float(ess["log_field"].min()) > 0.95 * result.attrs["min_ess"]


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # three data weigh a lot each
def test_loo(result):
    loo = az.loo(pml.to_arviz(result))
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    importance = 1 / np.exp(result["log_likelihood/data"])
    assert elpd == pytest.approx(-float(np.log(importance.mean(("chain", "draw"))).sum()), abs=0.5)


def test_plots(result):
    import matplotlib.pyplot as plt

    data = pml.to_arviz(result)
    az.plot_trace(data, var_names=["log_power"])
    if hasattr(az, "plot_ppc_dist"):
        az.plot_ppc_dist(data, kind="ecdf", num_samples=5)
    else:
        az.plot_ppc(data, kind="cumulative", num_pp_samples=5)
    assert len(plt.get_fignums()) == 2
    plt.close("all")


def test_anything_else_is_refused():
    with pytest.raises(pml.InputError, match="needs a result"):
        pml.to_arviz({})


def elpd(result):
    loo = az.loo(pml.to_arviz(result))
    return loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd


def loo_pit(result):
    data = pml.to_arviz(result)
    if az.__version__.startswith("0."):
        return np.asarray(az.loo_pit(data, y="data"))
    return np.asarray(az.loo_pit(data)["data"])


@pytest.mark.filterwarnings("error::UserWarning")
def test_loo_of_the_filter_is_that_of_refits_whatever_the_draws():
    problem = pml.simulate("gaussian", size=40, noise=0.1).problem
    refits = float(pml.cross_validate(problem, 40, workers=1).held_out["log_density"].sum())
    fits = {"many": pml.fit(problem), "few": pml.fit(problem, draws=8)}
    assert [elpd(fit) for fit in fits.values()] == pytest.approx([refits] * 2, abs=1)
    with warnings.catch_warnings(action="ignore"):
        fits["worse"] = pml.fit(pml.Problem(problem.space, problem.data, 1.0, link="identity"))
    table = az.compare({name: pml.to_arviz(fit) for name, fit in fits.items()})
    assert table.index[-1] == "worse" and abs(table["elpd_diff"].iloc[1]) < 1e-3


def test_loo_pit_under_correlated_noise():
    lags = np.abs(np.subtract.outer(*[np.arange(60)] * 2))
    made = pml.simulate("gaussian", size=60, noise=pml.NoiseCovariance(0.9**lags))
    fitted = estimated(made.problem, "filter", FilterSettings(), 2000)
    exact = build_result(*fitted)
    assert np.abs(loo_pit(exact) - exact["held_out/pit"].data).mean() < 0.02
    # Without cavities, as from NUTS, it is left to the importance weights.
    fitted.estimate.cavities, fitted.settings["method"] = None, "nuts"
    assert np.abs(loo_pit(build_result(*fitted)) - exact["held_out/pit"].data).mean() < 0.03


def test_only_loo_warns_of_approximate_draws():
    result = pml.fit(pml.simulate("gaussian", size=20).problem).drop_nodes("held_out")
    with warnings.catch_warnings(action="error", category=pml.FitWarning):
        az.ess(pml.to_arviz(result))
    with pytest.warns(pml.FitWarning, match="use cross_validate"):
        elpd(result)
