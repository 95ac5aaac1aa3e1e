"""The paper's experiments on log-normal fields: the line, the torus and the masked sphere."""

import numpy as np
from claims import Claim, exceeds, with_error
from ensemble import Ensemble, rms


def _contrast(fits, values):
    """The rms of `values` in the faint half of each field's observed pixels, over the bright."""
    s = np.where(np.isnan(fits.data), np.nan, fits.s)
    middle = np.nanmedian(s, axis=tuple(range(1, s.ndim)), keepdims=True)
    return rms(values, s < middle) / rms(values, s >= middle)


def _correlation(ours, theirs):
    pairs = zip(ours, theirs, strict=True)
    return np.array([np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in pairs])


def line(folder, count):
    fits = {case: Ensemble(case, count) for case in ("mild", "nonlinear", "noisy")}
    for case, ensemble in fits.items():
        ensemble.draw(folder / f"{case}.png")
    mild, nonlinear, noisy = fits.values()
    yield _agreement("Mildly non-linear", mild)
    error, sd = _contrast(mild, mild.error), _contrast(mild, mild.sd)
    yield Claim(
        "It is better where the field is bright, and the error bars show that",
        f"faint half over bright half: error {with_error(error)}, sd {with_error(sd)}",
        exceeds(error, 1) and exceeds(sd, 1),
    )
    stronger = _contrast(nonlinear, nonlinear.error)
    yield Claim(
        "Highly non-linear: that effect is stronger",
        f"error {with_error(stronger)}, sd {with_error(_contrast(nonlinear, nonlinear.sd))}",
        exceeds(stronger, error),
    )
    yield from _high_noise(noisy, Ensemble("noisy", count, "true"))


def _agreement(name, fits):
    match = _correlation(fits.mean, fits.s)
    text = f"{name}: the reconstruction agrees well with the truth"
    return Claim(text, f"correlation {with_error(match)}", match.mean() > 0.8)


def _high_noise(noisy, informed):
    inside = np.mean(np.abs(noisy.error) < noisy.sd, axis=1)
    yield Claim(
        "High noise: the error bars are not a 68% interval",
        f"they hold {with_error(inside)} of the pixels",
        exceeds(0.683, inside),
    )
    ratio = (noisy.power / noisy.true_power)[:, noisy.k > 10]
    low = np.mean(ratio < 1, axis=1)
    yield Claim(
        "The power on noise-dominated scales is in general too low",
        f"in {with_error(low)} of the bands over k = 10; median ratio {np.median(ratio):.2g}",
        exceeds(low, 0.5),
    )
    troughs = [np.any(fits.error < -3 * fits.sd, axis=1) * 1.0 for fits in (noisy, informed)]
    yield Claim(
        "The missing power can make false troughs",
        "{:.0%} of the fits dip 3 sd below the truth, and {:.0%} with the true spectrum".format(
            *np.mean(troughs, axis=1)
        ),
        exceeds(*troughs),
    )
    match = _correlation(noisy.stack("field/mean"), np.exp(noisy.s))
    good = np.mean(match > 0.8)
    yield Claim(
        "The main features are still reconstructed",
        f"correlation of exp(s): median {np.median(match):.2f}; over 0.8 in {good:.0%} of the fits",
        np.median(match) > 0.8,
    )


def torus(folder, count, size):
    fits = Ensemble("torus", count, size=size, bands=17)
    fits.draw(folder / "torus.png")
    yield _agreement("Torus", fits)
    error = _contrast(fits, fits.error)
    yield Claim(
        "It is less accurate where the field is faint",
        f"error in the faint half over the bright half: {with_error(error)}",
        exceeds(error, 1),
    )


def sphere(folder, count, size):
    fits = Ensemble("sphere", count, size=size, bands="all")
    fits.draw(folder / "sphere.png")
    gap = np.isnan(fits.data)
    error, blind = rms(fits.error, gap), rms(fits.s, gap)
    yield Claim(
        "Sphere: the reconstruction reaches into the gap",
        f"rms error there {with_error(error)}, against {with_error(blind)} for the prior mean",
        exceeds(blind, error),
    )
    faint, hidden = _contrast(fits, fits.sd), rms(fits.sd, gap) / rms(fits.sd, ~gap)
    yield Claim(
        "The uncertainty is higher where the field is faint, and in the gap",
        f"sd {with_error(faint)} times that where bright; {with_error(hidden)} times that outside",
        exceeds(faint, 1) and exceeds(hidden, 1),
    )
    excess = np.expm1(fits.sd) / fits.sd - 1
    close = np.mean(excess < 0.2)
    yield Claim(
        "The sd of s approximates the fractional uncertainty exp(sd) - 1 well in most regions",
        f"median excess {np.median(excess):.0%}; within 20% in {close:.0%} of the pixels",
        close > 0.5,
    )
