"""The parts of `marginal` behind an instrument, against dense algebra written out here."""

import numpy as np
import pytest
from scipy import special

import pm_lognormal as pml
from pm_lognormal.filter.linearised import moments
from pm_lognormal.filter.linearised.data_space import DataSpace
from pm_lognormal.filter.linearised.information import fisher_matrix
from pm_lognormal.filter.linearised.linear_model import LinearModel, Tolerance
from pm_lognormal.filter.linearised.mode_space import ModeSpace
from pm_lognormal.filter.linearised.sensitivity import Sensitivity
from pm_lognormal.filter.linearised.summary import marginals

RNG = np.random.default_rng(0)
PADDED = pml.Grid((8, 7), periodic=False)
CASES = {
    "beam": (PADDED, pml.Beam(0.3), 0.05),
    "array": (PADDED, pml.Visibilities(RNG.uniform(-2, 2, (90, 2))), 0.01),
    "lines": (pml.Grid((5, 4, 3)), pml.LinesOfSight(*RNG.random((2, 20, 3))), 0.02),
    "sky": (pml.Sphere(2, remainder=True), pml.Beam(40), 0.05),
}
TIGHT = Tolerance(1e-9, 1e-9)


def spectrum(k):
    return 0.05 / (1 + k**2) ** 1.5


class Dense:
    """A linear model with an uneven gain, and its J and C as matrices."""

    def __init__(self, name, seed=0):
        space, response, noise = CASES[name]
        self.problem = pml.simulate(space, spectrum, noise=noise, response=response).problem
        self.rng, self.measurement = np.random.default_rng(seed), self.problem.measurement
        self.bands, self.amplitude = self.problem.field_prior.bands, spectrum(space.k) ** 0.5
        self.amplitude = np.sqrt(self.bands.sum(self.amplitude**2) / self.bands.modes)
        self.amplitude = self.amplitude[self.bands.of_mode]
        self.synthesis = space.synthesize(np.eye(space.n_modes)).T
        self.model = self.with_gain(np.exp(self.rng.normal(0, 0.5, len(self.synthesis))))
        self.response = (self.measurement.whitened @ self.measurement.sites).dense()
        self.members = np.eye(len(self.bands))[self.bands.of_mode]

    def with_gain(self, gain):
        return LinearModel(self.problem.space, gain, self.amplitude)

    def jacobian(self, model):
        return self.response * model.gain @ self.synthesis * model.amplitude

    def covariance(self, model):
        jacobian = self.jacobian(model)
        return np.linalg.inv(np.eye(jacobian.shape[1]) + jacobian.T @ jacobian)

    def variance(self, model):
        to_field = self.synthesis * model.amplitude
        return np.sum(to_field @ self.covariance(model) * to_field, axis=1)

    def probes(self, count):
        jacobian = self.jacobian(self.model)
        noise, prior = (self.rng.standard_normal((count, n)) for n in jacobian.shape)
        return prior, (prior + noise @ jacobian) @ self.covariance(self.model)


@pytest.mark.parametrize("kind", ["data space", "compressed", "mode space"])
@pytest.mark.parametrize("name", CASES)
def test_solves_equal_the_dense_ones_also_away_from_their_centre(name, kind):
    dense = Dense(name)
    if kind == "mode space":
        solver = ModeSpace(
            dense.measurement, Sensitivity(dense.problem.field_prior, dense.measurement)
        )
    else:
        solver = DataSpace(dense.measurement, kind == "compressed")
    solve, rng = solver.near(dense.model), dense.rng
    other = dense.with_gain(dense.model.gain * np.exp(rng.normal(0, 0.3, dense.model.gain.size)))
    for model in (dense.model, other):
        jacobian = dense.jacobian(model)
        data, prior = (rng.standard_normal((3, n)) for n in jacobian.shape)
        expected = (prior + data @ jacobian) @ dense.covariance(model)
        found = solve(model, prior, solver.target_of_data(data), TIGHT, None)
        np.testing.assert_allclose(found, expected, atol=0.02 if kind == "compressed" else 1e-3)
    assert not solver.unsolved


def test_many_visibilities_compress_to_few():
    uv = np.random.default_rng(0).uniform(-1.5, 1.5, (2000, 2))
    made = pml.simulate("rough", size=24, response=pml.Visibilities(uv), noise=0.05)
    measurement, field = made.problem.measurement, made.field.reshape(1, -1)
    solver = DataSpace(measurement, compress=True)
    assert solver.rank < 100
    whole, kept = measurement.whitened.forward(field), solver.target_of_field(field)
    assert np.sum((solver.target_of_data(whole) - kept) ** 2) < 0.5
    assert np.sum(whole**2) - np.sum(solver.target_of_data(whole) ** 2) < 0.5


@pytest.mark.parametrize("name", ["beam", "array", "lines"])
def test_exact_moments_and_their_slopes_equal_finite_differences(name):
    dense = Dense(name)
    factor, bands = DataSpace(dense.measurement, False).near(dense.model), dense.bands
    found = moments.exact_moments(factor, bands)
    np.testing.assert_allclose(found.variance, dense.variance(dense.model), rtol=1e-6)
    resolved = 1 - np.diag(dense.covariance(dense.model))
    np.testing.assert_allclose(found.resolved, bands.sum(resolved), rtol=1e-6)

    weight = dense.rng.standard_normal(found.variance.size)
    slopes = moments.exact_variance_slopes(factor, bands, weight)
    for band in (0, 2, len(bands) - 1):
        ends = [dense.amplitude * np.exp(h * dense.members[:, band] / 2) for h in (1e-3, -1e-3)]
        up, down = (dense.variance(LinearModel(PADDED, dense.model.gain, a)) for a in ends)
        assert slopes[band] == pytest.approx(weight @ (up - down) / 2e-3, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_probes_give_the_moments_and_the_fisher_matrix(name):
    dense, count = Dense(name), 4000
    prior, posterior = dense.probes(count)
    found = moments.probed_moments(dense.model, dense.bands, prior, posterior)
    scatter = np.sqrt(2 / count)
    np.testing.assert_allclose(found.variance, dense.variance(dense.model), rtol=5 * scatter)
    covariance = dense.covariance(dense.model)
    gain = np.eye(len(covariance)) - covariance
    resolved = np.diag(gain) @ dense.members
    np.testing.assert_allclose(found.resolved, resolved, rtol=5 * scatter)

    # Of all power and of the noise, each scaled as one: half the squared trace of their shares.
    n_data = dense.measurement.data.size
    shares = np.pad(np.linalg.eigvalsh(gain), (n_data, 0))[-n_data:]
    expected = np.array([shares, 1 - shares]) @ np.array([shares, 1 - shares]).T / 2
    groups = np.append(np.ones(len(dense.bands)), 0)
    groups = np.array([groups, 1 - groups])
    fisher = fisher_matrix(dense.bands, resolved, n_data, prior, posterior)
    np.testing.assert_allclose(groups @ fisher @ groups.T, expected, rtol=0.2, atol=0.3)


def test_few_draws_give_precise_marginals_of_the_right_shape():
    """s = 1.3 sd z - skew, where the linear probes sd z share the draws' chance."""
    rng = np.random.default_rng(0)
    sd, z = np.geomspace(0.2, 0.6, 4000), rng.standard_normal((16, 4000))

    def bent(z):
        return 1.3 * z - 0.1 * z**2

    fields, seen = sd * bent(np.vstack([z, -z])), np.arange(4000) % 80 > 0
    found = marginals(fields, sd**2, np.mean((sd * z) ** 2, axis=0), seen)
    np.testing.assert_allclose(found.linked_mean[seen], np.exp(fields).mean(axis=0)[seen])
    np.testing.assert_allclose(np.sqrt(found.variance) / sd, np.hypot(1.3, 0.1 * 2**0.5), rtol=0.02)
    expected = bent(special.ndtri([0.025, 0.16, 0.5, 0.84, 0.975]))
    np.testing.assert_allclose(np.mean(found.quantiles / sd, axis=1), expected, atol=0.08)
    many = np.exp(sd[::40] * bent(rng.standard_normal((20000, 1))))
    assert np.mean(found.linked_mean[::40] / many.mean(axis=0)) == pytest.approx(1, abs=0.02)
    assert np.mean(found.linked_sd[::40] / many.std(axis=0)) == pytest.approx(1, abs=0.06)
