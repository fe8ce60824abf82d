"""One detector's strain given under two names, which would make any noise in it look coherent."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

from ..errors import InputError
from .conditioning import Segment
from .curve_check import is_noiseless

SAME_NOISE = 0.7  # Of the correlation below. A copy has 0.9 or more, and independent noise about 3/√bins.
MIN_BINS = 64  # With fewer, independent noise could reach that.
FRAMES = 16  # Frame lengths in a segment.


def refuse_copies(segments: Sequence[Segment]) -> None:
    """Refuse two detectors that have the same noise, even if it is rescaled, resampled or a little shifted."""
    noisy = [segment for segment in segments if not is_noiseless(segment)]  # Simulations may well be alike.
    for first, second in combinations(noisy, 2):
        if correlation(first, second) > SAME_NOISE:
            raise InputError(
                f"{first.detector} and {second.detector} have the same strain, noise and all, which would pass for a "
                "coherent signal; give each detector its own strain, or leave one out"
            )


def correlation(first: Segment, second: Segment) -> float:
    """Of the two whitened series in the band that they share, at the best delay. It is 0 if that is too narrow."""
    shared = np.isfinite(first.psd) & np.isfinite(second.psd)
    if shared.sum() < MIN_BINS:
        return 0.0
    a, b = (_phases_alone(segment.data[shared] / np.sqrt(segment.psd[shared])) for segment in (first, second))
    return float(np.abs(fft.fft(a * b.conj(), 4 * a.size)).max())


def _phases_alone(white: NDArray) -> NDArray:
    """The spectrum, of unit norm, once every pixel of its spectrogram has the same power.

    A signal then counts for no more than the share of the pixels that it fills, however loud or long it is.
    """
    size = 4 * (white.size // (4 * FRAMES))
    frames = signal.ShortTimeFFT(signal.windows.hann(size, sym=False), size // 4, 1, fft_mode="twosided")
    pixels = frames.stft(fft.fftshift(fft.ifft(white)))
    spectrum = fft.fft(frames.istft(np.exp(1j * np.angle(pixels)), k1=white.size))
    return spectrum / np.linalg.norm(spectrum)
