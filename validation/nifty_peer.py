"""One NIFTy.re fit, as a process of its own: nifty_peer.py DATA.npz SETTINGS_JSON.

It prints a line of JSON after each iteration, and one more with the coverage, which is not timed.
"""

import json
import resource
import sys
import time

import jax
import jax.numpy as jnp
import nifty.re as jft
import numpy as np

COVERAGE_PAIRS = 8
Z_95 = 2.31  # Student's t: a mirrored pair gives one degree of freedom


def correlated_field(shape: tuple[int, ...]) -> jft.Model:
    """Priors centred on the truth: fluctuations near 1, and a slope near -3."""
    maker = jft.CorrelatedFieldMaker("")
    maker.set_amplitude_total_offset(0.0, (0.2, 0.1))
    if len(shape) == 1:
        geometry = {"shape": (round((shape[0] / 12) ** 0.5),), "harmonic_type": "spherical"}
    else:
        geometry = {"shape": shape}
    maker.add_fluctuations(
        distances=1 / shape[0],
        fluctuations=(1.0, 0.3),
        loglogavgslope=(-2.8, 0.5),
        flexibility=(1.0, 0.5),
        non_parametric_kind="power",
        **geometry,
    )
    return maker.finalize()


def instrument(case: dict):
    """The noiseless data of a field on the unit square, by one FFT or two; and the real data."""
    data, size = case["data"], len(case["truth"])
    if "fwhm" in case:
        k = np.fft.fftfreq(size, 1 / size)
        square = k[:, None] ** 2 + k[: size // 2 + 1] ** 2
        window = np.exp(-((np.pi * case["fwhm"]) ** 2) * square / np.log(16))
        return lambda x: jnp.fft.irfft2(window * jnp.fft.rfft2(x)), data
    if "uv" not in case:
        return lambda x: x, data
    # Equal baselines are averaged, so that the peer does no more than one FFT.
    flipped = (case["uv"][:, 1:] < 0) | ((case["uv"][:, 1:] == 0) & (case["uv"][:, :1] < 0))
    uv, data = (
        np.where(flipped, -case["uv"], case["uv"]),
        np.where(flipped[:, 0], data.conj(), data),
    )
    uv, cell, count = np.unique(uv.astype(int), axis=0, return_inverse=True, return_counts=True)
    weight = np.sqrt(count) * np.exp(-1j * np.pi * uv.sum(axis=1) / size) / size**2

    def observe(x):
        values = weight * jnp.fft.rfft2(x)[uv[:, 0], uv[:, 1]]
        return jnp.stack([values.real, values.imag])

    return observe, np.stack([np.bincount(cell, x) / count**0.5 for x in (data.real, data.imag)])


def likelihood_of(case: dict, field: jft.Model) -> jft.Likelihood:
    observe, data = instrument(case)
    seen = np.isfinite(data)
    if "exposure" in case:
        rate = jft.Model(
            lambda x: case["exposure"] * observe(jnp.exp(field(x)))[seen], init=field.init
        )
        return jft.Poissonian(data[seen].astype(int)).amend(rate)
    weight = jnp.asarray(seen / case["noise"])
    signal = jft.Model(lambda x: weight * observe(jnp.exp(field(x))), init=field.init)
    unit_noise = {"noise_cov_inv": lambda x: x, "noise_std_inv": lambda x: x}
    return jft.Gaussian(weight * np.nan_to_num(data), **unit_noise).amend(signal)


def main(path: str, settings: dict) -> None:
    jax.config.update("jax_enable_x64", settings["double"])
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    with np.load(path) as file:
        case = dict(file)
    data, truth, field = case["data"], case["truth"], correlated_field(case["truth"].shape)
    likelihood, evaluate = likelihood_of(case, field), jax.jit(field)

    def record(samples: jft.Samples, _: object) -> None:
        mean = np.mean([evaluate(sample) for sample in samples], axis=0)
        error = float(np.sqrt(np.mean((mean - truth) ** 2)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        line = {"clock": time.time(), "compiling": sum(compiling), "error": error, "memory": peak}
        print(json.dumps({**line, "cpu": time.process_time()}), flush=True)

    delta, size = settings["delta"], jft.size(likelihood.domain)
    quiet = {"name": None}
    linear = {"absdelta": delta * size / 10, "maxiter": settings["cg"]}
    curved = {"xtol": delta, "maxiter": 3, "cg_kwargs": {**quiet, "maxiter": settings["cg"] // 2}}
    newton = {"xtol": delta, "maxiter": settings["newton"]}
    newton["cg_kwargs"] = {**quiet, "miniter": settings["least_cg"], "maxiter": settings["cg"]}
    options = {
        "draw_linear_kwargs": {"cg_name": None, "cg_kwargs": linear},
        "nonlinearly_update_kwargs": {"minimize_kwargs": {**quiet, **curved}},
        "sample_mode": "nonlinear_resample" if settings["geovi"] else "linear_resample",
    }
    if settings["jit"]:  # compile the samples' whole conjugate-gradient loop
        options["draw_linear_kwargs"]["cg"] = jft.conjugate_gradient.static_cg
        options["linear_minimizer_jit"] = True
    keys = jax.random.split(jax.random.PRNGKey(0), 3)
    samples, _ = jft.optimize_kl(
        likelihood,
        0.1 * jft.Vector(likelihood.init(keys[0])),
        key=keys[1],
        n_total_iterations=settings["iterations"],
        n_samples=settings["pairs"],
        kl_kwargs={"minimize_kwargs": {**quiet, **newton}},
        callback=record,
        **options,
    )
    if settings.get("coverage", True):  # its few samples would give too noisy an sd
        unmoved = {"minimize_kwargs": {**quiet, **newton, "maxiter": 0}}
        more, _ = jft.optimize_kl(
            likelihood,
            samples.pos,
            key=keys[2],
            n_total_iterations=1,
            n_samples=COVERAGE_PAIRS,
            kl_kwargs=unmoved,
            **options,
        )
        draws = np.array([evaluate(sample) for sample in more])
        inside = np.abs(draws.mean(axis=0) - truth) < Z_95 * draws.std(axis=0)
        inside = inside[np.isfinite(data)] if data.shape == truth.shape else inside
        print(json.dumps({"coverage": float(inside.mean())}))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
