"""What a fit of wavelets looks like: its time, duration, frequency, bandwidth and hrss."""

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment
from ...fitting.posterior import energy_quantiles
from ...fitting.records import Glitch, Interval
from . import all_bins
from .kernels.constants import SIGNAL_OWNER, SKY_INDEX
from .posterior import WaveletPosterior

ENERGY_SHARES = (0.05, 0.5, 0.95)  # Duration and bandwidth span the first to the last.
HRSS_SAMPLES = 100


def shape(segment: Segment, draws: NDArray) -> list[Interval]:
    """The time, duration, frequency and bandwidth of the whitened waveforms, from the quantiles of their energy."""
    rows = []
    for draw in draws:
        times, white = segment.whiten(draw)
        begin, time, end = energy_quantiles(times, np.abs(white) ** 2, ENERGY_SHARES)
        power = np.abs(draw) ** 2 / segment.psd
        low, frequency, high = energy_quantiles(segment.layout.frequencies, power, ENERGY_SHARES)
        rows.append([time, end - begin, frequency, high - low])
    return [Interval(*column) for column in np.quantile(rows, [0.05, 0.5, 0.95], axis=0).T.tolist()]


def glitch(segment: Segment, draws: NDArray, centre: float = 0.0) -> Glitch:
    """From some of its waveforms, in a segment whose time zero is `centre` seconds after the trigger."""
    times, white = segment.whiten(draws.mean(axis=0))
    snr = np.median([np.sqrt(segment.inner(draw, draw)) for draw in draws])
    return Glitch(float(snr), float(centre + times[np.abs(white).argmax()]))


def hrss(posterior: WaveletPosterior) -> Interval:
    """√∫(h₊² + h×²) dt = √(2 ∫(|h₊|² + |h×|²) df) of the signal, in the band. One detector gives its own strain's.

    The two modes are orthonormal, so their powers add. A sample's responses are scaled to a network response of 1.
    """
    layout = posterior.segments[0].layout
    is_used = np.isfinite([segment.psd for segment in posterior.segments]).any(axis=0)
    detectors = len(posterior.segments)
    values = []
    for row in posterior.spread(HRSS_SAMPLES):
        sample, wavelets, amplitudes = (array[row] for array in posterior.wavelets)
        own = (wavelets["snr"] > 0) & (wavelets["owner"] == SIGNAL_OWNER)
        response = np.sqrt(np.exp(2 * sample["log_prior"] / SKY_INDEX) * (1 + sample["eta"] ** 2))
        modes = np.linalg.lstsq(sample["responses"][:detectors], amplitudes[own].T, rcond=None)[0]
        modes *= np.array([[1], [sample["eta"]]]) / (response if detectors > 1 else 1)
        spectra = modes @ all_bins.shapes(layout.frequencies[is_used], wavelets[own])
        values.append(np.sqrt(2 * np.sum(np.abs(spectra) ** 2) / layout.duration))
    return Interval.of(values)
