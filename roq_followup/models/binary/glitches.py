"""Sampling a binary together with a glitch of wavelets in some detectors.

Two steps take turns, and the wavelets' amplitudes are integrated out of both. The first draws the wavelets' count and
shapes, given one binary. The second draws binaries, given those shapes: the data may then hold any sum of them. The
binaries of all rounds are pooled, so that the glitch's uncertainty is in their intervals.

A binary can take a glitch for its merger, and wavelets can take the merger for a glitch, and neither step would undo
that. So the rounds begin from the best of several starts, in each of which another detector is suspect.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from roq_network.posterior import LARGEST_ERROR, Posterior

from ...data.conditioning import Segment, lengthened
from ...data.layout import TAPER
from ...fitting import records
from ...fitting.job import Context
from ...fitting.posterior import Extent, Reconstruction
from ...fitting.weights import WeightedSegment
from ...judge.scan import loudest_tile
from ...judge.verdict import COHERENT
from ..wavelets import all_bins, description, subtraction
from ..wavelets.kernels.constants import GLITCH_ODDS
from ..wavelets.kernels.state import Samples
from ..wavelets.lent import lent_sampler, narrowed
from . import checks
from .inspiral import RINGDOWN, Inspiral
from .measurement import Measurement, measure
from .search import Bank
from .waveform import Waveform

if TYPE_CHECKING:
    from .model import Binary

FAINT_TILE = 5.0  # A detector with no tile of this SNR has nothing for wavelets to fit.
LOUD_TILE = 100.0  # No binary has been so loud in one tile, so this is a glitch in every start.
CLAIMED = COHERENT - math.log(GLITCH_ODDS)  # ln B for a glitch: 20 to 1, after its prior odds.
NEAR_TRIGGER = 0.3  # s. The wavelets' window is moved only for a tile that is further away.
START_SAMPLES = 50  # Effective ones.
SAMPLES_PER_ROUND = 50
LEAST_ROUNDS = 10
BURN_ROUNDS = 2
FAR_SHORT = 4  # A run with so many times too few effective samples warns.
SAID_ROUNDS = 5
JUDGED = ("chirp_mass", "mass_ratio", "luminosity_distance", "tc", "dec")
VIEW = 0.15  # s on each side of a glitch, in its figure.


class Glitch(NamedTuple):
    """Wavelets in one detector. Their times, and the `segment`'s, count from `centre` seconds after the trigger."""

    centre: float
    segment: Segment  # The data, with the binary in them.
    weighted: WeightedSegment  # The data that were fitted.
    samples: Samples
    log_bayes: float

    @property
    def latest(self) -> NDArray:
        return self.samples.wavelets[-1, : self.samples.shared["count"][-1]]

    @property
    def part(self) -> subtraction.Part:
        return subtraction.Part(self.segment, self.samples)

    def directions(self, inspiral: Inspiral) -> NDArray:
        """The latest wavelets on the inspiral's bins, each scaled by the prior's width of its amplitude."""
        wavelets = self.latest
        norms = np.array([self.segment.inner(h, h) for h in all_bins.shapes(self.segment.layout.frequencies, wavelets)])
        f = inspiral.layout.frequencies
        delayed = all_bins.shapes(f, wavelets) * np.exp(-2j * np.pi * f * (self.centre - inspiral.start))
        return delayed * (wavelets["snr"] / np.sqrt(2 * norms))[:, None]

    def snr_above(self, lowest: float) -> float:
        f = self.segment.layout.frequencies
        mean = self.part.draws(f).mean(axis=0) * (f >= lowest)
        return math.sqrt(self.segment.inner(mean, mean))

    def described(self) -> records.Glitch:
        return description.glitch(self.segment, self.part.draws(self.segment.layout.frequencies), self.centre)

    def beside(self, inspiral: Inspiral, signal: NDArray) -> tuple[Reconstruction, Extent, float]:
        """What to draw: the wavelets over the data less this signal, where to look, and the `centre`."""
        layout = self.segment.layout
        rest = replace(self.segment, data=self.segment.data - inspiral.about(signal, self.centre, layout))
        draws = self.part.draws(layout.frequencies)
        time, _, frequency, bandwidth = (each.median for each in description.shape(rest, draws[::10]))
        extent = Extent(time - VIEW, time + VIEW, frequency, top=frequency + 1.5 * bandwidth, q=8.0)
        return Reconstruction([rest], draws.mean(axis=0)[None], draws[:, None]), extent, self.centre


Glitches = dict[str, Glitch]


class Start(NamedTuple):
    """`score` is ln B for a binary and these glitches against noise, less that of the loud glitches."""

    score: float
    glitches: Glitches
    is_lone: bool


class GlitchSampler:
    def __init__(self, model: "Binary", waveform: Waveform, context: Context) -> None:
        self.model = model
        self.waveform = waveform
        self.context = context
        self.wavelets = lent_sampler(context)
        self.layout = self.wavelets.context.job.layout
        self.rng = np.random.default_rng([context.settings.seed, 1])

    def find(self) -> tuple[Glitches, float]:
        """The glitches to begin from, and ln B for a binary beside them against the same detectors' own wavelets."""
        searched = Bank(self.model, self.context).inspiral
        loud = {}
        for segment in searched.segments:
            ends = np.array([-searched.room[segment.detector], RINGDOWN]) - searched.centre
            tile = loudest_tile(segment, 0.0, lambda *_, ends=ends: tuple(ends))  # type: ignore[misc]
            if tile.snr > LOUD_TILE:
                self.context.say(f"Fitting a loud glitch in {segment.detector}")
                loud[segment.detector] = self._fit(
                    self.context, searched, segment.detector, tile.time + searched.centre
                )
        context = deglitched(self.context, loud)
        starts = [self._start(context, {}, loud)]
        if not (starts[0].glitches or starts[0].is_lone):
            return loud, math.inf

        bursts = {}
        for segment in context.segments:
            if segment.detector not in loud and loudest_tile(segment, 0.0, self.wavelets.prior.window).snr > FAINT_TILE:
                bursts[segment.detector] = self._fit(context, searched, segment.detector, 0.0)
        starts += [
            self._start(context, {name: each}, loud) for name, each in bursts.items() if each.log_bayes > CLAIMED
        ]
        best = max(starts, key=lambda start: start.score)
        if not best.glitches or any(each.centre for each in best.glitches.values()):
            return loud | best.glitches, math.inf
        alone = sum(max(bursts[name].log_bayes + math.log(GLITCH_ODDS), 0) for name in best.glitches if name in bursts)
        return loud | best.glitches, best.score - alone

    def _start(self, context: Context, suspects: Glitches, loud: Glitches) -> Start:
        """Fit a binary beside the suspects' wavelets, and then fresh wavelets to what it leaves.

        By Chib's identity, ln B is the binary's Occam factor, plus its log L, plus the wavelets' ln B on the rest.
        """
        self.context.say("Looking for the binary" + "".join(f", with a glitch in {name}" for name in suspects))
        found = Bank(self.model, deglitched(context, suspects)).find()
        measurement = measure(self.model, self.waveform, context, found, START_SAMPLES, suspects)
        inspiral, row = measurement.inspiral, measurement.best_row
        best = {name: float(column[row]) for name, column in measurement.posterior.samples.items()}
        track = checks.near_track(inspiral, best | {"time_offset": best["tc"] + inspiral.start})
        score = measurement.log_bayes - best["log_likelihood"]
        glitches = {}
        for segment, signal in zip(inspiral.segments, measurement.signals(row), strict=True):
            score += segment.inner(segment.data - signal / 2, signal)
            tile = loudest_tile(segment, signal, track)
            if tile.snr > FAINT_TILE and segment.detector not in loud:
                glitch = self._fit(context, inspiral, segment.detector, tile.time + inspiral.centre, signal)
                touches_binary = glitch.snr_above(inspiral.layout.of(segment.detector).low) > FAINT_TILE
                if glitch.log_bayes > CLAIMED and touches_binary:
                    glitches[segment.detector] = glitch
                    score += glitch.log_bayes + math.log(GLITCH_ODDS)
        snrs = {name: best[f"snr_{name}"] for name in inspiral.room}
        return Start(score, glitches, is_lone=any(checks.lone_warnings(snrs)))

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

    def alternate(self, first: Measurement, glitches: Glitches, goal: int) -> tuple[Measurement, Glitches]:
        """The binaries and the glitches of all rounds after the first few."""
        inspiral, run = first.inspiral, first.run
        rounds = max(math.ceil(goal / SAMPLES_PER_ROUND), LEAST_ROUNDS)
        run.goal = max(math.ceil(goal / rounds), SAMPLES_PER_ROUND // 2)
        latest, history = first, []
        for number in range(BURN_ROUNDS + rounds):
            if number % SAID_ROUNDS == 0:
                self.context.say(f"Sampling the binary and the glitch, round {number + 1} of {BURN_ROUNDS + rounds}")
            row = int(self.rng.integers(len(latest.posterior.samples["tc"])))
            signals = dict(zip(inspiral.room, latest.signals(row), strict=True))
            glitches = {name: self._step(each, inspiral, signals[name]) for name, each in glitches.items()}
            like = latest.posterior.likelihood._beside({n: each.directions(inspiral) for n, each in glitches.items()})
            latest = replace(latest, posterior=run.sample_again(like))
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
    for name in JUDGED:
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
