import numpy as np
import pytest
from scipy import ndimage, special

import pm_lognormal as pml
from pm_lognormal.arrays import rms

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")
PER_SD = np.sqrt(8 * np.log(2))
RNG = np.random.default_rng(0)
MASK = RNG.random((18, 16)) > 0.1
MASK[5:9, 3:10] = False


def spectrum(k):
    return 0.02 / (1 + (k / 3) ** 2) ** 2


def fft_noise(n, fwhm, rng):
    """Of unit variance, by SciPy alone."""
    transfer = ndimage.fourier_gaussian(np.ones((n, n)), fwhm / PER_SD)
    return np.fft.ifft2(transfer * np.fft.fft2(rng.standard_normal((n, n)))).real / rms(transfer)


def closed_form(space, fwhm, angle=0.0):
    """The correlation of white noise under a Gaussian beam."""
    if isinstance(space, pml.Sphere):
        import healpy

        vectors = np.array(healpy.pix2vec(space.nside, np.arange(space.shape[0])))
        power = healpy.gauss_beam(np.radians(fwhm), space.lmax) ** 2
        cosines = (vectors.T @ vectors).clip(-1, 1)
        total = sum(
            (2 * n + 1) * p * special.eval_legendre(n, cosines) for n, p in enumerate(power)
        )
        return total / total[0, 0]
    lags = [np.subtract.outer(*[x.ravel()] * 2) for x in np.indices(space.shape)]
    if space.periodic:
        lags = [(lag + n // 2) % n - n // 2 for lag, n in zip(lags, space.shape, strict=True)]
    turned = (lags[0] + 1j * lags[1]) * np.exp(-1j * np.radians(angle))
    major, minor = np.broadcast_to(fwhm, 2) / PER_SD
    return np.exp(-((turned.real / major) ** 2 + (turned.imag / minor) ** 2) / 4)


PADDED = pml.Grid((18, 16), extent=(18, 16), periodic=False)
CASES = {
    "periodic": (pml.Grid((20, 20), extent=20), {"fwhm": 2.5}, None, 0.3),
    "masked, with a map": (PADDED, {"fwhm": 2.5}, MASK, RNG.uniform(0.2, 0.4, MASK.shape)),
    "turned": (PADDED, {"fwhm": (3.5, 2), "angle": 30}, None, 0.3),
    "sphere": (pml.Sphere(4), {"fwhm": 30}, np.arange(192) % 17 > 1, 0.3),
}


def pair(name, solver="exact"):
    """Fits of one image, with SmoothedNoise and with the dense covariance that it stands for."""
    space, beam, mask, sd = CASES[name]
    prior = pml.KnownSpectrum(lambda k: space.volume / 4 * (1 + k * space.volume**0.5) ** -2.5)
    noise, options = pml.SmoothedNoise(sd, pml.Beam(**beam)), {"link": "identity", "prior": prior}
    made = pml.simulate(space, prior, noise=noise, mask=mask, **options)
    sds = np.broadcast_to(sd, space.shape).ravel()
    dense = (0.999 * closed_form(space, **beam) + 0.001 * np.eye(sds.size)) * np.outer(sds, sds)
    problems = (
        pml.Problem(space, made.data, x, offset=0.0, **options)
        for x in (noise, pml.NoiseCovariance(dense))
    )
    return pml.fit(next(problems), solver=solver, probes=256, draws=4), pml.fit(
        next(problems), solver="exact"
    )


@pytest.mark.parametrize(
    ("name", "solver"),
    [*((name, "exact") for name in CASES), ("periodic", "matrix-free")],
)
def test_it_agrees_with_the_dense_covariance(name, solver):
    ours, dense = (result["field"] for result in pair(name, solver))
    assert rms((ours["log_mean"] - dense["log_mean"]) / dense["log_sd"]) < 0.2
    ratio = (ours["log_sd"] / dense["log_sd"]).data  # the approximation errs on the wide side
    assert np.quantile(ratio, 0.05) > 0.93 and 0.99 < np.median(ratio) < 1.1


@pytest.mark.parametrize("fwhm", [2, 4, 8])
def test_whitened_noise_is_nowhere_louder_than_white(fwhm):
    """What is left of the noise in the data's pull on a wave, over what the model expects."""
    n = 48
    noise = pml.SmoothedNoise(1, pml.Beam(fwhm / n))
    measurement = pml.Problem(pml.Grid((n, n)), np.ones((n, n)), noise).measurement
    power = ndimage.fourier_gaussian(np.ones((n, n)), fwhm / PER_SD) ** 2
    for k in range(0, round(0.6 * n / fwhm)):
        wave = np.cos(2 * np.pi * k * np.indices((n, n))[0] / n + 0.3).ravel()
        pull = measurement.whitened.adjoint(measurement.whitened.forward(wave))
        actual = np.mean(power / power.mean() * np.abs(np.fft.fft2(pull.reshape(n, n))) ** 2)
        assert 0.75 < actual / (wave @ pull) < 1.2


def test_the_adjoint_and_the_diagonal_are_exact():
    data = np.where(MASK, 1.0, np.nan)
    noise = pml.Problem(PADDED, data, pml.SmoothedNoise(0.3, pml.Beam(3))).measurement.noise
    x, y = np.random.default_rng(1).standard_normal((2, 3, MASK.sum()))
    assert np.vdot(noise.whiten(x), y) == pytest.approx(np.vdot(x, noise.whiten_adjoint(y)))
    inverse = noise.correlation.whiten(np.eye(MASK.sum()))
    np.testing.assert_allclose(noise.correlation.inverse_diagonal(), (inverse**2).sum(axis=1))


def test_simulated_noise_has_the_sd_and_the_beam():
    space, noise = pml.Grid((256, 256), extent=256), pml.SmoothedNoise(2.0, pml.Beam(4))
    made = pml.simulate(
        space, lambda k: 1 + 0 * k, noise=noise, link="identity", response=noise.beam
    )
    errors = made.data - ndimage.gaussian_filter(made.field, 4 / PER_SD, mode="wrap")
    scatter = np.sqrt(2 * 2 * np.pi * (4 / PER_SD) ** 2 / errors.size)
    assert np.mean(errors**2) / 4 == pytest.approx(1, abs=4 * scatter)
    assert np.mean(errors * np.roll(errors, 2, 0)) / 4 == pytest.approx(2**-0.5, abs=4 * scatter)


@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.parametrize("fwhm", [2, 4])
def test_error_bars_hold_on_noise_drawn_by_fft(fwhm, blurred):
    n, prior, squares = 32, pml.KnownSpectrum(spectrum), []
    space, beam = pml.Grid((n, n)), pml.Beam(fwhm / n)
    options = {"response": beam if blurred else None, "link": "identity"}
    for seed in range(6):
        made = pml.simulate(space, spectrum, noise=1e-9, seed=seed, **options)
        data = made.data + 0.3 * fft_noise(n, fwhm, np.random.default_rng([seed, 1]))
        noise = pml.SmoothedNoise(0.3, beam)
        problem = pml.Problem(space, data, noise, prior=prior, offset=0.0, **options)
        field = pml.fit(problem, solver="matrix-free", probes=32, draws=4)["field"]
        squares.append(np.mean(((field["log_mean"] - made.log_field) / field["log_sd"]).data ** 2))
    assert np.mean(squares) == pytest.approx(1, abs=0.05 + 4 * np.std(squares) / 5**0.5)


@pytest.mark.parametrize("blurred", [False, True])
def test_the_level_is_inferred_though_the_data_lack_the_white_share(blurred):
    n, beam = 64, pml.Beam(4 / 64)
    wave = 3 * np.sin(2 * np.pi * np.arange(n) / n)
    data = wave + 0.5 * fft_noise(n, 4, np.random.default_rng(2))
    noise, response = pml.SmoothedNoise(None, beam), beam if blurred else None
    problem = pml.Problem(pml.Grid((n, n)), data, noise, response, link="identity")
    result = pml.fit(problem, probes=32, draws=4)
    assert result.converged and result.noise_inferred
    assert result.noise_sd == pytest.approx(0.5, rel=4 / np.sqrt(2 * 500))  # 500 beams
    if not blurred:  # so that calibrate tests the estimate too
        twin = problem.with_observed(2 * problem.measurement.data)
        assert twin.measurement.noise.sd[0] == pytest.approx(2 * result.noise_sd)


def test_behind_a_response_it_says_which_pixels_it_uses():
    beam = pml.Beam(4)
    with pytest.warns(pml.FitWarning, match="of the 288 pixels"):
        problem = pml.Problem(PADDED, np.ones(MASK.shape), pml.SmoothedNoise(1, beam), beam)
    index = problem.measurement.index
    ties = closed_form(PADDED, 4)[index] > 0.6
    assert ties.any(axis=0).all() and (ties[:, index] == np.eye(index.size)).all()


def test_the_results_groups_and_calibrate():
    noise = pml.SmoothedNoise(0.2, pml.Beam(0.06))
    made = pml.simulate(pml.Grid(48), spectrum, noise=noise, prior=pml.KnownSpectrum(spectrum))
    result = pml.fit(made.problem, "filter", draws=2000)
    errors = result["posterior_predictive/data"].data[0] - np.exp(result["posterior/log_field"][0])
    assert float(errors.std()) == pytest.approx(0.2, rel=0.05)
    assert np.corrcoef(errors[:, 7], errors[:, 8])[0, 1] == pytest.approx(
        2 ** (-2 / 2.88**2), abs=0.04
    )
    assert np.isfinite(result["log_likelihood/data"]).all()
    table = pml.calibrate(made.problem, "filter", runs=40, workers=1, truth="prior", draws=4).table
    assert table.loc["field", "95%"] == pytest.approx(0.95, abs=0.04)


def test_the_pymc_form_has_the_density_and_the_draws():
    import pymc as pm
    from scipy import stats

    from pm_lognormal.backend.lifting import constants as lift

    noise = pml.SmoothedNoise(np.linspace(0.1, 0.2, 10), pml.Beam(0.2))
    seen = pml.Problem(pml.Grid(10), np.linspace(1, 1.2, 10), noise).measurement
    root, signal = np.linalg.inv(seen.noise.whiten(np.eye(10))), np.full(10, 1.1)
    with pm.Model():
        data = seen.likelihood.observe("data", lift("signal", signal), seen.data, lift)
    expected = stats.multivariate_normal.logpdf(seen.data, signal, root.T @ root)
    assert pm.logp(data, seen.data).eval(mode="FAST_COMPILE") == pytest.approx(expected)
    errors = (pm.draw(data, 900, random_seed=0, mode="FAST_COMPILE") - signal) / noise.sd
    lags = (np.subtract.outer(np.arange(10), np.arange(10)) + 5) % 10 - 5
    assert np.abs(errors.T @ errors / 900 - 2.0 ** (-(lags**2) / 2)).max() < 6 / 30


@pytest.mark.parametrize(
    ("message", "sd", "beam", "response"),
    [
        ("needs a Beam", 1, 0.1, None),
        ("needs an image", 1, pml.Beam(0.1), pml.Points(np.linspace(0.1, 0.9, 8))),
        ("positive", -1, pml.Beam(0.1), None),
        ("has shape", np.ones(3), pml.Beam(0.1), None),
        ("a number, a map or None", pml.NoiseCovariance(np.eye(8)), pml.Beam(0.1), None),
    ],
)
def test_bad_input(message, sd, beam, response):
    with pytest.raises(pml.InputError, match=message):
        pml.Problem(pml.Grid(8), np.arange(8.0), pml.SmoothedNoise(sd, beam), response)
