"""A coarse search for the binary, which tells the sampler which chirp masses are worth its while.

Templates lie evenly in a coordinate y(chirp mass), in which a step of 1 costs about a tenth of the SNR², and have a
quasi-random mass ratio and aligned spin. The best are then improved by differential evolution. A template's log L is
the sum of each detector's own, within the light's travel time.

Templates that last about as long share a chirp. Divided by it, they and their signals last under a few seconds, so a
template of minutes costs no more than a short one.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

import roq_network as rn
from roq_network.workers import CHUNK, Workers

from ...data.conditioning import Segment
from ...data.layout import MAX_DELAY, Layout
from ...fitting.job import Context
from . import prior
from .choices import Choices
from .inspiral import SPARE, SUN, cut_inspiral, frequency_before, sensitivity, time_to_merger

BAND = (30.0, 512.0)  # Hz. The lightest template starts at the first, which costs it a few percent of its SNR.
RATE = 1024  # Hz, of the matched filters.
STEPS_PER_E_FOLD = 8  # Of the chirp mass, where the merger dominates.
TEMPLATES_PER_STEP = {False: 16, True: 6}  # For black holes, and for neutron stars, whose spins are small.
LEAST_TEMPLATES = 128
GENERATIONS, PARENTS, CHILDREN = 4, 12, 32
SHORT = 4  # s of the data that are kept, once a shared chirp has been taken out.
CHIRP_SPACING = 1.5  # s, in how long those chirps last from the band's lower edge.
FASTEST = 0.3  # An orbit's speed up to which the post-Newtonian series gives that time.
# A template's share of ln B is its log L and its prior's ln, less about this much for the extrinsic parameters.
OCCAM = 10.0
DECISIVE = 8.0  # ln B beyond which sources too far to be heard have no share of the posterior.
UNHEARD_SHARE = 0.01  # Of their prior, at the light end, is left out when they have.
BEYOND_STEPS = 40  # How far beyond the prior's range to look for a better fit...
BEYOND_SECONDS = 1.0  # ...and how far from the trigger.
HEAVIEST = 500.0
LIGHT = 5.0  # Up to this chirp mass, a binary has little of its SNR in any one pixel of time and frequency...
PIXEL = 0.125  # ...of so many seconds...
LOUD_PIXEL = 8.0  # ...so that one with this SNR is left out of the search, or as many times more as `sensitivity`.
WIDEST_GAP = 10.0  # Steps between the templates of one peak.
NEAR_SPIN, NEAR_RATIO = 0.15, 0.2  # The reach of a region about a template: of the largest spin, and in ln q.


class Templates(NamedTuple):
    points: NDArray  # Rows of y, ln of the mass ratio, and the spin.
    log_l: NDArray
    times: NDArray  # After the trigger.
    snrs: NDArray  # (templates, detectors)
    distances: NDArray  # Mpc, at which a well placed source would be as loud.


class Found(NamedTuple):
    """The chirp masses to sample, the parts of that range with a peak, and the best template's numbers.

    Its `score` is roughly its ln B.
    """

    chirp_mass: tuple[float, float]
    regions: list[dict[str, tuple[float, float]]]
    log_l: float
    score: float
    best_chirp_mass: float


class Rival(NamedTuple):
    """The best template near the prior, within it or not."""

    chirp_mass: float
    time: float
    log_l: float
    snrs: dict[str, float]


def searched_band(short: Layout) -> tuple[float, float]:
    return max(BAND[0], short.low + 1), min(max(BAND[1], 4 * short.low), short.high)


class Bank:
    """Over the model's chirp masses, or those that are `searched`."""

    def __init__(self, model: Choices, context: Context, searched: tuple[float, float] | None = None) -> None:
        self.model = model
        self.searched = searched or model.chirp_mass
        self.max_spin = max(model.max_spins)
        self.workers = Workers(context.job.threads)
        self.rng = np.random.default_rng(0)
        self.waveform: Any = rn.lal_waveform("IMRPhenomXAS", dominant_mode=True)
        lowest, highest = searched_band(context.job.layout)
        self.inspiral = cut_inspiral(context, self.searched[0], model.window, lowest, highest)
        self.f = self.inspiral.layout.frequencies
        self.weights = np.array([4 / self.inspiral.layout.duration / s.psd for s in self.inspiral.segments])
        to_trigger = np.exp(-2j * np.pi * self.f * self.inspiral.centre)
        spectra = np.array([segment.data for segment in self.inspiral.segments])
        if self.searched[1] <= LIGHT:
            spectra = np.array([_without_loud_pixels(segment) for segment in self.inspiral.segments])
        self.weighted_data = (self.weights * spectra * to_trigger * self.weights.max() ** -0.5).astype(np.complex64)
        self.rate = fft.next_fast_len(max(RATE, math.ceil(highest) + 1))
        nearest = np.rint(self.f * SHORT).astype(int)
        self.bins = np.arange(nearest[0], nearest[-1] + 1)  # Of the short data.
        self.short_weights = np.array([np.bincount(nearest - nearest[0], row) for row in self.weights])
        self.dechirped = functools.cache(self._dechirped)
        self.masses = np.geomspace(self.searched[0] / 3, max(HEAVIEST, self.searched[1]), 4000)
        steps = self._steps_per_chirp_time(lowest) * self.masses ** (-5 / 3) - STEPS_PER_E_FOLD * np.log(self.masses)
        self.steps = -steps

    def _steps_per_chirp_time(self, lowest: float) -> float:
        """dy / d(M^(-5/3)), from the spread of the leading phase that no time and no constant phase takes up."""
        earliest = max(lowest, frequency_before(self.searched[0], max(self.inspiral.room.values())))
        power = self.weights.sum(axis=0) * self.f ** (-7 / 3) * (self.f >= min(earliest, self.f[-1] / 2))
        phase = 3 / 128 * (math.pi * SUN * self.f) ** (-5 / 3)
        left = phase - np.polyval(np.polyfit(self.f, phase, 1, w=np.sqrt(power / power.max())), self.f)
        return math.sqrt(np.average(left**2, weights=power)) / 0.63

    def chirp_mass(self, y: NDArray | float) -> NDArray:
        return np.exp(np.interp(y, self.steps, np.log(self.masses)))

    def _y(self, chirp_mass: tuple[float, float]) -> NDArray:
        return np.interp(np.log(chirp_mass), np.log(self.masses), self.steps)

    # ---- Filtering

    def _chirp(self, number: int, f: NDArray) -> NDArray:
        """exp(i phase) at the leading order, for a chirp that lasts so many spacings from the band's lower edge."""
        lowest = self.f[0]
        return np.exp(-2j * np.pi * number * CHIRP_SPACING * 3 / 5 * lowest * (f / lowest) ** (-5 / 3))

    def _dechirped(self, number: int) -> NDArray:
        """The weighted data over a shared chirp, within some seconds of the trigger, on the short bins."""
        layout = self.inspiral.layout
        spectra = np.zeros((len(self.weights), self.rate * layout.duration), np.complex64)
        spectra[:, layout.bins] = self.weighted_data * self._chirp(number, self.f).conj()
        size = self.rate * SHORT
        series = fft.ifft(spectra, norm="forward")[:, np.rint(fft.fftfreq(size) * size).astype(int)]
        return fft.fft(series, norm="forward")[:, self.bins]

    def _nearest_chirps(self, columns: dict[str, NDArray], starts: NDArray) -> NDArray:
        """Those that pass the templates' first frequencies when they do, by the time to merger at the second order."""
        eta = columns["mass_ratio"] / (1 + columns["mass_ratio"]) ** 2
        v = np.minimum(np.cbrt(np.pi * SUN * columns["chirp_mass"] / eta**0.6 * starts), FASTEST)
        series = 1 + (743 / 252 + 11 / 3 * eta) * v**2
        series += ((226 - 152 * eta) / 15 * columns["chi_1"] - 32 * np.pi / 5) * v**3
        series += (6.02 + 10.77 * eta + 8.57 * eta**2) * v**4
        leading = time_to_merger(columns["chirp_mass"], self.f[0]) / SPARE
        return np.rint(leading * series / CHIRP_SPACING).astype(int)

    def _filter(self, points: NDArray, window: float) -> Templates:
        f, size = self.bins / SHORT, self.rate * SHORT
        reach, half = math.ceil(MAX_DELAY * self.rate), math.ceil(window * self.rate)
        places = np.arange(-half - reach, half + reach + 1)
        room = np.array(list(self.inspiral.room.values()))
        scale = self.weights.max()
        blocks = np.array_split(points, max(len(points) // CHUNK, 1))
        tasks = [
            {"chirp_mass": self.chirp_mass(y), "mass_ratio": np.exp(log_q), "chi_1": spin, "chi_2": spin}
            for y, log_q, spin in map(np.transpose, blocks)
        ]

        def filtered(n: int, rows: NDArray) -> tuple[NDArray, ...]:
            # Each detector takes a template from where its strain begins.
            starts = np.maximum(frequency_before(tasks[n]["chirp_mass"][:, None], room), f[0])
            numbers, which = np.unique(self._nearest_chirps(tasks[n], starts.min(axis=1)), return_inverse=True)
            chirps = np.array([self._chirp(number, f) for number in numbers])
            h = (rows[:, 0].conj() * chirps[which] * scale**0.5).astype(np.complex64)
            h = h[:, None] * ((f >= starts[..., None]) & (self.short_weights > 0))  # Short data leak beyond a band.
            norms = np.einsum("ndf,df->nd", h.real**2 + h.imag**2, self.short_weights / scale) + 1e-300
            data = np.array([self.dechirped(number) for number in numbers.tolist()])
            z = fft.ifft(h * data[which], size, norm="forward")[..., places]
            squares = ndimage.maximum_filter1d((z.real**2 + z.imag**2) / norms[..., None], 2 * reach + 1)
            squares = squares[..., reach:-reach]
            peaks = squares.sum(axis=1).argmax(axis=1)
            squares = squares[np.arange(len(h)), :, peaks]
            distances = np.sqrt(norms.sum(axis=1) / (squares.sum(axis=1) + 1e-9))
            return blocks[n], squares.sum(axis=1) / 2, (peaks - half) / self.rate, np.sqrt(squares), distances

        found = self.workers.run(functools.partial(self.waveform.at_many, f), tasks, filtered)
        return Templates(*map(np.concatenate, zip(*found, strict=True)))

    def _scan(self, ends: NDArray, per_step: float, window: float, by_prior: bool) -> tuple[Templates, NDArray]:
        """A bank between these y, with the offspring of its best, and each one's score."""
        model = self.model
        count = max(math.ceil(per_step * (ends[1] - ends[0])), LEAST_TEMPLATES)
        u = (np.arange(count)[:, None] + 0.5) * [1 / count, 0.7548776662, 0.5698402910] % 1  # The R₂ sequence.
        low, high = np.transpose([ends, np.log(model.mass_ratio), [-self.max_spin, self.max_spin]])
        u[:, 1] = 1 - u[:, 1] ** 2  # Most binaries have like masses and a small effective spin.
        u[:, 2] = 0.5 + np.arcsin(2 * u[:, 2] - 1) / np.pi
        templates = self._filter(low + u * (high - low), window)
        for _ in range(GENERATIONS):
            scores = self._scores(templates) if by_prior else templates.log_l
            parents = templates.points[np.argsort(-scores)[:PARENTS]]
            first, second, third = parents[self.rng.integers(PARENTS, size=(3, CHILDREN))]
            jitter = self.rng.normal(0, [0.3, 0.05, 0.03 * self.max_spin], first.shape)
            children = (first + self.rng.uniform(0, 0.8, (CHILDREN, 1)) * (second - third) + jitter).clip(low, high)
            templates = Templates(*map(np.concatenate, zip(templates, self._filter(children, window), strict=True)))
        return templates, self._scores(templates) if by_prior else templates.log_l

    def _scores(self, templates: Templates) -> NDArray:
        """Roughly ln of each one's share of the evidence."""
        y = templates.points[:, 0]
        ends = [self.chirp_mass(y + side).clip(*self.searched) for side in (-0.5, 0.5)]
        distances = np.geomspace(*self.model.distance, 200)
        nearer = np.cumsum(prior.distance_density(self.model)(distances) * distances)
        volume = np.interp(templates.distances, distances, nearer / nearer[-1])
        return templates.log_l + np.log(prior.share_of_chirp_mass(self.model, *ends) * volume) - OCCAM

    # ---- What it finds

    def find(self, with_unheard: bool = True) -> Found:
        """`with_unheard` keeps the range of the sources that are too far to be heard, unless a peak is decisive.

        Without it only the best peak is kept: light binaries have peaks of noise all over, too many for one rule.
        """
        model = self.model
        ends = self._y(self.searched)
        are_stars = model.tides and model.max_lambda > 0
        templates, scores = self._scan(ends, TEMPLATES_PER_STEP[are_stars], model.window, by_prior=True)
        best = int(scores.argmax())
        # A template may miss a fifth of a signal's log L and still stand for a part of its posterior.
        least = max(scores[best] - 0.2 * templates.log_l[best], 2.0) - 8
        is_kept = scores >= min(least, scores[best])
        y = templates.points[:, 0]
        if not with_unheard:
            is_kept &= scores >= min(scores[best], DECISIVE / 2)
            is_kept &= _joined(y, is_kept, best)
        low, high = self.chirp_mass(np.clip([y[is_kept].min() - 1.5, y[is_kept].max() + 1.5], *ends))
        if with_unheard and scores[best] < DECISIVE:
            lightest, heaviest = model.chirp_mass
            low = min(low, math.sqrt(lightest**2 + UNHEARD_SHARE * (heaviest**2 - lightest**2)))
            high = high if self.chirp_mass(y[best]) > heaviest and scores[best] > 0 else heaviest
        low, high = np.clip([low * (1 - 1e-9), high * (1 + 1e-9)], *self.searched).tolist()
        peaks: list[int] = []
        for n in np.argsort(-scores)[: is_kept.sum()]:
            if len(peaks) < 3 and all(abs(y[n] - y[peak]) > 6 for peak in peaks):
                peaks.append(n)
        regions = [region for n in peaks for region in self._regions(templates.points[n])]
        return Found(
            (low, high), regions, float(templates.log_l[best]), float(scores[best]), float(self.chirp_mass(y[best]))
        )

    def _regions(self, point: NDArray) -> list[dict[str, tuple[float, float]]]:
        """About a template: all binaries of such a chirp mass, and those that are like it in all else too."""
        y, log_q, spin = point.tolist()
        masses = self.chirp_mass(y + np.array([-3, -1, 1, 3])).tolist()
        spins = (spin - NEAR_SPIN * self.max_spin, spin + NEAR_SPIN * self.max_spin)
        ratios = (math.exp(log_q - NEAR_RATIO), math.exp(log_q + NEAR_RATIO))
        near = {"chirp_mass": (masses[1], masses[2]), "mass_ratio": ratios, "chi_1": spins, "chi_2": spins}
        return [{"chirp_mass": (masses[0], masses[3])}, near]

    def rival(self, chirp_mass: tuple[float, float]) -> Rival:
        """The best template for these chirp masses or some way beyond, at any time near the trigger."""
        ends = np.clip(self._y(chirp_mass) + np.array([-BEYOND_STEPS, BEYOND_STEPS]), self.steps[0], self.steps[-1])
        templates, _ = self._scan(ends, 2, BEYOND_SECONDS, by_prior=False)
        n = templates.log_l.argmax()
        snrs = dict(zip(self.inspiral.room, templates.snrs[n].tolist(), strict=True))
        return Rival(
            float(self.chirp_mass(templates.points[n, 0])), float(templates.times[n]), float(templates.log_l[n]), snrs
        )


def _without_loud_pixels(segment: Segment) -> NDArray:
    """The data. A long template would cross a loud glitch somewhere, and take it for a signal."""
    layout = segment.layout
    scale = np.sqrt(4 / layout.duration / segment.psd)
    series = fft.ifft(segment.data * scale, norm="ortho")
    size = 4 * max(round(PIXEL * series.size / layout.duration / 2), 2)
    frames = signal.ShortTimeFFT(signal.windows.hann(size, sym=False), size // 4, 1, fft_mode="twosided")
    pixels = frames.stft(series)
    is_loud = np.abs(pixels) > LOUD_PIXEL * sensitivity(segment) * np.linalg.norm(frames.win)
    if not is_loud.any():
        return segment.data
    loud = frames.istft(pixels * ndimage.binary_dilation(is_loud, np.ones((3, 5))), k1=series.size)
    return segment.data - fft.fft(loud, norm="ortho") / np.where(scale > 0, scale, np.inf)


def _joined(y: NDArray, is_kept: NDArray, best: int) -> NDArray:
    """Whether no wide gap among the kept templates parts each from the best."""
    kept = np.sort(y[is_kept])
    after_gaps = kept[1:][np.diff(kept) > WIDEST_GAP]
    peaks = np.searchsorted(after_gaps, y, "right")
    return peaks == peaks[best]
