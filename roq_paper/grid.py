"""The sine-Gaussian's posterior in white noise, integrated on a grid: the reference for the samplers.

It shares no code with roq_burst. log L = A <s|h> - A^2 <h|h> / 2 is Gaussian in the amplitude A, which is
therefore integrated in closed form. alpha, f0 and tc lie on a product grid whose axes crowd towards the mass.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

_AXES = ("alpha", "f0", "tc")
_REACH = 1.4  # The spectrum is under 1e-16 of its peak beyond f0 + _REACH / alpha.
_NEGLIGIBLE = 40.0  # Points this far below the best in log L hold no mass, however small the peak's volume.
_FIRST_PEAK = 12.0  # The height in log L, that of SNR 5, of a peak that the first grid is sure to resolve.
_SEARCH_CELLS = 48  # On each axis, while the grid is finding the mass.
_FINAL_CELLS = (80, 112, 64)  # For widths good to about 1 %. The amplitude's prior cuts the ridge sharply in f0.
_EVEN_SHARE = 0.3  # Of the cells stay spread over the whole prior, for the faint modes of low SNR.
_FLATTEN = 0.25  # The rest follow this power of the marginal, so that the tail of a ridge is resolved too.


@dataclass(frozen=True)
class GridPosterior:
    """Means and widths of the free parameters, ln Z against noise alone, and (x, CDF) along each grid axis."""

    mean: dict[str, float]
    std: dict[str, float]
    log_evidence: float
    cdf: dict[str, tuple[NDArray, NDArray]]


def _even_edges(name: str, entry: Any, cells: int) -> NDArray:
    if np.ndim(entry) == 0:
        return np.array([entry, entry], float)
    power = {"alpha": 0.5, "f0": 0.2, "tc": 1.0}[name]  # Features shrink as alpha and f0 do.
    return np.linspace(entry[0] ** power, entry[1] ** power, cells + 1) ** (1 / power)


def _crowded_edges(name: str, entry: Any, edges: NDArray, mass: NDArray, cells: int) -> NDArray:
    """New edges for one axis, from the mass in its present cells."""
    even = _even_edges(name, entry, cells)
    if np.ndim(entry) == 0:
        return even
    density = np.convolve((mass / np.diff(edges)) ** _FLATTEN, [1, 2, 1], "same")
    share = np.cumsum([0, *density * np.diff(edges)])
    share = (1 - _EVEN_SHARE) * share / share[-1] + _EVEN_SHARE * np.interp(edges, even, np.linspace(0, 1, even.size))
    return np.interp(np.linspace(0, 1, cells + 1), share, edges)


def _regrid(prior: Mapping[str, Any], edges: list[NDArray], masses: list[NDArray], cells: list[int]) -> list[NDArray]:
    return [_crowded_edges(name, prior[name], edges[i], masses[i], cells[i]) for i, name in enumerate(_AXES)]


def _nodes(edges: NDArray, order: int) -> tuple[NDArray, NDArray]:
    """Gauss-Legendre nodes in each cell, and their prior masses."""
    if edges[0] == edges[-1]:
        return edges[:1], np.ones(1)
    x, w = np.polynomial.legendre.leggauss(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (x + 1) / 2).ravel(), (widths * w / 2).ravel() / widths.sum()


def _inner_products(f: NDArray, data: NDArray, alphas: NDArray, f0s: NDArray, tcs: NDArray) -> tuple[NDArray, NDArray]:
    """<s|h> over (alpha, f0, tc) and <h|h> over (alpha, f0, 1), at unit amplitude."""
    weight = 4 * (f[1] - f[0])  # The waveform is zero at 0 Hz, so that bin's weight is immaterial.
    shifted = (-1j * weight * data.conj()[:, None] * np.exp(-2j * np.pi * np.outer(f, tcs))).real.copy()
    match, power = np.empty((alphas.size, f0s.size, tcs.size)), np.empty((alphas.size, f0s.size, 1))
    for i, alpha in enumerate(alphas):
        band, width = f[f <= f0s[-1] + _REACH / alpha], 2 * (np.pi * alpha) ** 2
        h = np.exp(-width * (band - f0s[:, None]) ** 2) * -np.expm1(-4 * width * band * f0s[:, None])
        h *= alpha * math.sqrt(np.pi / 2)
        match[i], power[i, :, 0] = h @ shifted[: band.size], weight * np.sum(h * h, axis=1)
    return match, power


def _over_amplitude(match: NDArray, power: NDArray, low: float, high: float) -> tuple[NDArray, NDArray, NDArray]:
    """The log of the likelihood's average over the amplitude's prior, and the mean of A and of A^2."""
    centre, sigma = match / power, power**-0.5
    a, b = (low - centre) / sigma, (high - centre) / sigma
    # Mirror the interval into the lower tail, where the normal CDF keeps its digits.
    upper, lower = log_ndtr(np.minimum(b, -a)), log_ndtr(np.minimum(a, -b))
    log_mass = upper + np.log(-np.expm1(lower - upper))
    at_a, at_b = (np.exp(-0.5 * z * z - log_mass) / math.sqrt(2 * np.pi) for z in (a, b))
    mean = centre + sigma * (at_a - at_b)
    square = sigma**2 + centre * mean + sigma * (low * at_a - high * at_b)
    return 0.5 * match * centre + log_mass + np.log(math.sqrt(2 * np.pi) * sigma / (high - low)), mean, square


def _peaks(match: NDArray, power: NDArray, amplitude: Any) -> NDArray:
    """log L at the best amplitude that the prior allows."""
    best = np.clip(match / power, np.min(amplitude), np.max(amplitude))
    return best * (match - 0.5 * best * power)


def _integrate(
    match: NDArray, power: NDArray, weights: list[NDArray], amplitude: Any
) -> tuple[float, list[NDArray], tuple[float, float]]:
    """ln Z, the mass at each node of each axis, and the amplitude's mean and width."""
    peaks = _peaks(match, power, amplitude)
    top, mass, moments = peaks.max(), np.zeros(match.shape), np.zeros(2)
    for i in range(len(match)):  # One alpha at a time keeps the temporaries small.
        j, k = np.nonzero(peaks[i] > top - _NEGLIGIBLE)
        if np.ndim(amplitude) == 0:
            log_like, mean, square = peaks[i, j, k], amplitude, amplitude**2
        else:
            log_like, mean, square = _over_amplitude(match[i, j, k], power[i, j, 0], *amplitude)
        mass[i, j, k] = part = np.exp(log_like - top) * weights[0][i] * weights[1][j] * weights[2][k]
        moments += np.sum(part * mean), np.sum(part * square)
    total = mass.sum()
    marginals = [mass.sum(axis=others) / total for others in ((1, 2), (0, 2), (0, 1))]
    first, second = (moments / total).tolist()
    return float(top + np.log(total)), marginals, (first, math.sqrt(max(second - first**2, 0)))


def grid_posterior(f: NDArray, data: NDArray, prior: Mapping[str, Any], refine: float = 1.0) -> GridPosterior:
    """The posterior of `data` on the frequencies `f`, for S = 1.

    `prior` gives each of alpha, f0, tc and amplitude a uniform (low, high), or a number to hold it fixed. `refine`
    multiplies the number of cells on each axis.
    """
    if set(prior) != {*_AXES, "amplitude"} or any(np.shape(entry) not in ((), (2,)) for entry in prior.values()):
        raise ValueError("prior must give (low, high) or a number for each of alpha, f0, tc and amplitude")
    amplitude = prior["amplitude"]
    edges = [_even_edges(name, prior[name], _SEARCH_CELLS) for name in _AXES]

    # A needle would slip between the first nodes, so start from the likelihood to a power beta < 1, and cool.
    beta = 0.0
    while beta < 1:
        nodes, weights = zip(*(_nodes(axis, 1) for axis in edges), strict=True)
        match, power = _inner_products(f, data, *nodes)
        beta = min(4 * beta or _FIRST_PEAK / max(_peaks(match, power, amplitude).max(), _FIRST_PEAK), 1.0)
        masses = _integrate(beta * match, beta * power, list(weights), amplitude)[1]
        edges = _regrid(prior, edges, masses, [_SEARCH_CELLS] * 3)

    # Midpoints can miss a thin ridge, so the mass is weighed once more on a finer grid before the last.
    for order in (1, 2):
        edges = _regrid(prior, edges, masses, [round(refine * cells) for cells in _FINAL_CELLS])
        nodes, weights = zip(*(_nodes(axis, order) for axis in edges), strict=True)
        log_evidence, masses, moments = _integrate(*_inner_products(f, data, *nodes), list(weights), amplitude)

    mean, std, cdf = {}, {}, {}
    for name, axis, x, mass in zip(_AXES, edges, nodes, masses, strict=True):
        if x.size > 1:
            mean[name] = float(mass @ x)
            std[name] = math.sqrt(mass @ (x - mean[name]) ** 2)
            cdf[name] = axis, np.cumsum([0, *mass])[::2]
    if np.ndim(amplitude):
        mean["amplitude"], std["amplitude"] = moments
    return GridPosterior(mean, std, log_evidence, cdf)
