"""Samples of wavelets on all bins, in NumPy. This shares no arithmetic with the kernels, and is the check on them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment
from .kernels.constants import MIN_NORM, SIGNAL_OWNER
from .kernels.state import Samples
from .quadrature import envelope

SUPPORT = 8  # Widths from f0 beyond which a wavelet is under 1e-13 of its peak.


def shapes(f: NDArray, wavelets: NDArray) -> NDArray:
    """ψ of each wavelet, as a row."""
    rows = np.zeros((len(wavelets), f.size), complex)
    for row, (time, f0, q, *_) in zip(rows, wavelets.tolist(), strict=True):
        near = slice(*np.searchsorted(f, [f0 * (1 - SUPPORT / q), f0 * (1 + SUPPORT / q)]))
        row[near] = envelope(f[near], f0, q) * np.exp(-2j * np.pi * f[near] * time)
    return rows


def waveforms(f: NDArray, samples: Samples, rows: NDArray, of_glitches: bool = False) -> NDArray:
    """These samples' signals, or else their glitches, shaped (rows, detectors, frequencies)."""
    detectors = samples.amplitudes.shape[2]
    signals = np.empty((len(rows), detectors, f.size), complex)
    for signal, row in zip(signals, rows, strict=True):
        wavelets = samples.wavelets[row]
        own = (wavelets["snr"] > 0) & ((wavelets["owner"] != SIGNAL_OWNER) == of_glitches)
        signal[:] = samples.amplitudes[row, own].T @ shapes(f, wavelets[own])
        if not of_glitches:  # Times are those at the first detector.
            signal[1:] *= np.exp(-2j * np.pi * f * samples.shared["delays"][row, 1:detectors, None])
    return signals


def log_marginal(segments: Sequence[Segment], wavelets: NDArray, responses: NDArray, delays: NDArray) -> float:
    """ln L with the amplitudes integrated out, by the formula in `likelihood`."""
    layout = segments[0].layout
    f = layout.frequencies
    undelayed = shapes(f, wavelets)
    is_signal = wavelets["owner"][:, None] == SIGNAL_OWNER
    size = 2 * len(wavelets)
    overlaps = np.zeros(size, complex)
    gram = np.zeros((size, size), complex)
    norms = np.zeros(len(wavelets))
    for d, segment in enumerate(segments):
        psi = np.where(is_signal, undelayed * np.exp(-2j * np.pi * f * delays[d]), undelayed)
        response = np.where(is_signal, responses[d], np.outer(wavelets["owner"] == 1 + d, [1, 0]))
        weighted = psi.conj() * (4 / layout.duration / segment.psd)
        products = weighted @ psi.T
        overlaps += ((weighted @ segment.data)[:, None] * response.conj()).ravel()
        gram += np.einsum("kj,kp,jq->kpjq", products, response.conj(), response).reshape(size, size)
        least = MIN_NORM * 4 * math.sqrt(math.pi) * wavelets["f0"] / wavelets["q"] / segment.psd.min()
        norms += np.sum(np.abs(response) ** 2, axis=1) * np.maximum(products.diagonal().real, least)
    scales = np.repeat(wavelets["snr"] / np.sqrt(2 * norms), 2)
    matrix = np.eye(size) + np.outer(scales, scales) * gram
    overlaps *= scales
    return float(np.vdot(overlaps, np.linalg.solve(matrix, overlaps)).real / 2 - np.linalg.slogdet(matrix)[1])


def largest_error(segments: Sequence[Segment], samples: Samples, rows: NDArray) -> float:
    """The kernels' largest error in ln L among these samples, with the amplitudes integrated out and as drawn."""
    errors = []
    f = segments[0].layout.frequencies
    fits = waveforms(f, samples, rows) + waveforms(f, samples, rows, of_glitches=True)
    for row, signals in zip(rows, fits, strict=True):
        sample = samples.shared[row]
        wavelets = samples.wavelets[row, : sample["count"]]
        errors.append(log_marginal(segments, wavelets, sample["responses"], sample["delays"]) - sample["log_marginal"])
        as_drawn = sum(segment.inner(segment.data - h / 2, h) for segment, h in zip(segments, signals, strict=True))
        errors.append(as_drawn - np.sum(sample["overlaps"] - sample["norms"] / 2))
    return float(np.abs(errors).max())
