"""A PSD from the analysed segment alone, as in BayesLine (Littenberg and Cornish 2015).

ln S is a cubic spline in ln f that maximises Whittle's likelihood, -Σ (ln S + P / S) for the periodogram P, less a
penalty on its bending. Bins that stand far above it are lines, and keep their own power. A transient would raise the
curve, so the loud pixels of the whitened spectrogram are taken out, and the fit is made again.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, interpolate, ndimage, signal

from .layout import Layout

KNOTS_PER_OCTAVE = 5
BENDING = 0.15  # The r.m.s. of the coefficients' second differences that the penalty expects.
NEWTON_STEPS = 6
LINE = 9.0  # Times the curve: one bin of noise in 8,000 has more.
SHOULDER = 2.5  # A line reaches as far as the mean of five bins is so many times the curve.
ROUNDS = 5  # Each takes out the loudest part of what is left of a transient.
FRAMES = (0.125, 0.5)  # s: of the spectrograms. The second resolves a slow inspiral.
LOUD_PIXEL = 11.0  # Times the noise's mean: one pixel in 60,000 has more.
FAINT_PIXEL = 3.0  # A transient reaches as far as its pixels have so much.
MOST_MASKED = 0.8  # Of the time at one frequency.


def fit_psd(data: NDArray, layout: Layout, used: NDArray, window: NDArray) -> NDArray:
    """At the layout's bins, and infinite at those that are not `used`. `window` is the taper, with a point for each."""
    f = layout.frequencies[used]
    scaled = used * data * math.sqrt(2 / (layout.duration * np.mean(window**2)))
    psd = np.full(data.size, np.inf)
    psd[used] = _curve_and_lines(f, np.abs(scaled[used]) ** 2)
    for _ in range(ROUNDS):
        white, kept = scaled / np.sqrt(psd), np.ones(data.size)
        for frame in FRAMES:
            loud, masked = _loud_part(white, frame / layout.duration, window)
            white = white - loud
            kept *= 1 - masked
        if kept.min() == 1:
            break
        psd[used] = _curve_and_lines(f, (np.abs(white) ** 2 / kept)[used] * psd[used])
    return psd


def _curve_and_lines(f: NDArray, power: NDArray) -> NDArray:
    pieces = max(round(KNOTS_PER_OCTAVE * math.log2(f[-1] / f[0])), 1)
    places = pieces * np.log(f / f[0]) / math.log(f[-1] / f[0])
    design = interpolate.BSpline.design_matrix(places, np.arange(-3, pieces + 4), 3, extrapolate=True).toarray()
    bends = np.diff(np.eye(pieces + 3), 2, axis=0) / BENDING

    # The median of an exponential distribution is ln 2 times its mean.
    curve = ndimage.median_filter(power, 33, mode="nearest") / math.log(2)
    for _ in range(NEWTON_STEPS):
        lines = _grown(power > LINE * curve, ndimage.convolve1d(power / curve, np.full(5, 0.2)) > SHOULDER)
        rows = design[~lines]
        target = (np.log(curve) + power / curve - 1)[~lines]
        curve = np.exp(design @ np.linalg.solve(rows.T @ rows + bends.T @ bends, rows.T @ target))
    return np.where(lines, np.maximum(ndimage.convolve1d(power, [0.25, 0.5, 0.25]), curve), curve)


def _loud_part(white: NDArray, frame: float, window: NDArray) -> tuple[NDArray, NDArray]:
    """The spectrum of the loud pixels, and the share of the noise's power at each frequency that goes with them.

    `frame` is a share of the segment.
    """
    size = 4 * max(round(frame * white.size / 4), 2)
    frames = signal.ShortTimeFFT(signal.windows.hann(size, sym=False), size // 4, 1, fft_mode="twosided")
    series = fft.fftshift(fft.ifft(white, norm="ortho"))
    pixels = frames.stft(series)
    power = np.abs(pixels) ** 2 * np.mean(window**2) / np.sum(frames.win**2)
    is_loud = ndimage.binary_dilation(_grown(power > LOUD_PIXEL, power > FAINT_PIXEL), np.ones((3, 5)))
    loud = fft.fft(fft.ifftshift(frames.istft(pixels * is_loud, k1=white.size)), norm="ortho")

    weights = np.interp(frames.t(white.size), np.arange(white.size), window**2)
    masked = np.minimum(is_loud @ weights / weights.sum(), MOST_MASKED)
    return loud, np.interp(np.arange(white.size) / white.size, np.arange(size) / size, masked)


def _grown(seeds: NDArray, room: NDArray) -> NDArray:
    return ndimage.binary_propagation(seeds, mask=room | seeds)
