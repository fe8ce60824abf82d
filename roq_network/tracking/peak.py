"""Finding a long chirp's peak: a search of its last seconds, and then a climb down to the lowest frequency.

Each detector has a time and a complex amplitude of its own here, so the sky plays no part.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

from .. import model_calls
from ..cells import TURNS, Cells
from ..detectors import longest_delays
from ..event_rule import log_spaced, summed_about, typical_phase
from ..kernels.response import phasors
from ..marginal import Marginal
from ..response import timed
from .ridge import Ridge, points_at

TEMPLATES = 512
LEAST_SNR = 8.0  # Of the best template, beyond what the detectors' free times find in noise...
_NOISE_SQUARES = 8.0  # ...which is about this SNR² in each.
_BANDS = 64
_CYCLES = 25  # The search starts where most templates' times differ by no more periods...
_NEAR_LEAST = 1.3  # ...or else by no more than so many times the fewest...
_LEAST_BANDS = 8  # ...and it has at least these.
_CLIMBERS = 6
_FIRST_ROUNDS = 4
_LOWERING = 1.25  # Of the first frequency, in each step of the climb.
_DRIFT = 2e-3  # Of a group delay: the most that the climb may change it by.
_UNSEARCHED = 3e-3  # The share of the SNR², at the highest frequencies, that the search and the climb leave out.
_UNFITTED = 1e-5  # Likewise for the ridge.
_COARSENESS = 2.5  # Of the cells, beside those of a likelihood. They then err by 1e-4.


class Dechirped:
    """Each detector's data on a few thousand points, for waveforms like these templates and any tc of the prior.

    <s|h> = Re Σ data h exp(-2πi f t) and <h|h> = Σ weights |h|², where t counts from `middle`.
    """

    def __init__(self, marginal: Marginal, templates: NDArray, band: slice) -> None:
        like = marginal.like
        f = like._f[band]
        low, high = marginal.priors["tc"].range
        self.middle = (low + high) / 2
        reach = (high - low) / 2 + longest_delays(like._sites.positions).max()
        spectra = list(like._spectra.values())
        chirp = typical_phase(
            lambda some: model_calls.rows_of_many(like._model, some, templates)[:, 0],
            f,
            like._summed_weights[band],
        )
        bands = f[log_spaced(f.size, f, _BANDS)]
        h, delays = timed(like._model, bands, templates)
        apart = np.max((np.abs(delays - chirp.delays(bands)) + _DRIFT * np.abs(delays)) * (h != 0), axis=0) + reach
        cells = Cells(f, lambda *ends: _COARSENESS * TURNS / np.interp(ends, bands, apart).max())

        def dechirped(bins: slice) -> NDArray:
            weighted = np.array([each.data[band][bins].conj() * each.bin_weights[band][bins] for each in spectra])
            return weighted * phasors(chirp(f[bins]) - 2 * np.pi * f[bins] * self.middle)

        self.model = like._model
        self.f = cells.f
        self.data = cells.summed(dechirped) * np.exp(-1j * chirp(self.f))
        self.weights = cells.summed(lambda bins: np.array([each.bin_weights[band][bins] for each in spectra]))
        self.times = np.linspace(-reach, reach, math.ceil(2 * reach * (f[-1] - f[0])) + 3)

    @functools.cached_property
    def _shifts(self) -> NDArray:
        return np.exp(-2j * np.pi * np.outer(self.f, self.times)).astype(np.complex64)

    def filtered(self, h: NDArray) -> tuple[NDArray, NDArray]:
        """Each detector's best SNR² and its time, for each row of h."""
        norms = np.maximum(np.abs(h) ** 2 @ self.weights.T, 1e-300)
        terms = (h[:, None] * self.data / np.sqrt(norms)[..., None]).astype(np.complex64)
        squares = np.abs(terms.reshape(-1, self.f.size) @ self._shifts).astype(float) ** 2
        places = squares[:, 1:-1].argmax(axis=1) + 1
        before, peak, after = (squares[np.arange(len(squares)), places + n] for n in (-1, 0, 1))
        offsets = ((after - before) / np.maximum(4 * peak - 2 * before - 2 * after, 1e-30)).clip(-1, 1)
        times = self.times[places] + offsets * (self.times[1] - self.times[0])
        return peak.reshape(norms.shape), times.reshape(norms.shape)


class Peak(NamedTuple):
    """The best fit's deviates, and what each detector has of it."""

    z: NDArray
    squared_snrs: NDArray
    arrivals: NDArray
    amplitudes: NDArray


def find_peak(marginal: Marginal, u: NDArray) -> tuple[Ridge, Peak, Dechirped] | None:
    """From templates at these quantiles. It is None if none of them matches the data."""
    like, z = marginal.like, scipy.special.ndtri(u.clip(1e-6, 1 - 1e-6))
    templates = points_at(marginal, z)
    used = np.flatnonzero(like._summed_weights)[[0, -1]]
    band = slice(used[0], used[1] + 1)
    places = band.start + log_spaced(band.stop - band.start, like._f[band], _BANDS)
    f = like._f[places]
    weights = np.array([summed_about(places, each.bin_weights) for each in like._spectra.values()])
    h, delays = timed(like._model, f, templates)
    powers = np.mean(np.abs(h) ** 2, axis=0) * weights.sum(axis=0)
    above = np.cumsum(powers[::-1])[::-1] / powers.sum()
    top = min(int(np.sum(above > _UNSEARCHED)), f.size - 1)
    if top <= _LEAST_BANDS:
        return None
    cycles = (f * np.ptp(np.quantile(delays, [0.1, 0.9], axis=0), axis=0))[: top - _LEAST_BANDS]
    first = int(np.argmax(cycles <= max(_CYCLES, _NEAR_LEAST * cycles.min())))

    searched = Dechirped(marginal, templates, slice(places[first], places[top] + 1))
    call = functools.partial(model_calls.rows_of_many, like._model, searched.f)
    squares = searched.filtered(marginal.workers.in_chunks(call, templates)[:, 0])[0].sum(axis=1)
    climbers = z[np.argsort(-squares)[:_CLIMBERS]]
    peaks = [_climbed(marginal, searched, f, each, [f[first]] * _FIRST_ROUNDS) for each in climbers]
    peak = max(peaks, key=lambda each: each.squared_snrs.sum())
    if peak.squared_snrs.sum() < LEAST_SNR**2 + _NOISE_SQUARES * len(like.detectors):
        return None

    whole = Dechirped(marginal, points_at(marginal, peak.z[None]), slice(places[0], places[top] + 1))
    steps = math.ceil(math.log(f[first] / f[0]) / math.log(_LOWERING))
    peak = _climbed(marginal, whole, f, peak.z, np.repeat(np.geomspace(f[first], f[0], steps + 1), 2))
    h = model_calls.rows_at(like._model, f, points_at(marginal, peak.z[None])[0])[0]
    curvature = np.abs(peak.amplitudes) ** 2 @ weights * np.abs(h) ** 2
    is_fitted = np.cumsum(curvature[::-1])[::-1] > _UNFITTED * curvature.sum()
    return Ridge(marginal, f[is_fitted], curvature[is_fitted], peak.z), peak, whole


def _climbed(marginal: Marginal, data: Dechirped, f: NDArray, z: NDArray, starts: NDArray | list[float]) -> Peak:
    """A round from each of these first frequencies: measure the error of the phase about each f, and fit that."""
    bands = np.searchsorted(np.sqrt(f[1:] * f[:-1]), data.f)
    for start in starts:
        peak, terms, powers = _matched(marginal, data, z, start)
        curvature = np.bincount(bands, powers, f.size).clip(0)
        errors = np.divide(-np.bincount(bands, terms.imag, f.size), curvature, out=0 * f, where=curvature > 0)
        z = Ridge(marginal, f, curvature, peak.z).fitted(errors[None], np.zeros((1, z.size)))[0]
    return _matched(marginal, data, z, starts[-1])[0]


def _matched(marginal: Marginal, data: Dechirped, z: NDArray, start: float) -> tuple[Peak, NDArray, NDArray]:
    """The fit of one waveform, and its terms of <s|h> and of <h|h> at each point, summed over the detectors."""
    h = model_calls.rows_at(data.model, data.f, points_at(marginal, z[None])[0]) * (data.f >= start)
    _, (times,) = data.filtered(h)
    terms = data.data * h * np.exp(-2j * np.pi * np.outer(times, data.f))
    powers = data.weights * np.abs(h) ** 2
    norms = np.maximum(powers.sum(axis=1), 1e-300)
    amplitudes = terms.sum(axis=1).conj() / norms
    peak = Peak(z, np.abs(amplitudes) ** 2 * norms, data.middle + times, amplitudes)
    return peak, amplitudes @ terms, np.abs(amplitudes) ** 2 @ powers
