"""Many realisations of one of the paper's cases, each fitted by the filter."""

import warnings

import numpy as np

import pm_lognormal as pml
from pm_lognormal.checks.truths import paper_case

PAPER = pml.SpectrumPrior.paper(100.0)


class Ensemble:
    """Arrays lead with the realisation. The same case has the same data under every prior."""

    def __init__(self, case, count, prior=PAPER, **options):
        if prior == "true":
            prior = pml.KnownSpectrum(pml.simulate(case).spectrum)
        self.truths = [paper_case(case, seed, prior=prior, **options) for seed in range(count)]
        # Collapsed bands and narrow error bars are among the things that the claims measure.
        with warnings.catch_warnings(action="ignore", category=pml.FitWarning):
            self.fits = [pml.fit(truth.problem, "filter", draws=1) for truth in self.truths]
        if failed := sum(not fit.attrs["converged"] for fit in self.fits):
            print(f"{case}: {failed} of {count} fits did not converge, and are included.")

        self.s = np.array([truth.log_field for truth in self.truths])
        self.data = np.array([truth.data for truth in self.truths])
        self.mean, self.sd = self.stack("field/log_mean"), self.stack("field/log_sd")
        self.error = self.mean - self.s
        self.k = self.fits[0]["spectrum/k"].values
        self.power, self.true_power = self.stack("spectrum/power"), self.truths[0].spectrum(self.k)
        self.noise_power = self.truths[0].noise ** 2 / self.s[0].size  # on the unit interval

    def stack(self, path):
        return np.array([fit[path].values for fit in self.fits])

    def draw(self, path):
        """The first realisation: data, truth, reconstruction, uncertainty and spectrum."""
        pml.plot(self.fits[0], self.truths[0]).savefig(path)


def rms(values, where=True):
    """One figure for each realisation."""
    return np.sqrt(np.mean(values**2, axis=tuple(range(1, values.ndim)), where=where))


def power_of(fields):
    return np.abs(np.fft.rfft(fields, norm="forward")) ** 2
