"""`gaussian_field` in models of the user's own, sampled by plain `pm.sample`.

    python validation/engines_own_model.py [MODEL ...] [--seeds N] [--chains N] [--quick] [-o DIR]

alone       a field on 64 pixels, and Poisson counts of about 20 in each
intercept   the same with an intercept, and monopole=False
points      an intercept, a smooth covariate and Poisson counts of about 10 at 150 points of a plane
unguessed   the same, without a guess
smoothness  like alone, with the curvature's variance as a variable
matern      like intercept, with a known spectrum whose level and length are variables

The exit status is 1 if a model with a guess misses R-hat 1.01 or an ESS of 400.
"""

import sys
import time
from functools import partial

import numpy as np
import pymc as pm
from claims import Claim, folder_for, parser_for, write_claims, write_table

import pm_lognormal as pml
from pm_lognormal.sampling.nuts.diagnostics import rhat_and_ess


def guess_of(counts, mean):
    return {"guess": np.log(counts + 0.5) - mean, "guess_sd": (counts + 0.5) ** -0.5}


def line(seed, intercept=False, prior=lambda: None):
    truth = pml.simulate("mild", size=64, seed=seed)
    counts = np.random.default_rng(seed).poisson(20 * truth.field)
    a = pm.Normal("a", 0, 5) if intercept else np.log(20)
    s = pml.gaussian_field("s", truth.space, prior(), monopole=not intercept, **guess_of(counts, a))
    pm.Poisson("n", pm.math.exp(a + s), observed=counts)


def points(seed, guessed=True):
    rng, space = np.random.default_rng(seed), pml.Grid((24, 24), periodic=False)
    xy = rng.uniform(size=(150, 2))
    covariate = 2 * xy[:, 0] - 1 + np.sin(5 * xy[:, 1]) / 2
    truth = pml.simulate(
        space,
        lambda k: 0.03 / (1 + (k / 2) ** 2) ** 2,
        noise=1e-9,
        response=pml.Points(xy),
        seed=seed,
    )
    counts = rng.poisson(np.exp(2 + 0.5 * covariate) * truth.data)
    mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 2) * covariate
    guess = {**guess_of(counts, mean), "guess_at": xy} if guessed else {}
    s = pml.gaussian_field("s", space, monopole=False, **guess)
    pm.Poisson("n", pm.math.exp(mean + pml.measure(s, pml.Points(xy))), observed=counts)


def random_smoothness():
    return pml.SpectrumPrior(curvature_variance=pm.LogNormal("variance", np.log(10), 1))


def random_matern():
    level, length = pm.LogNormal("level", -2, 2), pm.LogNormal("length", -2, 1)
    return pml.KnownSpectrum(lambda k: level / (1 + (length * k) ** 2) ** 2)


MODELS = {
    "alone": line,
    "intercept": partial(line, intercept=True),
    "points": points,
    "unguessed": partial(points, guessed=False),
    "smoothness": partial(line, prior=random_smoothness),
    "matern": partial(line, intercept=True, prior=random_matern),
}


def sampled(name, seed, **options):
    """The worst R-hat and ESS, over the field, its spectrum and the user's own variables."""
    start = time.process_time()
    with pm.Model() as model:
        MODELS[name](seed)
        trace = pm.sample(random_seed=seed, progressbar=False, **options)
    names = ["s", *(rv.name for rv in model.free_RVs if rv.name != "s_modes")]
    draws = [trace["posterior"][name].values for name in names]
    rhat, bulk, tail = rhat_and_ess(np.dstack([x.reshape(*x.shape[:2], -1) for x in draws]))
    stats = trace["sample_stats"]
    work = int(stats["diverging"].sum()), stats["n_steps"].values.mean()
    return len(draws[0]), rhat.max(), bulk.min(), tail.min(), *work, time.process_time() - start


def main(argv=None):
    parser = parser_for(__doc__, "engines")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--seeds", type=int, default=1, metavar="N")
    parser.add_argument("--chains", type=int, metavar="N", help="by default PyMC's choice")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"there is no model {unknown.pop()}")
    rows, claims, options = [], [], {"draws": 100, "tune": 100} if arguments.quick else {}
    for name in arguments.models or (["intercept"] if arguments.quick else MODELS):
        for seed in range(arguments.seeds):
            chains, rhat, bulk, tail, *rest = sampled(
                name, seed, chains=arguments.chains, **options
            )
            rows.append(
                (name, seed, chains, f"{rhat:.3f}", *(f"{x:.0f}" for x in (bulk, tail, *rest)))
            )
            print(*rows[-1], file=sys.stderr, flush=True)
            if name != "unguessed":
                holds = rhat <= 1.01 and min(bulk, tail) >= 400
                measured = f"{rhat:.3f}, {min(bulk, tail):.0f}"
                claims.append(Claim(f"R-hat and ESS: {name}, seed {seed}", measured, holds))
    folder = folder_for(arguments)
    header = ("model", "seed", "chains", "R-hat", "bulk ESS", "tail ESS", "divergences")
    write_table(folder / "own-model.md", (*header, "steps a draw", "CPU s"), rows)
    write_claims(folder / "claims-own-model.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(not all(claim.holds for claim in main()))
