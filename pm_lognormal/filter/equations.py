"""The paper's equations, as the solvers use them. Each names its label in the paper's source.

Oppermann, Selig, Bell and Enßlin, "Reconstruction of Gaussian and log-normal fields with spectral
smoothness". The data are d = R f(s) + n, with noise covariance N, M = R' N^-1 R and j = R' N^-1 d.
A Gaussian of mean m and covariance D stands for the posterior of s, whose prior covariance is S.

The equations for the field are both written through the expected log likelihood:

    m = S score              `score` is its gradient in m
    D^-1 = S^-1 + curvature  `curvature` is minus twice its gradient in D

Those for the spectrum use whitened modes, xi_k = s_k / sqrt(P_k), of mean mu and covariance C, and
two sums over the rho_k modes of each band:

    power_k    = sum of mu_i^2      = sum of |m_i|^2 / P_k
    resolved_k = sum of (1 - C_ii)  = rho_k - sum of D_ii / P_k

The paper has no prior mean, so its m is ours less the offset. Its noise is known; ours may have a
free factor, whose terms are marked "noise". The spectrum's prior, eq:inverse-gamma and
eq:smoothnesspriorwithT, is in priors/, because the PyMC model needs it too.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..hyperparameters import hyper_matrix, hyper_vector
from ..likelihoods.expectation import ExpectedLikelihood
from ..measurement.measurement import Measurement


@dataclass(frozen=True, eq=False)
class DenseData:
    """The measurement as matrices, with the noise whitened."""

    response: Array  # N^(-1/2) R
    data: Array  # N^(-1/2) d
    normal: Array  # M


def gaussian_field(data: DenseData, mean: Array, covariance: Array) -> ExpectedLikelihood:
    """The Wiener filter, for f(s) = s.

    m = D j                         eq:WF, eq:critical-m
    D = (S^-1 + R' N^-1 R)^-1       eq:D
    j = R' N^-1 d                   eq:j

    So score = j - M m, and curvature = M.
    """
    residual = data.data - data.response @ mean
    chi_square = residual @ residual + np.vdot(data.normal, covariance)
    score = residual @ data.response
    return ExpectedLikelihood(chi_square, score, data.normal, data.normal, chi_square)


def log_normal_field(data: DenseData, mean: Array, covariance: Array) -> ExpectedLikelihood:
    """The filter for f(s) = exp(s). With e_x = <exp(s_x)> = exp(m_x + D_xx / 2):

    score_x = j_x e_x - sum_z M_xz e_x e_z exp(D_xz)                 eq:log-normal-m
    curvature_xy = M_xy e_x e_y exp(D_xy) - score_x delta_xy         eq:log-normal-D

    They are computed about the residual, with exp(D) = 1 + (exp(D) - 1), because the two terms of
    the score cancel at high signal to noise.
    """
    field = np.exp(mean + np.diag(covariance) / 2)
    residual = data.data - data.response @ field
    from_mean = data.normal * np.outer(field, field)
    from_covariance = from_mean * np.expm1(covariance)
    score = field * (residual @ data.response) - from_covariance.sum(axis=1)
    fisher = from_mean + from_covariance
    chi_square = residual @ residual + from_covariance.sum()
    return ExpectedLikelihood(chi_square, score, fisher - np.diag(score), fisher, chi_square)


def local_field(
    measurement: Measurement, mean: Array, variance: Array, precision: float = 1.0
) -> ExpectedLikelihood:
    """Where M is diagonal, only diag(D) enters, and the curvature is diagonal too:

    score_x = j_x e_x - M_xx e_x^2 exp(D_xx)                eq:log-normal-m-simplistic
    curvature_x = -j_x e_x + 2 M_xx e_x^2 exp(D_xx)         eq:log-normal-D-simplistic

    These are expectations for one datum at a time, so the likelihood has them, for any link.
    """
    link, data = measurement.link, measurement.data
    return measurement.likelihood.expected(data, link, mean, variance, precision)


def information_source(score: Array, curvature: Array, mean: Array) -> Array:
    """The j for which eq:WF, m = D j, gives the same solution: j = score + curvature m."""
    return score + apply(curvature, mean)


def relative_entropy(mu: Array, trace: float, log_det: float) -> float:
    """Of the Gaussian from the field's prior, given tr C and log det C^-1.

    (mu' mu + tr(C - 1) - log det C) / 2 = (m' S^-1 m + tr(S^-1 D - 1) - log det S^-1 D) / 2
    """
    return float(mu @ mu + trace - mu.size + log_det) / 2


def free_energy(chi_square: float, divergence: float, hyper_energy: float) -> float:
    """G = <H(s, d)> - S_B(D), the Gibbs free energy of sec:log-normal at T = 1.

    That is <chi^2> / 2, the `relative_entropy`, and minus the log prior of the hyperparameters.
    The paper's G is this one at its best P, up to a constant. For f(s) = s, this one at its best
    m and D is the Hamiltonian H(d, p) of eq:H-nosmooth.
    """
    return chi_square / 2 + divergence + hyper_energy


def hyper_gradient(power: Array, resolved: Array, chi_square: float) -> Array:
    """Of G in p = log P, and in the noise, before their prior's part is added.

    That part is alpha_k - 1 - q_k / P_k + (T p)_k, and the sum is zero where

    P_k = (q_k + sum (|m_i|^2 + D_ii) / 2) / (alpha_k - 1 + rho_k / 2 + (T p)_k),

    which is eq:critical-P-withsmooth, or eq:critical-P for T = 0.
    """
    return hyper_vector(resolved - power, -chi_square) / 2


def hyper_hessian(
    power: Array, resolved: Array, coupling: Array, overlap: Array, chi_square: float
) -> Array:
    """Its derivative, with m and D following, again before the prior's part is added.

    With K = 1 - C in blocks of bands, coupling_kl = mu_k' K_kl mu_l and overlap_kl = |K_kl|^2:

    H_kl = delta_kl (resolved_k - power_k) / 2 + coupling_kl - overlap_kl / 2.

    With the prior's part, at the optimum, this is eq:Hessian-smooth:

    (alpha_k - 1 + rho_k / 2 + (T p)_k) delta_kl + T_kl
        - sum over i in k, i' in l of (2 m_i m_i' D_ii' + D_ii'^2) / (2 P_k P_l).

    For f(s) = exp(s) it holds the curvature fixed.
    """
    spectrum = np.diag(resolved - power) / 2 + coupling - overlap / 2
    kept = power - coupling.sum(axis=1)  # mu' C mu, band by band
    mixed = kept - (resolved - overlap.sum(axis=1)) / 2
    return hyper_matrix(spectrum, mixed, noise=(chi_square - overlap.sum()) / 2 - kept.sum())


def hyper_fisher(resolved: Array, overlap: Array, n_data: int, least: float = -np.inf) -> Array:
    """The average of `hyper_hessian` over data, for scoring steps. It is not in the paper.

    Where the sums are only modelled, `least` = 0 keeps the noise's terms from turning negative.
    """
    mixed = (resolved - overlap.sum(axis=1)).clip(least)
    noise = max(n_data - resolved.sum() - mixed.sum(), least)
    return hyper_matrix(overlap, mixed, noise) / 2


def apply(curvature: Array, values: Array) -> Array:
    """The product with a curvature that is a matrix, or just its diagonal."""
    return (curvature * values.T).T if curvature.ndim == 1 else curvature @ values
