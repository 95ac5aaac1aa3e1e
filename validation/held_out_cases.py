"""Simulated fields for held_out.py, with each likelihood, and with noise that is not as stated."""

import numpy as np

import pm_lognormal as pml
from pm_lognormal.priors.shapes import BrokenPowerLaw

LINE, MAP = BrokenPowerLaw(0.15, 5, 4), BrokenPowerLaw(0.03, 2, 4)
# At low and at high signal to noise.
SCATTER = {
    "gaussian": [{"noise": sd, "link": "identity"} for sd in (1.0, 0.02)],
    "gaussian, exp": [{"noise": sd} for sd in (1.0, 0.03)],
    "lognormal": [{"likelihood": pml.LogNormal(sd)} for sd in (0.7, 0.02)],
    "student-t": [{"likelihood": pml.StudentT(sd)} for sd in (0.7, 0.03)],
    "poisson": [{"likelihood": pml.Poisson(time)} for time in (1.0, 1000.0)],
    "negative-binomial": [
        {"likelihood": pml.NegativeBinomial(time, dispersion=x)}
        for time, x in ((2, 0.4), (1e3, 1e-3))
    ],
    "censored": [{"noise": sd, "limits": (0.7, None)} for sd in (0.7, 0.03)],
    "beam": [{"noise": sd, "response": pml.Beam(0.04)} for sd in (0.7, 0.02)],
    "beam, poisson": [
        {"likelihood": pml.Poisson(time), "response": pml.Beam(0.04)} for time in (2.0, 1000.0)
    ],
}


def simulated(shape, seed, **how):
    return pml.simulate(pml.Grid(shape), LINE if len(shape) == 1 else MAP, seed=seed, **how)


def posed(layout, link, seed):
    """The true field at the data, and a function from data and keywords to their problem."""
    rng = np.random.default_rng([seed, 7])
    shape = {"line": (300,), "short line": (120,), "map": (24, 24), "points": (64, 64)}[layout]
    field = simulated(shape, seed, noise=1.0, link=link).field
    if layout != "points":
        return field, lambda data, **how: pml.read(data, periodic=True, **how)
    x, y = np.unravel_index(rng.choice(field.size, 300, replace=False), shape)
    return field[x, y], lambda data, **how: pml.read(
        {"x": x, "y": y, "v": data}, coords="x,y", value="v", pixels=8, stretch=None, **how
    )


def misstated(kind, layout, seed):
    """With Gaussian noise. Odd seeds have the exp link, and every other pair a known level."""
    link = "exp" if seed % 2 or kind == "in proportion" else "identity"
    (field, read), rng = posed(layout, link, seed), np.random.default_rng([seed, 8])
    sd, z = 0.3, rng.standard_normal(field.shape)
    if kind == "outliers":  # one datum in twenty is off by 8 to 20 sd
        wild = rng.choice([-1, 1], z.shape) * rng.uniform(8, 20, z.shape)
        z = np.where(rng.random(z.shape) < 0.05, wild, z)
    data = field * np.exp(sd * z) if kind == "in proportion" else field + sd * z
    stated = sd / 3 if kind == "a third of the noise" else sd if seed % 4 < 2 else None
    return read(data, link=link, noise=stated)


def unlabelled(name, layout, seed):
    """Data of the likelihood `name`, the true link, and the way to read them."""
    link = "identity" if name in ("gaussian", "student-t") and seed % 2 else "exp"
    (field, read), rng = posed(layout, link, seed), np.random.default_rng([seed, 9])
    data = {
        "gaussian": lambda: rng.normal(field, 0.3),
        "lognormal": lambda: field * rng.lognormal(-0.045, 0.3, field.shape),
        "student-t": lambda: field + 0.25 * rng.standard_t(4, field.shape),
        "poisson": lambda: rng.poisson(4 * field),
        "negative-binomial": lambda: rng.poisson(8 * field * rng.gamma(3, 1 / 3, field.shape)),
    }[name]()
    return data.astype(float), link, read
