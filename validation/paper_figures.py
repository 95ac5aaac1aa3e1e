"""The paper's pictures that `pml.plot` does not draw."""

import numpy as np
from ensemble import power_of

from pm_lognormal.plots.style import DATA, ESTIMATE, TRUTH, new_figure

GREEN, PINK = "#009E73", "#CC79A7"


def _spectrum_axes(ax, fits, floor=1e-7):
    ax.loglog(fits.k[1:], fits.true_power[1:], color="black", label="true spectrum")
    ax.axhline(fits.noise_power, color=DATA, ls=":", label="noise")
    ax.set(xlabel="k", ylabel="P(k)", ylim=(floor, 3))


def _realised(ax, fits):
    ax.plot(fits.k[1:], power_of(fits.s[0])[1:], ".", color=TRUTH, label="this realisation")


def draw_unsmoothed(raw, wiener):
    figure = new_figure(12, 5)
    axes = figure.subplot_mosaic([["spectrum", "field"], ["spectrum", "error"]])
    _spectrum_axes(axes["spectrum"], raw)
    _realised(axes["spectrum"], raw)
    axes["spectrum"].plot(raw.k[1:], raw.power[0, 1:], color=ESTIMATE, label="no smoothing")
    axes["spectrum"].legend(frameon=False)
    for name, origin in (("field", 0), ("error", raw.s[0])):
        axes[name].plot(raw.data[0] - origin, "+", color=DATA, alpha=0.6, label="data")
        axes[name].plot(raw.s[0] - origin, color=TRUTH, label="truth")
        axes[name].plot(raw.mean[0] - origin, color=ESTIMATE, label="no smoothing")
        axes[name].plot(wiener.mean[0] - origin, color=GREEN, ls="--", label="Wiener filter")
    axes["field"].set(ylabel="s")
    axes["field"].legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    axes["error"].set(xlabel="pixel", ylabel="less the truth")
    return figure


def draw_spectra(ensembles, apart=False):
    """Each first realisation with its one-sigma band: in one panel, or `apart` in one each."""
    figure = new_figure(11 if apart else 7, 4.5)
    axes = figure.subplots(1, 1 + apart, squeeze=False)[0]
    for index, (name, fits) in enumerate(ensembles.items()):
        ax, colour = axes[index * apart], ESTIMATE if apart or not index else GREEN
        if not ax.lines:
            _spectrum_axes(ax, fits)
            _realised(ax, fits)
        centre, sd = (fits.fits[0]["spectrum"][n].values[1:] for n in ("log_power", "log_power_sd"))
        ends = np.exp(np.clip([centre - sd, centre + sd], -50, 50))
        ax.fill_between(fits.k[1:], *ends, color=colour, alpha=0.2, lw=0)
        ax.plot(fits.k[1:], np.exp(centre), color=colour, label=f"{name}, ± 1 sd")
        ax.legend(frameon=False, loc="lower left")
    return figure


def draw_hessian(fits):
    covariance = fits.fits[0]["spectrum/log_power_cov"].values
    sd = np.sqrt(np.diag(covariance))
    panels = {"Covariance": covariance, "Correlation": covariance / np.outer(sd, sd)}
    figure = new_figure(12.5, 5)
    for ax, (title, matrix) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        limit = np.abs(matrix).max()
        figure.colorbar(ax.imshow(matrix, "RdBu_r", vmin=-limit, vmax=limit, origin="lower"))
        ax.set(
            title=rf"{title} of log P, from the inverse Hessian; $\sigma_p^2$ = 1000",
            xlabel="k",
            ylabel="k'",
        )
    return figure


def draw_residuals(fits, residuals):
    figure = new_figure(7, 4.5)
    ax = figure.subplots()
    _spectrum_axes(ax, fits, floor=1e-5)
    for (name, power), colour in zip(
        residuals.items(), (GREEN, PINK, TRUTH, ESTIMATE), strict=True
    ):
        ax.plot(fits.k[1:], power.mean(axis=0)[1:], color=colour, label=f"residual, {name}")
    ax.set_title(f"Power of the reconstruction's error, mean of {len(fits.s)} realisations")
    ax.legend(frameon=False, loc="upper right", fontsize=9)
    return figure
