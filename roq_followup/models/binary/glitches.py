"""Sampling a binary together with a glitch of wavelets in some detectors.

Two steps take turns, and the wavelets' amplitudes are integrated out of both. The first draws the wavelets' count and
shapes, given one binary. The second draws binaries, given those shapes: the data may then hold any sum of them. The
binaries of all rounds are pooled, so that the glitch's uncertainty is in their intervals.

A binary can take a glitch for its merger, and wavelets can take the merger for a glitch, and neither step would undo
that. So the rounds begin from the best of several starts, in each of which another detector is suspect.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from roq_network.posterior import LARGEST_ERROR, Posterior

from ...data.conditioning import lengthened
from ...data.layout import TAPER, Layout
from ...fitting.job import Context
from ...judge.residual import FALSE_ALARM
from ...judge.scan import Tile, loudest_tile
from ...judge.verdict import COHERENT, SIGNAL
from ..wavelets import subtraction
from ..wavelets.kernels.constants import GLITCH_ODDS
from ..wavelets.kernels.state import Samples
from ..wavelets.lent import lent_sampler, narrowed
from ..wavelets.posterior import WaveletSampler
from . import checks
from .choices import Choices
from .glitch import Glitch, Glitches
from .inspiral import RINGDOWN, Inspiral, cut_inspiral, sensitivity
from .locating import Located, locate
from .measurement import Measurement
from .search import searched_band

FAINT_TILE = 5.0  # A detector with no tile of this SNR has nothing for wavelets to fit.
LOUD_TILE = 100.0  # Times `sensitivity`. No binary has been so loud in one tile, so this is a glitch in every start.
CLAIMED = COHERENT - math.log(GLITCH_ODDS)  # ln B for a glitch: 20 to 1, after its prior odds.
LACKED_SHARE = 0.7  # Of a binary's SNR in a detector: the most that the quick waveform may leave in one tile.
# A binary can take up a whole glitch and leave nothing. It is suspect if one detector has this share of its SNR...
DOMINANT_SHARE = 0.85
BRIEF_SHARE = 0.85  # ...and one tile this share of that.
BRIEF = 16  # s. No glitch passes for a tracked binary that lasts longer.
NEAR_TRIGGER = 0.3  # s. The wavelets' window is moved only for a tile that is further away.
SAMPLES_PER_ROUND = 50
LEAST_ROUNDS = 10
BURN_ROUNDS = 2
FAR_SHORT = 4  # A run with so many times too few effective samples warns.
JUDGED = ("chirp_mass", "mass_ratio", "luminosity_distance", "tc", "dec")


class Start(NamedTuple):
    """`score` is ln B for a binary and these glitches against noise, less that of the loud glitches."""

    score: float
    glitches: Glitches
    located: Located


class Beginning(NamedTuple):
    """`log_bayes` is for a binary beside the `glitches`, against glitches alone. It is inf if those are no rival."""

    located: Located
    glitches: Glitches
    log_bayes: float = math.inf


class GlitchSampler:
    def __init__(self, model: Choices, context: Context) -> None:
        self.model = model
        self.context = copy.copy(context)
        self.rng = np.random.default_rng([context.settings.seed, 1])
        self.loud: Glitches = {}
        self.has_compared = False

    @cached_property
    def wavelets(self) -> WaveletSampler:
        return lent_sampler(self.context)

    @cached_property
    def searched(self) -> Inspiral:
        band = searched_band(self.context.job.layout)
        return cut_inspiral(self.context, self.model.chirp_mass[0], self.model.window, *band)

    @property
    def layout(self) -> Layout:
        return self.wavelets.context.job.layout

    def begin(self) -> Beginning:
        """Rival starts are tried at once only where a richer waveform could not explain what the quick one leaves."""
        searched = self.searched
        loudest = {}
        for segment in searched.segments:
            ends = np.array([-searched.room[segment.detector], RINGDOWN]) - searched.centre
            tile = loudest_tile(segment, 0.0, lambda *_, ends=ends: tuple(ends))  # type: ignore[misc]
            loudest[segment.detector] = tile.snr
            if tile.snr > LOUD_TILE * sensitivity(segment):
                self.context.say(f"Fitting a loud glitch in {segment.detector}")
                time = tile.time + searched.centre
                self.loud[segment.detector] = self._fit(self.context, searched, segment.detector, time)
        context = deglitched(self.context, self.loud)
        located = locate(self.model, context, context, {})
        quick = located.quick
        if located.model.tracked and quick.span.layout.duration > BRIEF:
            return Beginning(located, self.loud | self._left_by(context, quick))
        snrs = {name: quick.posterior.samples[f"snr_{name}"][quick.best_row] for name in quick.inspiral.room}
        first = max(snrs, key=lambda name: snrs[name])
        is_dominant = snrs[first] > DOMINANT_SHARE * math.hypot(*snrs.values())
        may_be_glitch = is_dominant and first not in self.loud and loudest[first] > BRIEF_SHARE * snrs[first]
        is_lone = quick.log_bayes >= SIGNAL and (may_be_glitch or any(checks.lone_warnings(snrs)))
        tiles = self._tiles(quick)
        if located.model != quick.model and quick.log_bayes >= SIGNAL:
            tiles = {name: tile for name, tile in tiles.items() if tile.snr > LACKED_SHARE * snrs[name]}
        return self.compare_starts(located) if tiles or is_lone else Beginning(located, self.loud)

    def compare_starts(self, located: Located) -> Beginning:
        """The binary as it was first `located`, and again beside a burst in each detector that has one."""
        self.has_compared = True
        context, searched = deglitched(self.context, self.loud), self.searched
        first = self._start(context, located)
        bursts: Glitches = {}
        for segment in context.segments:
            tile = loudest_tile(segment, 0.0, self.wavelets.prior.window)
            if segment.detector not in self.loud and tile.snr > FAINT_TILE:
                burst = self._fit(context, searched, segment.detector, 0.0)
                bursts |= {segment.detector: burst} if burst.log_bayes > CLAIMED else {}
        others = {}
        for name, burst in bursts.items():
            self.context.say(f"Searching again, beside a glitch in {name}")
            suspects = {name: burst}
            others[name] = locate(self.model, context, deglitched(context, suspects), suspects)
        starts = [self._start(context, each) for each in others.values() if each.quick.log_bayes >= SIGNAL]
        best = max([first, *starts], key=lambda start: start.score)
        elsewhere = [each for each in best.glitches.values() if each.centre]
        log_bayes = best.score - sum(each.log_bayes + math.log(GLITCH_ODDS) for each in (*bursts.values(), *elsewhere))
        if bursts and log_bayes < SIGNAL:
            loudest = max(bursts, key=lambda name: bursts[name].log_bayes)
            return Beginning(others[loudest], self.loud | best.glitches | bursts, log_bayes)
        return Beginning(best.located, self.loud | best.glitches)

    def _start(self, context: Context, located: Located) -> Start:
        """Fit fresh wavelets to what the binary leaves.

        By Chib's identity, ln B is the binary's Occam factor, plus its log L, plus the wavelets' ln B on the rest.
        """
        quick = located.quick
        sampled_log_l = float(quick.posterior.samples["log_likelihood"].max())
        log_l = quick.inspiral.log_likelihood(quick.signals(quick.best_row))
        glitches = self._left_by(context, quick)
        score = quick.log_bayes - sampled_log_l + log_l
        score += sum(each.log_bayes + math.log(GLITCH_ODDS) for each in glitches.values())
        return Start(score, glitches, located)

    def _tiles(self, measurement: Measurement) -> dict[str, Tile]:
        """The loudest that the best binary leaves in each detector, if it is worth fitting and no loud glitch is."""
        inspiral, row = measurement.inspiral, measurement.best_row
        best = {name: float(column[row]) for name, column in measurement.columns(self.context.gps).items()}
        tiles = {
            segment.detector: loudest_tile(segment, signal, checks.near_track(inspiral, best))
            for segment, signal in zip(inspiral.segments, measurement.signals(row), strict=True)
            if segment.detector not in self.loud
        }
        return {name: tile for name, tile in tiles.items() if self._is_worth_fitting(tile)}

    def _left_by(self, context: Context, measurement: Measurement) -> Glitches:
        """The glitches in what the best binary leaves, apart from the loud ones."""
        inspiral = measurement.inspiral
        signals = dict(zip(inspiral.room, measurement.signals(measurement.best_row), strict=True))
        glitches = {}
        for name, tile in self._tiles(measurement).items():
            self.context.say(f"Fitting wavelets to what the binary leaves in {name}")
            glitch = self._fit(context, inspiral, name, tile.time + inspiral.centre, signals[name])
            touches_binary = glitch.snr_above(inspiral.layout.of(name).low) > FAINT_TILE
            if glitch.log_bayes > CLAIMED and touches_binary:
                glitches[name] = glitch
        return glitches

    def _is_worth_fitting(self, tile: Tile) -> bool:
        return tile.snr > FAINT_TILE if self.model.glitches else tile.false_alarm < FALSE_ALARM

    def confirmed(self, measurement: Measurement) -> Glitches:
        """Those that remain beside a richer waveform. The quick one leaves what it lacks, and wavelets fit that too."""
        return self.loud | self._left_by(self.context, measurement)

    def _fit(
        self, context: Context, inspiral: Inspiral, detector: str, time: float, signal: NDArray | None = None
    ) -> Glitch:
        """Wavelets about this time after the trigger, in the data less a signal on the inspiral's bins."""
        centre = time if abs(time) > NEAR_TRIGGER else 0.0
        place = context.job.detectors.index(detector)
        segment = narrowed(context.segments[place], self.layout)
        if centre:
            earliest = context.gps - self.model.window - TAPER - inspiral.room[detector]
            segment = lengthened(context.job.sources[place], segment, context.gps + centre, self.layout, earliest, None)
        rest = segment.data - (0 if signal is None else inspiral.about(signal, centre, self.layout))
        weighted = self.wavelets.prepare(replace(segment, data=rest))
        posterior = self.wavelets.sample({detector: weighted}, self.rng)
        return Glitch(centre, segment, weighted, posterior.wavelets, posterior.log_bayes)

    def alternate(
        self, first: Measurement, glitches: Glitches, goal: int, progress: Callable[[int, int], None]
    ) -> tuple[Measurement, Glitches]:
        """The binaries and the glitches of all rounds after the first few."""
        inspiral = first.inspiral
        rounds = max(math.ceil(goal / SAMPLES_PER_ROUND), LEAST_ROUNDS)
        in_each = max(math.ceil(goal / rounds), SAMPLES_PER_ROUND // 2)
        latest, history = first, []
        for number in range(BURN_ROUNDS + rounds):
            progress(number, BURN_ROUNDS + rounds)
            row = int(self.rng.integers(len(latest.posterior.samples["tc"])))
            signals = dict(zip(inspiral.room, latest.signals(row), strict=True))
            glitches = {name: self._step(each, inspiral, signals[name]) for name, each in glitches.items()}
            like = latest.posterior.likelihood.beside({n: each.directions(inspiral) for n, each in glitches.items()})
            latest = replace(latest, posterior=first.sampler.again(like, in_each))
            history.append((latest, glitches))
        measurements, drawn = zip(*history[BURN_ROUNDS:], strict=True)
        for name, glitch in glitches.items():
            arrays = zip(*(each[name].samples for each in drawn), strict=True)
            glitches[name] = glitch._replace(samples=Samples(*map(np.concatenate, arrays)))
        return _pooled(measurements, goal), glitches

    def _step(self, glitch: Glitch, inspiral: Inspiral, signal: NDArray) -> Glitch:
        rest = glitch.segment.data - inspiral.about(signal, glitch.centre, self.layout)
        weighted = self.wavelets.prepare(replace(glitch.segment, data=rest), same_noise=glitch.weighted)
        return glitch._replace(samples=self.wavelets.go_on(weighted, glitch.latest, self.rng))


def deglitched(context: Context, glitches: Mapping[str, Glitch]) -> Context:
    """The trigger, in strain less the glitches' means. Its PSDs stay as they were."""
    if not glitches:
        return context
    sources = [
        subtraction.Cleaned.of(source, glitch.part, context.gps + glitch.centre)
        if (glitch := glitches.get(source.detector))
        else source
        for source in context.job.sources
    ]
    cleaned = Context(replace(context.job, sources=sources), context.gps, context.say)
    cleaned.segments = [
        replace(old, data=new.data) for old, new in zip(context.segments, cleaned.segments, strict=True)
    ]
    return cleaned


def _pooled(rounds: Sequence[Measurement], goal: int) -> Measurement:
    """The effective size follows from the scatter of the rounds' means. ln B is the harmonic mean of theirs."""
    posteriors = [each.posterior for each in rounds]
    samples = {name: np.concatenate([each.samples[name] for each in posteriors]) for name in posteriors[0].samples}
    size = sum(min(each.ess.values()) for each in posteriors)
    for name in (name for name in JUDGED if np.ptp(samples[name]) > 0):
        means = [each.samples[name].mean() for each in posteriors]
        size = min(size, len(rounds) * samples[name].var() / np.var(means, ddof=1))
    log_z = np.array([each.log_evidence for each in posteriors])
    pooled = replace(
        posteriors[-1],
        samples=samples,
        log_evidence=float(math.log(len(rounds)) - np.logaddexp.reduce(-log_z)),
        log_evidence_error=float(log_z.std(ddof=1)),
        ess=dict.fromkeys(posteriors[-1].ess, float(size)),
        warnings=pooled_warnings(posteriors, size, goal),
        likelihood_error=max(each.likelihood_error or 0.0 for each in posteriors),
    )
    return replace(rounds[-1], posterior=pooled)


def pooled_warnings(rounds: Sequence[Posterior], size: float, goal: int) -> list[str]:
    """A round is short, so its own doubts count only if most rounds have some."""
    doubting = [each.warnings for each in rounds if each.warnings]
    warnings = list(doubting[-1]) if 2 * len(doubting) > len(rounds) else []
    error = max(each.likelihood_error or 0.0 for each in rounds)
    if error > LARGEST_ERROR:
        warnings.append(f"log L is off at the samples of one round, by up to {error:.2g}; narrow the ranges")
    if FAR_SHORT * size < goal:
        warnings.append(
            f"the run stopped short, at {size:.0f} effective samples of {goal}, since the binary and the glitch are "
            "hard to tell apart; ask for more"
        )
    return warnings
