"""The loudest feature anywhere in a segment, by a scan with sine-Gaussian tiles (Chatterji et al. 2004).

A tile at time t and frequency f0, with quality factor Q, sees the whitened spectrum w through the response
g = exp(-Q² (f / f0 - 1)² / 2):

    z(t) = Σ g w exp(2πi f t) / √(Σ g²).

In Gaussian noise |z|² is χ² with two degrees of freedom, so one of N tiles exceeds an SNR of ρ with a chance of at
most N exp(-ρ² / 2). Tiles overlap and the taper quietens some, so the true chance is lower.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..data.conditioning import Segment
from ..data.layout import ENVELOPE_WIDTHS, Layout

QUALITY_FACTORS = (2, 4, 8, 16, 32, 64)
# Tiles lie this far apart, in units of their own bandwidth f0 / Q and duration Q / 2π f0. A burst midway between
# two loses 3 % of its SNR in each of time, frequency and Q.
SPACING = 0.7
FALSE_ALARM = 1e-3  # The most that Gaussian noise may give a significant tile, in one segment.


class Tile(NamedTuple):
    """`time` is in seconds after the segment's centre. `false_alarm` bounds noise's chance of a louder tile."""

    snr: float
    time: float
    frequency: float
    q: float
    false_alarm: float

    @property
    def significant(self) -> bool:
        return self.false_alarm < FALSE_ALARM


def loudest_tile(segment: Segment, fit: NDArray | float = 0.0, within: float = math.inf) -> Tile:
    """The loudest tile in the data less `fit`, a spectrum on the segment's bins, `within` so long of the centre."""
    layout = segment.layout
    f = layout.frequencies
    used = np.isfinite(segment.psd)
    white = (segment.data - fit) / np.sqrt(segment.psd * layout.duration / 4)
    loudest = Tile(snr=0.0, time=0.0, frequency=layout.low, q=QUALITY_FACTORS[0], false_alarm=1.0)
    tiles = 0
    for frequency, q in _rows(layout):
        width = frequency / q
        near = slice(*np.searchsorted(f, [frequency - ENVELOPE_WIDTHS * width, frequency + ENVELOPE_WIDTHS * width]))
        response = used[near] * np.exp(-0.5 * ((f[near] - frequency) / width) ** 2)
        if not response.any():
            continue
        # Moving the bins down to zero frequency leaves |z| alone, so a short transform serves.
        size = fft.next_fast_len(max(response.size, math.ceil(2 * math.pi * width * layout.duration / SPACING)))
        snrs = np.abs(fft.ifft(response * white[near], size, norm="forward")) / np.linalg.norm(response)
        times = layout.duration * fft.fftfreq(size)
        scanned = np.abs(times) <= within
        tiles += int(scanned.sum())
        peak = np.argmax(snrs * scanned)
        if snrs[peak] > loudest.snr:
            loudest = loudest._replace(snr=float(snrs[peak]), time=float(times[peak]), frequency=frequency, q=q)
    return loudest._replace(false_alarm=min(1.0, tiles * math.exp(-(loudest.snr**2) / 2)))


def _rows(layout: Layout) -> Iterator[tuple[float, int]]:
    """The frequency and Q of each row of tiles that are short enough to fit between the tapers."""
    untapered = layout.duration - 2 * layout.taper
    for q in QUALITY_FACTORS:
        count = math.ceil(math.log(layout.high / layout.low) * q / SPACING) + 1
        for frequency in np.geomspace(layout.low, layout.high, count).tolist():
            if ENVELOPE_WIDTHS * q / (2 * math.pi * frequency) <= untapered / 2:
                yield frequency, q
