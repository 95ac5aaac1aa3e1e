"""Fill the clouds of three satellite images, each by one call, and score what was hidden.

    python validation/heaton.py [satellite simulated chlorophyll] [--gpboost]
    python validation/heaton.py satellite --rehearse [--stretch none] [--step 2]

`--rehearse` never reads the test pixels: it hides training pixels under shifted copies of the
clouds. Judge any change by that. The files are looked for in PM_LOGNORMAL_DATA (default
../shared/data). The exit status is 1 if the satellite set misses a target.
"""

import argparse
import sys
import time

import numpy as np
import xarray as xr
from fold_cases import DATA
from scipy import stats

import pm_lognormal as pml

FILES = {
    "satellite": DATA / "grids/heaton_satellite.nc",
    "simulated": DATA / "grids/heaton_simulated.nc",
    "chlorophyll": DATA / "grids/modis_chl_baja_converted.nc",
}
SHIFTS = [(75, 250), (150, 0), (215, 125), (140, 330)]  # of the clouds, in pixels
# The best of the competition's entries and GPBoost, on the satellite set.
TARGETS = {"RMSE": (0, 1.53), "CRPS": (0, 0.83), "interval score": (0, 7.3)}
TARGETS |= {"coverage": (0.93, 0.97), "CPU seconds": (0, 120)}


def under_clouds(image, shift):
    """What is seen and what is hidden, under the satellite set's clouds."""
    clouds = np.roll(xr.load_dataset(FILES["satellite"])["train"].isnull(), shift, (0, 1))
    clouds = clouds[
        np.ix_(*(np.arange(n) % m for n, m in zip(image.shape, clouds.shape, strict=True)))
    ]
    return image.where(~clouds), image.where(clouds)


def splits(name, rehearse):
    file = xr.open_dataset(FILES[name])
    if name == "chlorophyll":
        return [under_clouds(file["chlor_a"], x) for x in (SHIFTS if rehearse else [(0, 0)])]
    if rehearse:
        return [under_clouds(file["train"], shift) for shift in SHIFTS]
    return [(file["train"], file["test"])]


def ours(seen, places, link, **keywords):
    """At the places: the mean, and the bounds of 95% of new data."""
    result = pml.fit(pml.read(seen, link=link, trend=True, **keywords))
    print(f"  converged: {bool(result.converged)}; stretch: {result.attrs.get('stretch')}")
    found = pml.predict(result, places)
    return [found[name].values for name in ("mean", "lower", "upper")]


def gpboost(seen, places, link, **_):
    """An exponential covariance, a plane and 20 Vecchia neighbours; of the log, for that link."""
    from gpboost import GPModel

    rows, values = pixels_of(seen)
    known, wanted = ((x - rows.mean()).to_numpy() for x in (rows, places))
    model = GPModel(
        gp_coords=known,
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=1,
    )
    model.fit(np.log(values) if link == "exp" else values, np.insert(known, 0, 1, axis=1))
    found = model.predict(
        gp_coords_pred=wanted, X_pred=np.insert(wanted, 0, 1, axis=1), predict_var=True
    )
    mean, sd = found["mu"], np.sqrt(found["var"])
    scatter = stats.lognorm(sd, scale=np.exp(mean)) if link == "exp" else stats.norm(mean, sd)
    return [scatter.mean(), *scatter.interval(0.95)]


def pixels_of(image):
    values = image.to_series().dropna().astype(float)
    return values.index.to_frame(index=False).astype(float), values.to_numpy()


def scores(truth, mean, lower, upper, link):
    """As in Heaton et al. (2019), whose CRPS takes each prediction to be Gaussian."""
    miss = (lower - truth).clip(0) + (truth - upper).clip(0)
    found = {"MAE": np.abs(truth - mean).mean(), "RMSE": np.sqrt(np.mean((truth - mean) ** 2))}
    if link == "exp":
        found["RMSE of the log"] = np.sqrt(np.mean(np.log(truth / mean) ** 2))
    else:
        sd = (upper - lower) / (2 * stats.norm.ppf(0.975))
        z = (truth - mean) / sd
        crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        found["CRPS"] = crps.mean()
    found["interval score"] = np.mean(upper - lower + 40 * miss)
    return found | {"coverage": np.mean(miss == 0)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(FILES))
    parser.add_argument("--rehearse", action="store_true")
    parser.add_argument("--gpboost", action="store_true", help="run that in our place")
    parser.add_argument("--step", type=int, default=1, help="take every so many pixels")
    parser.add_argument("--stretch")
    parser.add_argument("--likelihood")
    options, missed = parser.parse_args(), []
    keywords = {x: getattr(options, x) for x in ("stretch", "likelihood") if getattr(options, x)}
    for name in options.cases or FILES:
        if not (FILES[name].exists() and FILES["satellite"].exists()):
            print(f"{name}: skipped, as its files are not in {DATA}")
            continue
        link, runs = "exp" if name == "chlorophyll" else "identity", []
        for split in splits(name, options.rehearse):
            seen, hidden = (image[:: options.step, :: options.step] for image in split)
            (places, truth), start = pixels_of(hidden), time.process_time()
            predicted = (gpboost if options.gpboost else ours)(seen, places, link, **keywords)
            runs.append(scores(truth, *predicted, link))
            runs[-1]["CPU seconds"] = time.process_time() - start
        found = {key: np.mean([run[key] for run in runs]) for key in runs[0]}
        print(f"{name}: " + ", ".join(f"{key} {x:.4g}" for key, x in found.items()), flush=True)
        if name == "satellite" and not (options.rehearse or options.gpboost):
            missed = [key for key, (low, high) in TARGETS.items() if not low < found[key] < high]
            print(f"  missed: {', '.join(missed) or 'nothing'}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
