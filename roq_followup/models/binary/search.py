"""A coarse search for the binary, which tells the sampler which chirp masses are worth its while.

Templates lie evenly in a coordinate y(chirp mass), in which a step of 1 costs about a tenth of the SNR², and have a
quasi-random mass ratio and aligned spin. The best are then improved by differential evolution. A template's log L is
the sum of each detector's own, within the light's travel time.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

import roq_network as rn

from ...data.layout import MAX_DELAY
from ...fitting.job import Context
from . import prior
from .inspiral import SUN, cut_inspiral, frequency_before

if TYPE_CHECKING:
    from .model import Binary

BAND = (30.0, 512.0)  # Hz. The lightest template starts at the first, which costs it a few percent of its SNR.
RATE = 1024  # Hz, of the matched filters.
STEPS_PER_E_FOLD = 8  # Of the chirp mass, where the merger dominates.
TEMPLATES_PER_STEP = {False: 16, True: 6}  # Without tides and with them, when the spins are small.
LEAST_TEMPLATES = 128
GENERATIONS, PARENTS, CHILDREN = 4, 12, 32
BLOCK_BINS = 2**18  # Of the templates that are filtered at once.
# A template's share of ln B is its log L and its prior's ln, less about this much for the extrinsic parameters.
OCCAM = 10.0
DECISIVE = 8.0  # ln B beyond which sources too far to be heard have no share of the posterior.
UNHEARD_SHARE = 0.01  # Of their prior, at the light end, is left out when they have.
BEYOND_STEPS = 40  # How far beyond the prior's range to look for a better fit...
BEYOND_SECONDS = 1.0  # ...and how far from the trigger.
HEAVIEST = 300.0


class Templates(NamedTuple):
    points: NDArray  # Rows of y, ln of the mass ratio, and the spin.
    log_l: NDArray
    times: NDArray  # After the trigger.
    snrs: NDArray  # (templates, detectors)
    distances: NDArray  # Mpc, at which a well placed source would be as loud.


class Found(NamedTuple):
    """The chirp masses to sample, the parts of that range with a peak, and the best template's log L."""

    chirp_mass: tuple[float, float]
    regions: list[tuple[float, float]]
    log_l: float


class Rival(NamedTuple):
    """The best template near the prior, within it or not."""

    chirp_mass: float
    time: float
    log_l: float
    snrs: dict[str, float]


class Bank:
    def __init__(self, model: "Binary", context: Context) -> None:
        self.model = model
        self.rng = np.random.default_rng(0)
        self.waveform = rn.lal_waveform("IMRPhenomXAS", dominant_mode=True)
        short = context.job.layout
        lowest = max(BAND[0], short.low + 1)
        highest = min(max(BAND[1], 4 * short.low), short.high)
        self.inspiral = cut_inspiral(context, model.chirp_mass[0], model.window, lowest, highest)
        self.f = self.inspiral.layout.frequencies
        self.weights = np.array([4 / self.inspiral.layout.duration / s.psd for s in self.inspiral.segments])
        self.set_data([segment.data for segment in self.inspiral.segments])
        self.masses = np.geomspace(model.chirp_mass[0] / 3, max(HEAVIEST, model.chirp_mass[1]), 4000)
        steps = self._steps_per_chirp_time(lowest) * self.masses ** (-5 / 3) - STEPS_PER_E_FOLD * np.log(self.masses)
        self.steps = -steps

    def set_data(self, spectra: list[NDArray]) -> None:
        to_trigger = np.exp(-2j * np.pi * self.f * self.inspiral.centre)
        self.weighted_data = (self.weights * spectra * to_trigger * self.weights.max() ** -0.5).astype(np.complex64)

    def _steps_per_chirp_time(self, lowest: float) -> float:
        """dy / d(M^(-5/3)), from the spread of the leading phase that no time and no constant phase takes up."""
        earliest = max(lowest, frequency_before(self.model.chirp_mass[0], max(self.inspiral.room.values())))
        power = self.weights.sum(axis=0) * self.f ** (-7 / 3) * (self.f >= min(earliest, self.f[-1] / 2))
        phase = 3 / 128 * (math.pi * SUN * self.f) ** (-5 / 3)
        left = phase - np.polyval(np.polyfit(self.f, phase, 1, w=np.sqrt(power / power.max())), self.f)
        return math.sqrt(np.average(left**2, weights=power)) / 0.63

    def chirp_mass(self, y: NDArray | float) -> NDArray:
        return np.exp(np.interp(y, self.steps, np.log(self.masses)))

    def _y(self, chirp_mass: tuple[float, float]) -> NDArray:
        return np.interp(np.log(chirp_mass), np.log(self.masses), self.steps)

    # ---- Filtering

    def _filter(self, points: NDArray, window: float) -> Templates:
        duration = self.inspiral.layout.duration
        size = fft.next_fast_len(max(RATE * duration, self.f.size))
        reach = math.ceil(MAX_DELAY * size / duration)
        half = math.ceil(window * size / duration)
        places = np.arange(-half - reach, half + reach + 1)
        room = np.array(list(self.inspiral.room.values()))
        found = []
        for block in np.array_split(points, math.ceil(len(points) * size / BLOCK_BINS)):
            if not len(block):
                continue
            masses = self.chirp_mass(block[:, 0])
            h = np.array(
                [self.waveform(self.f, m, math.exp(q), s, s, 0.0) for m, (_, q, s) in zip(masses, block, strict=True)]
            )
            h = (h.conj() * self.weights.max() ** 0.5).astype(np.complex64)
            # Each detector takes a template from where its strain begins.
            h = h[:, None] * (self.f >= frequency_before(masses[:, None], room)[..., None])
            norms = np.einsum("ndf,df->nd", h.real**2 + h.imag**2, self.weights / self.weights.max()) + 1e-300
            z = fft.ifft(h * self.weighted_data, size, norm="forward")[..., places]
            squares = ndimage.maximum_filter1d((z.real**2 + z.imag**2) / norms[..., None], 2 * reach + 1)[
                ..., reach:-reach
            ]
            peaks = squares.sum(axis=1).argmax(axis=1)
            squares = squares[np.arange(len(block)), :, peaks]
            distances = np.sqrt(norms.sum(axis=1) / (squares.sum(axis=1) + 1e-9))
            found.append(
                (block, squares.sum(axis=1) / 2, (peaks - half) * duration / size, np.sqrt(squares), distances)
            )
        return Templates(*map(np.concatenate, zip(*found, strict=True)))

    def _scan(self, ends: NDArray, per_step: float, window: float, by_prior: bool) -> tuple[Templates, NDArray]:
        """A bank between these y, with the offspring of its best, and each one's score."""
        model = self.model
        count = max(math.ceil(per_step * (ends[1] - ends[0])), LEAST_TEMPLATES)
        u = (np.arange(count)[:, None] + 0.5) * [1 / count, 0.7548776662, 0.5698402910] % 1  # The R₂ sequence.
        low, high = np.transpose([ends, np.log(model.mass_ratio), [-model.max_spin, model.max_spin]])
        u[:, 1] = 1 - u[:, 1] ** 2  # Most binaries have like masses and a small effective spin.
        u[:, 2] = 0.5 + np.arcsin(2 * u[:, 2] - 1) / np.pi
        templates = self._filter(low + u * (high - low), window)
        for _ in range(GENERATIONS):
            scores = self._scores(templates) if by_prior else templates.log_l
            parents = templates.points[np.argsort(-scores)[:PARENTS]]
            first, second, third = parents[self.rng.integers(PARENTS, size=(3, CHILDREN))]
            jitter = self.rng.normal(0, [0.3, 0.05, 0.03 * model.max_spin], first.shape)
            children = (first + self.rng.uniform(0, 0.8, (CHILDREN, 1)) * (second - third) + jitter).clip(low, high)
            templates = Templates(*map(np.concatenate, zip(templates, self._filter(children, window), strict=True)))
        return templates, self._scores(templates) if by_prior else templates.log_l

    def _scores(self, templates: Templates) -> NDArray:
        """Roughly ln of each one's share of the evidence."""
        y = templates.points[:, 0]
        ends = [self.chirp_mass(y + side).clip(*self.model.chirp_mass) for side in (-0.5, 0.5)]
        distances = np.geomspace(*self.model.distance, 200)
        nearer = np.cumsum(prior.distance_density(self.model)(distances) * distances)
        volume = np.interp(templates.distances, distances, nearer / nearer[-1])
        return templates.log_l + np.log(prior.share_of_chirp_mass(self.model, *ends) * volume) - OCCAM

    # ---- What it finds

    def find(self) -> Found:
        model = self.model
        ends = self._y(model.chirp_mass)
        templates, scores = self._scan(ends, TEMPLATES_PER_STEP[model.tides], model.window, by_prior=True)
        best = scores.argmax()
        # A template may miss a fifth of a signal's log L and still stand for a part of its posterior.
        is_kept = scores >= min(max(scores[best] - 0.2 * templates.log_l[best], 2.0) - 8, scores[best])
        y = templates.points[:, 0]
        low, high = self.chirp_mass(np.clip([y[is_kept].min() - 1.5, y[is_kept].max() + 1.5], *ends))
        if scores[best] < DECISIVE:
            least, most = model.chirp_mass
            low, high = min(low, math.sqrt(least**2 + UNHEARD_SHARE * (most**2 - least**2))), most
        low, high = np.clip([low * (1 - 1e-9), high * (1 + 1e-9)], *model.chirp_mass).tolist()
        peaks: list[float] = []
        for n in np.argsort(-scores)[: is_kept.sum()]:
            if len(peaks) < 3 and all(abs(y[n] - peak) > 6 for peak in peaks):
                peaks.append(y[n])
        regions = [tuple(self.chirp_mass(peak + np.array([-3, 3])).clip(low, high).tolist()) for peak in peaks]
        return Found((low, high), regions, float(templates.log_l[best]))

    def rival(self, chirp_mass: tuple[float, float]) -> Rival:
        """The best template for these chirp masses or some way beyond, at any time near the trigger."""
        ends = np.clip(self._y(chirp_mass) + np.array([-BEYOND_STEPS, BEYOND_STEPS]), self.steps[0], self.steps[-1])
        templates, _ = self._scan(ends, 2, BEYOND_SECONDS, by_prior=False)
        n = templates.log_l.argmax()
        snrs = dict(zip(self.inspiral.room, templates.snrs[n].tolist(), strict=True))
        return Rival(
            float(self.chirp_mass(templates.points[n, 0])), float(templates.times[n]), float(templates.log_l[n]), snrs
        )
