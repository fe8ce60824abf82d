"""The loudest feature anywhere in a segment, by a scan with sine-Gaussian tiles (Chatterji et al. 2004).

A tile at time t and frequency f0, with quality factor Q, sees the whitened spectrum w through the response
g = exp(-Q² (f / f0 - 1)² / 2):

    z(t) = Σ g w exp(2πi f t) / √(Σ g²).

In Gaussian noise |z|² is χ² with two degrees of freedom, so one of N tiles exceeds an SNR of ρ with a chance of at
most N exp(-ρ² / 2). Tiles overlap and the taper quietens some, so the true chance is lower.
"""

import math
from collections.abc import Callable, Iterator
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

Times = Callable[[float, float], tuple[float, float]]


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


def loudest_tile(segment: Segment, fit: NDArray | float = 0.0, within: float | Times = math.inf) -> Tile:
    """The loudest tile in the data less `fit`, a spectrum on the segment's bins.

    It lies `within` so long of the centre, or within the times that a function gives for its frequency and Q.
    """
    white = _whitened(segment, fit)
    loudest = Tile(snr=0.0, time=0.0, frequency=segment.layout.low, q=QUALITY_FACTORS[0], false_alarm=1.0)
    tiles = 0
    for frequency, q in _rows(segment.layout):
        times, snrs = _row(segment, white, frequency, q)
        begin, end = within(frequency, q) if callable(within) else (-within, within)
        scanned = (begin <= times) & (times <= end)
        snrs = snrs * scanned
        tiles += int(scanned.sum())
        if snrs.size and snrs[peak := snrs.argmax()] > loudest.snr:
            loudest = loudest._replace(snr=float(snrs[peak]), time=float(times[peak]), frequency=frequency, q=q)
    return loudest._replace(false_alarm=min(1.0, tiles * math.exp(-(loudest.snr**2) / 2)))


def echo(segment: Segment, fit: NDArray | float, tile: Tile, delay: float) -> float:
    """The SNR of the loudest such tile in this detector's data less `fit`, within `delay` of the tile's time."""
    times, snrs = _row(segment, _whitened(segment, fit), tile.frequency, tile.q)
    reach = delay + tile.q / (2 * math.pi * tile.frequency)
    return float(snrs[np.abs(times - tile.time) <= reach].max(initial=0.0))


class _White(NamedTuple):
    f: NDArray
    spectrum: NDArray
    used: NDArray


def _whitened(segment: Segment, fit: NDArray | float) -> _White:
    spectrum = (segment.data - fit) / np.sqrt(segment.psd * segment.layout.duration / 4)
    return _White(segment.layout.frequencies, spectrum.astype(np.complex64), np.isfinite(segment.psd))


def _row(segment: Segment, white: _White, frequency: float, q: float) -> tuple[NDArray, NDArray]:
    """The times and the SNRs of one row of tiles. It is empty if it has no bin that is used."""
    width, duration = frequency / q, segment.layout.duration
    near = slice(*np.searchsorted(white.f, [frequency - ENVELOPE_WIDTHS * width, frequency + ENVELOPE_WIDTHS * width]))
    response = white.used[near] * np.exp(-0.5 * ((white.f[near] - frequency) / width).astype(np.float32) ** 2)
    if not response.any():
        return np.zeros(0), np.zeros(0)
    # Moving the bins down to zero frequency leaves |z| alone, so a short transform serves.
    size = fft.next_fast_len(max(response.size, math.ceil(2 * math.pi * width * duration / SPACING)))
    snrs = np.abs(fft.ifft(response * white.spectrum[near], size, norm="forward")) / np.linalg.norm(response)
    return duration * fft.fftfreq(size), snrs


def _rows(layout: Layout) -> Iterator[tuple[float, int]]:
    """The frequency and Q of each row of tiles that are short enough to fit between the tapers."""
    untapered = layout.duration - 2 * layout.taper
    for q in QUALITY_FACTORS:
        count = math.ceil(math.log(layout.high / layout.low) * q / SPACING) + 1
        for frequency in np.geomspace(layout.low, layout.high, count).tolist():
            if ENVELOPE_WIDTHS * q / (2 * math.pi * frequency) <= untapered / 2:
                yield frequency, q
