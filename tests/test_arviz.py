"""ArviZ's everyday functions on a result, in whichever ArviZ is installed."""

import arviz as az
import matplotlib
import numpy as np
import pytest

import pm_lognormal as pml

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
