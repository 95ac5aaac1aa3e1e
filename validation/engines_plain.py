"""The baseline for NUTS: the same posterior as a textbook non-centred PyMC model.

It serves the 1-D log-normal cases with the default prior, and gets the same sampler and options.
"""

import time
from functools import cache

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import pm_lognormal as pml
from pm_lognormal.backend.compiling import engine_settings
from pm_lognormal.backend.samplers import nutpie_options
from pm_lognormal.resources import cores, one_blas_thread
from pm_lognormal.sampling.nuts.diagnostics import rhat_and_ess


@cache
def compiled_model(space):
    field = pml.Problem(space, np.ones(space.shape), 1.0).field_prior
    prior, synthesis = field.spectrum, space.synthesize(np.eye(space.n_modes)).T
    root = np.linalg.cholesky(np.linalg.inv(prior.precision[1:, 1:]))
    with engine_settings(), pm.Model() as model:
        monopole = pm.InverseGamma("monopole", prior.alpha[0] - 1, prior.q[0])
        bands = prior.centre[1:] + root @ pm.Normal("innovations", shape=len(root))
        log_power = pm.Deterministic("log_power", pt.concatenate([[pt.log(monopole)], bands]))
        pm.Potential("ceiling", -pt.log1p((prior.ceiling @ pt.exp(log_power)) ** 2))
        amplitude = pt.exp(log_power / 2)[field.bands.of_mode] / np.sqrt(space.volume)
        modes = amplitude * pm.Normal("modes", shape=space.n_modes)
        log_field = pm.Deterministic("log_field", pm.Data("offset", 0.0) + synthesis @ modes)
        data = pm.Data("observed", np.ones(space.shape))
        pm.Normal("data", pt.exp(log_field), pm.Data("noise", 1.0), observed=data)
        return nutpie.compile_pymc_model(model)


def plain_ess(problem, draws, target_accept):
    """The least ESS over pixels and bands, the steps a draw, and the CPU time without compiling."""
    noise = problem.measurement.noise.sd[0]
    compiled = compiled_model(problem.space)
    compiled = compiled.with_data(observed=problem.data, offset=problem.offset, noise=noise)
    options = {"tune": 500, "chains": 4, "cores": cores(), "seed": 0, **nutpie_options()}
    start = time.process_time()
    with one_blas_thread():
        trace = nutpie.sample(
            compiled, draws=draws, target_accept=target_accept, progress_bar=False, **options
        )
    cpu = time.process_time() - start
    values = np.dstack([trace["posterior"][name].values for name in ("log_field", "log_power")])
    _, bulk, tail = rhat_and_ess(values)
    return min(bulk.min(), tail.min()), trace["sample_stats"]["n_steps"].values.mean(), cpu
