"""The paper's equations, written out densely and without the package's own operators."""

import healpy as hp
import numpy as np
from scipy import special

import pm_lognormal as pml


def harmonics(space):
    """Complex harmonics (pixels by modes) such that S = Y diag(P) Y*, and each mode's k."""
    if isinstance(space, pml.Sphere):
        theta, phi = hp.pix2ang(space.nside, np.arange(12 * space.nside**2))
        pairs = [(ell, m) for ell in range(space.lmax + 1) for m in range(-ell, ell + 1)]
        columns = [harmonic(ell, m, theta, phi) for ell, m in pairs]
        return np.array(columns).T, np.array([ell for ell, _ in pairs], float)
    shape, step = space.domain_shape, np.divide(space.extent, space.shape)
    x = np.indices(shape).reshape(len(shape), -1).T * step
    k = np.array(np.meshgrid(*map(np.fft.fftfreq, shape, step), indexing="ij"))
    k = k.reshape(len(shape), -1)
    return np.exp(2j * np.pi * x @ k) / np.sqrt(np.prod(step * shape)), np.linalg.norm(k, axis=0)


def harmonic(ell, m, theta, phi):
    ratio = special.factorial(ell - abs(m)) / special.factorial(ell + abs(m))
    legendre = special.lpmv(abs(m), ell, np.cos(theta))
    return np.sqrt((2 * ell + 1) / (4 * np.pi) * ratio) * legendre * np.exp(1j * m * phi)


def visible(space):
    """The matrix that drops the padding."""
    inside = np.zeros(space.domain_shape, bool)
    inside[tuple(slice(n) for n in space.shape)] = True
    return np.eye(inside.size)[inside.ravel()]


def smoothness(k, variance):
    """The appendix's T, over every band but the monopole."""
    x, size = np.log(k[1:]), len(k) - 1
    matrix = np.zeros((size + 1, size + 1))
    for i in range(1, size - 1):
        left, right, width = x[i] - x[i - 1], x[i + 1] - x[i], (x[i + 1] - x[i - 1]) / 2
        row = np.zeros(size + 1)
        row[i : i + 3] = np.array([1 / left, -1 / left - 1 / right, 1 / right]) / width
        matrix += width * np.outer(row, row) / variance
    return matrix


def solve(result, space, data, noise_covariance, sampling, response, alpha, q, variance):
    """Take m and P from `result`, and return both sides of each of the paper's equations.

    data = response link(sampling s) + noise. D is found by iterating its own equation.
    """
    basis, k = harmonics(space)
    band_k, power = result["spectrum"].k.values, result["spectrum"].power.values
    band = np.abs(k[:, None] - band_k).argmin(axis=1)
    maps = result["surroundings" if "surroundings" in result.children else "field"]
    mean, sd = maps.log_mean.values.ravel(), maps.log_sd.values.ravel()
    weighted = response.T @ np.linalg.inv(noise_covariance)
    j, big_m, at_sites = weighted @ data, weighted @ response, sampling @ basis
    m, d = sampling @ mean, np.diag((sampling @ sd) ** 2) / 10
    for _ in range(3000):
        if result.link == "exp":
            e = np.exp(m + np.diag(d) / 2)
            pairs = big_m * np.outer(e, e) * np.exp(d)
            force = j * e - pairs.sum(axis=1)
            precision = pairs - np.diag(force)
        else:
            force, precision = j - big_m @ m, big_m
        d_modes = np.linalg.inv(np.diag(1 / power[band]) + at_sites.conj().T @ precision @ at_sites)
        change = (at_sites @ d_modes @ at_sites.conj().T).real - d
        d += 0.3 * change
        if np.abs(change).max() < 1e-13:
            break
    m_modes = power[band] * (at_sites.conj().T @ force)
    held = np.bincount(band, np.abs(m_modes) ** 2 + np.diag(d_modes).real) / 2
    t, log_power = smoothness(band_k, variance), np.log(power)
    shape = alpha - 1 + np.bincount(band) / 2 + t @ log_power
    member = np.eye(len(band_k))[band] / power
    products = 2 * (np.outer(m_modes.conj(), m_modes) * d_modes).real + np.abs(d_modes) ** 2
    hessian = np.diag(shape) + t - member.T @ products @ member / 2
    return {
        "mean": (mean, result.offset + (basis @ m_modes).real),
        "sd": (sd, np.sqrt(np.einsum("ij,ij->i", basis @ d_modes, basis.conj()).real)),
        "power": (shape, (q + held) / power),
        "hessian": (np.linalg.inv(result["spectrum"].log_power_cov.values), hessian),
    }
