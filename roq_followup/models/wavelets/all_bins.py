"""Samples of wavelets on all bins, in NumPy. This shares no arithmetic with the kernels, and is the check on them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment
from .kernels.constants import MIN_NORM
from .kernels.state import Samples
from .quadrature import envelope

SUPPORT = 8  # Widths from f0 beyond which a wavelet is under 1e-13 of its peak.


def shapes(f: NDArray, wavelets: NDArray) -> NDArray:
    """ψ of each wavelet, as a row."""
    rows = np.zeros((len(wavelets), f.size), complex)
    for row, (time, f0, q, _) in zip(rows, wavelets.tolist(), strict=True):
        near = slice(*np.searchsorted(f, [f0 * (1 - SUPPORT / q), f0 * (1 + SUPPORT / q)]))
        row[near] = envelope(f[near], f0, q) * np.exp(-2j * np.pi * f[near] * time)
    return rows


def waveforms(f: NDArray, samples: Samples, rows: NDArray) -> NDArray:
    """These samples' signals, shaped (rows, detectors, frequencies)."""
    detectors = samples.amplitudes.shape[2]
    signals = np.empty((len(rows), detectors, f.size), complex)
    for signal, row in zip(signals, rows, strict=True):
        count = samples.shared["count"][row]
        delays = samples.shared["delays"][row, :detectors, None]
        undelayed = samples.amplitudes[row, :count].T @ shapes(f, samples.wavelets[row, :count])
        signal[:] = undelayed * np.exp(-2j * np.pi * f * delays)
    return signals


def log_marginal(segments: Sequence[Segment], wavelets: NDArray, responses: NDArray, delays: NDArray) -> float:
    """ln L with the amplitudes integrated out, by the formula in `likelihood`."""
    layout = segments[0].layout
    f = layout.frequencies
    psi = shapes(f, wavelets)
    size = 2 * len(wavelets)
    overlaps = np.zeros(size, complex)
    gram = np.zeros((size, size), complex)
    norms = np.zeros(len(wavelets))
    for segment, response, delay in zip(segments, responses, delays, strict=False):
        weighted = psi.conj() * (4 / layout.duration / segment.psd)
        products = weighted @ psi.T
        overlaps += np.kron(weighted @ (segment.data * np.exp(2j * np.pi * f * delay)), response.conj())
        gram += np.kron(products, np.outer(response.conj(), response))
        least = MIN_NORM * 4 * math.sqrt(math.pi) * wavelets["f0"] / wavelets["q"] / segment.psd.min()
        norms += np.sum(np.abs(response) ** 2) * np.maximum(products.diagonal().real, least)
    scales = np.repeat(wavelets["snr"] / np.sqrt(2 * norms), 2)
    matrix = np.eye(size) + np.outer(scales, scales) * gram
    overlaps *= scales
    return float(np.vdot(overlaps, np.linalg.solve(matrix, overlaps)).real / 2 - np.linalg.slogdet(matrix)[1])


def largest_error(segments: Sequence[Segment], samples: Samples, rows: NDArray) -> float:
    """The kernels' largest error in ln L among these samples, with the amplitudes integrated out and as drawn."""
    errors = []
    for row, signals in zip(rows, waveforms(segments[0].layout.frequencies, samples, rows), strict=True):
        sample = samples.shared[row]
        wavelets = samples.wavelets[row, : sample["count"]]
        errors.append(log_marginal(segments, wavelets, sample["responses"], sample["delays"]) - sample["log_marginal"])
        as_drawn = sum(segment.inner(segment.data - h / 2, h) for segment, h in zip(segments, signals, strict=True))
        errors.append(as_drawn - np.sum(sample["overlaps"] - sample["norms"] / 2))
    return float(np.abs(errors).max())
