"""The paper's experiments on Gaussian fields: what the smoothness prior is good for."""

import numpy as np
from claims import Claim, exceeds, with_error
from ensemble import Ensemble, power_of, rms
from paper_figures import draw_hessian, draw_residuals, draw_spectra, draw_unsmoothed

import pm_lognormal as pml


def windowed_filter(data, noise_power, window, steps=3000):
    """The paper's iteration, with the spectrum convolved after each step.

    The package has no such method. On a periodic line with even noise every mode stands alone.
    """
    modes = np.fft.rfft(data, norm="forward")
    smooth = np.array([np.convolve(row, window, "same") for row in np.eye(modes.shape[-1])])
    smooth /= smooth.sum(axis=0)
    observed = power = np.abs(modes) ** 2
    for _ in range(steps):
        gain = power / (power + noise_power)
        power = (gain**2 * observed + gain * noise_power) @ smooth
    return np.fft.irfft(gain * modes, data.shape[-1], norm="forward")


def smoothing(folder, count):
    priors = {v: pml.SpectrumPrior.paper(v) for v in (None, 1000, 100, 10)} | {"true": "true"}
    fits = {name: Ensemble("gaussian", count, prior) for name, prior in priors.items()}
    raw = fits[None]
    windowed = windowed_filter(raw.data, raw.noise_power, np.blackman(9))
    residuals = {
        "no smoothing": power_of(raw.error),
        "Blackman window": power_of(windowed - raw.s),
        "smoothness prior": power_of(fits[100].error),
        "true spectrum": power_of(fits["true"].error),
    }
    draw_unsmoothed(raw, fits["true"]).savefig(folder / "no-smoothing.png")
    smooth = {rf"$\sigma_p^2$ = {variance}": fits[variance] for variance in (1000, 10)}
    draw_spectra(smooth).savefig(folder / "smoothness-prior.png")
    draw_hessian(fits[1000]).savefig(folder / "inverse-hessian.png")
    draw_residuals(raw, residuals).savefig(folder / "residual-power.png")
    yield from _without_smoothing(raw, fits["true"])
    yield from _with_smoothing(raw, fits[1000], fits[10])
    yield from _residual_power(raw, *residuals.values())


def _far_off(fits, bands):
    ratio = (fits.power / fits.true_power)[:, bands]
    return np.mean((ratio < 0.1) | (ratio > 10), axis=1)


def _bend(fits):
    """The rms distance of log P from the nearest power law."""
    line, log_power = np.vander(np.log(fits.k[1:]), 2), fits.stack("spectrum/log_power")[:, 1:]
    return rms(log_power - log_power @ line @ np.linalg.pinv(line))


def _without_smoothing(raw, wiener):
    wild, tame = _far_off(raw, raw.k > 10), _far_off(raw, raw.k <= 10)
    yield Claim(
        "Without smoothing the spectrum fluctuates wildly for k > 10",
        f"{wild.mean():.0%} of those bands are off tenfold, and {tame.mean():.0%} of the others",
        wild.mean() > 0.5 and exceeds(wild, tame),
    )
    faint, peak = raw.true_power < raw.noise_power, raw.power > raw.noise_power
    residual = power_of(raw.error)
    ratio = residual[faint & peak].mean() / residual[faint & ~peak].mean()
    yield Claim(
        "Scales whose power peaks above the noise by chance are especially misrepresented",
        f"{ratio:.1f} times the residual power of the other noise-dominated bands",
        ratio > 2,
    )
    yield Claim(
        "The true spectrum gives smaller residuals",
        f"rms {with_error(rms(wiener.error), 3)} against {with_error(rms(raw.error), 3)}",
        exceeds(rms(raw.error), rms(wiener.error)),
    )


def _with_smoothing(raw, loose, strict):
    off = [_far_off(fits, raw.k > 0).mean() for fits in (loose, strict, raw)]
    yield Claim(
        "With σ_p² = 1000 or 10 the spectrum is much closer to the truth",
        "{:.0%} and {:.0%} of the bands are off tenfold, against {:.0%}".format(*off),
        max(off[:2]) < off[2] / 2,
    )
    bends = _bend(strict), _bend(loose)
    yield Claim(
        "With σ_p² = 10 it is closer to a power law than with 1000",
        "log P strays from one by {:.2f} against {:.2f} (medians)".format(
            *np.median(bends, axis=1)
        ),
        exceeds(bends[1] > bends[0], 0.5),
    )
    sd, covariance = loose.stack("spectrum/log_power_sd"), loose.stack("spectrum/log_power_cov")
    correlation = np.diagonal(covariance, 3, 1, 2) / (sd[:, 3:] * sd[:, :-3])
    small, large = correlation[:, 25:].mean(axis=1), correlation[:, 1:8].mean(axis=1)
    yield Claim(
        "The spectrum's errors are correlated, most of all on small scales",
        f"bands 3 apart: {with_error(small)} for k ≥ 25, {with_error(large)} for k ≤ 10",
        exceeds(small, large),
    )
    miss = np.abs(loose.stack("spectrum/log_power") - np.log(loose.true_power))
    inside = np.mean(miss < sd, axis=1)
    yield Claim(
        "The inverse Hessian typically underestimates the spectrum's uncertainty",
        f"its 68% band holds {with_error(inside)} of the true bands (σ_p² = 1000)",
        exceeds(0.683, inside),
    )


def _residual_power(fits, raw, windowed, smooth, wiener):
    signal, noise = fits.true_power, fits.noise_power
    strong, weak = signal > 10 * noise, signal < noise / 10
    ratios = np.mean(wiener[:, strong] / noise), np.mean(wiener[:, weak] / signal[weak])
    yield Claim(
        "With the true spectrum, the residual power is the lesser of noise and signal",
        "{:.2f} of the noise and {:.2f} of the signal, where either is a tenth of the other".format(
            *ratios
        ),
        all(0.8 < ratio < 1.25 for ratio in ratios),
    )
    faint = [x[:, signal < noise].sum(axis=1) for x in (raw, wiener)]
    yield Claim(
        "Without smoothing it is much larger on noise-dominated scales",
        f"{faint[0].mean() / faint[1].mean():.1f} times that with the true spectrum",
        exceeds(faint[0], 1.5 * faint[1]),
    )
    raw, windowed, smooth = (x.sum(axis=1) for x in (raw, windowed, smooth))
    least = wiener.sum(axis=1).mean()
    yield Claim(
        "With the smoothness prior it is close to that with the true spectrum",
        f"{smooth.mean() / least:.2f} times it, over all scales",
        smooth.mean() < 1.2 * least,
    )
    yield Claim(
        "A Blackman window helps, but the smoothness prior does better",
        f"{windowed.mean() / least:.2f} times it, and {raw.mean() / least:.2f} without smoothing",
        exceeds(raw, windowed) and exceeds(windowed, smooth),
    )


def awkward_spectra(folder, count):
    """Gaussian and triangular correlations, whose spectra the smoothness prior disfavours."""
    bell, triangle = Ensemble("bell", count), Ensemble("triangle", count)
    spectra = {"Gaussian correlation": bell, "triangular correlation": triangle}
    draw_spectra(spectra, apart=True).savefig(folder / "awkward-spectra.png")
    excess = np.median(np.log10(bell.power[:, 40] / bell.true_power[40]))
    yield Claim(
        "For a Gaussian correlation the spectrum stays too flat on small scales",
        f"{excess:.1f} decades too high at k = 40 (median)",
        excess > 1,
    )
    dip, crest = 31, 45  # the true spectrum's first zero, and its next maximum
    ratio = np.median(triangle.power / triangle.true_power, axis=0)
    yield Claim(
        "For a triangular one it misses the drop to zero",
        f"{ratio[dip]:.0f} times too high at k = {dip} (median)",
        ratio[dip] > 10,
    )
    rises = triangle.power[:, crest] > triangle.power[:, dip]
    yield Claim(
        "It does show the rise above the noise that follows",
        f"in {rises.mean():.0%} of the fits; {ratio[crest]:.2f} of the truth at k = {crest}",
        rises.mean() > 0.5 and 0.5 < ratio[crest] < 2,
    )
    losses = []
    for case, fits in (("bell", bell), ("triangle", triangle)):
        fits.draw(folder / f"{case}.png")
        losses.append(rms(fits.error).mean() / rms(Ensemble(case, count, "true").error).mean())
    yield Claim(
        "The field does not suffer much in either case",
        "{:.2f} and {:.2f} times the rms error with the true spectrum".format(*losses),
        max(losses) < 1.1,
    )
