"""GPBoost on the folds of `fold_cases`, under each likelihood and covariance that suits a case."""

import itertools
import time

import numpy as np
import pandas as pd
from fold_cases import FOLDS, log_density, scores
from scipy import stats

COVARIANCES = {
    "exponential": ("matern", 0.5),
    "Matern 3/2": ("matern", 1.5),
    "Matern 5/2": ("matern", 2.5),
    "exponential, a range for each axis": ("matern_ard", 0.5),
    "Matern 3/2, a range for each axis": ("matern_ard", 1.5),
}
FOR_COUNTS = ("poisson", "poisson with a nugget", "negative_binomial")
FOR_ASSAYS = ("gaussian", "gaussian of the log", "lognormal", "gamma")
SHARES_OF_LIMIT = (1, 0.5, 0.25)  # GPBoost has no censoring, so a share of the limit stands in
_DRAWS = 10_000


def all_scores(case):
    """By the name of each setting, the scores of every datum."""
    table, found = case.table(), {}
    for likelihood, covariance, share in itertools.product(
        FOR_COUNTS if case.exposure else FOR_ASSAYS,
        COVARIANCES,
        SHARES_OF_LIMIT if case.censored else [1],
    ):
        name = f"{likelihood}; {covariance}" + f"; {share:g} of the limit" * bool(case.censored)
        folds = [
            _fold(
                case, table[table.fold != k], table[table.fold == k], likelihood, covariance, share
            )
            for k in range(FOLDS)
        ]
        found[name] = pd.concat(folds).sort_index()
    return pd.concat(found, names=["setting", "row"])


def _fold(case, seen, unseen, likelihood, covariance, share):
    import gpboost

    def places(rows):
        return rows[["x", "y"]].to_numpy(float)

    def design(rows):
        return np.column_stack(
            [np.ones(len(rows)), rows[[case.covariates] if case.covariates else []]]
        )

    def offset(rows):
        return np.log(rows[case.exposure].to_numpy(float)) if case.exposure else None

    start = time.process_time()
    values = seen[case.value].to_numpy(float) * np.where(case.below(seen), share, 1)
    nugget = likelihood.endswith("nugget")
    function, shape = COVARIANCES[covariance]
    model = gpboost.GPModel(
        likelihood.split()[0],
        group_data=seen.index.to_numpy() if nugget else None,
        gp_coords=places(seen),
        cov_function=function,
        cov_fct_shape=shape,
        num_parallel_threads=1,
    )
    response = np.log(values) if likelihood.endswith("log") else values
    model.fit(response, design(seen), {"max_num_restarts_lbfgs": 2}, offset(seen))
    latent = model.predict(
        predict_response=False,
        predict_var=True,
        group_data_pred=unseen.index.to_numpy() if nugget else None,
        gp_coords_pred=places(unseen),
        X_pred=design(unseen),
        offset=offset(seen),
        offset_pred=offset(unseen),
    )
    seconds = time.process_time() - start
    mean, sd, given = latent["mu"], np.sqrt(latent["var"].clip(0)), _scatter(likelihood, model)
    rng = np.random.default_rng(0)
    draws = given(rng.normal(mean, sd, (_DRAWS, mean.size))).rvs(random_state=rng)
    bounds = np.quantile(draws, [0.025, 0.975], axis=0)
    densities = log_density(case, unseen, mean, sd, given)
    return scores(case, unseen, densities, draws.mean(axis=0), *bounds).assign(seconds=seconds)


def _scatter(likelihood, model):
    """The distribution of a datum, as a function of GPBoost's latent variable."""
    if likelihood.startswith("poisson"):
        return lambda s: stats.poisson(np.exp(s))
    if likelihood.startswith("gaussian"):
        sd = np.sqrt(np.ravel(model.get_cov_pars())[0])
        if likelihood.endswith("log"):
            return lambda s: stats.lognorm(sd, scale=np.exp(s))
        return lambda s: stats.norm(s, sd)
    first = np.ravel(model.get_aux_pars())[0]
    return {
        "negative_binomial": lambda s: stats.nbinom(first, first / (first + np.exp(s))),
        "lognormal": lambda s: stats.lognorm(np.sqrt(first), scale=np.exp(s - first / 2)),
        "gamma": lambda s: stats.gamma(first, scale=np.exp(s) / first),
    }[likelihood]
