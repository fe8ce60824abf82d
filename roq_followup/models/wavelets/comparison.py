"""The fits of wavelets that fill the table of evidences. Each is made only if the verdict may turn on it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment
from ...fitting.convergence import QUICK_SAMPLES
from ...fitting.records import Residual, Trial
from ...fitting.weights import WeightedSegment
from ...judge import background
from ...judge.residual import judge_residual
from ...judge.verdict import COHERENT, SIGNAL
from .hypotheses import MAX_ERROR, POLARISED, SIGMAS, UNPOLARISED, Decision, Entry, Hypothesis, Table, judge
from .hypotheses import log_bayes_of_glitches as of_glitches
from .posterior import WaveletPosterior, WaveletSampler
from .problem import Kind

DRAWS = 200  # Samples whose waveforms make the mean and the band of a fit...
TRIAL_DRAWS = 40  # ...and of one in the background, which needs only its residual.

Prepared = Mapping[str, WeightedSegment]


@dataclass(frozen=True)
class WaveletFit:
    """A posterior, and for each detector some of its signals and glitches, and what their mean leaves of the data.

    In a fit to one detector, all is in `draws`.
    """

    posterior: WaveletPosterior
    draws: dict[str, NDArray]
    glitch_draws: dict[str, NDArray]
    residuals: dict[str, Residual]

    @property
    def leaves_noise(self) -> bool:
        return all(residual.is_noise for residual in self.residuals.values())

    @cached_property
    def means(self) -> dict[str, NDArray]:
        return {detector: draws.mean(axis=0) for detector, draws in self.draws.items()}


@dataclass(frozen=True)
class WaveletComparison:
    """Each detector's own fit, the network's fits by the kind of their signal, and their evidences."""

    alone: dict[str, WaveletFit]
    network: dict[str, WaveletFit]
    table: Table

    @cached_property
    def decision(self) -> Decision:
        return judge(self.table, glitches_fit=all(fit.leaves_noise for fit in self.alone.values()))

    @property
    def signal(self) -> WaveletFit:
        """The fit that is mapped. If the verdict is glitches, it is one that takes all of them for a signal."""
        if self.decision.shows_glitches and UNPOLARISED in self.network:
            return self.network[UNPOLARISED]
        return self.network[str(self.decision.account.signal)]

    @property
    def glitches(self) -> tuple[str, ...]:
        """The detectors in which the fit that is shown has a glitch, the loudest first."""
        own = {detector: fit.posterior.log_bayes for detector, fit in self.alone.items()}
        if self.decision.shows_glitches:
            found = [detector for detector in own if own[detector] >= min(SIGNAL, max(own.values()))]
        else:
            found = list(self.decision.account.glitches)
        return tuple(sorted(found, key=lambda detector: -own[detector]))

    @property
    def possible_glitches(self) -> tuple[str, ...]:
        """The other detectors in which most of the signal's samples have a glitch, at odds too low to claim it."""
        if self.decision.shows_glitches:
            return ()
        shares = self.signal.posterior.glitch_shares()
        chances = {name: sum(share for where, share in shares.items() if name in where) for name in self.alone}
        return tuple(name for name, chance in chances.items() if chance > 0.5 and name not in self.glitches)

    @property
    def shown(self) -> list[WaveletFit]:
        """The signal's fit, or else each glitch's own, the loudest first."""
        if self.decision.shows_glitches:
            return [self.alone[detector] for detector in self.glitches]
        return [self.signal]

    @property
    def described(self) -> WaveletFit:
        """The fit whose count, time and frequency are reported."""
        return self.shown[0]

    @property
    def log_bayes(self) -> float:
        """Of the account's signal, against its glitches alone."""
        return self.decision.best.log_bayes - of_glitches(self.table, self.decision.account.glitches)

    @property
    def statistic(self) -> float:
        return background.statistic(self.log_bayes, self.decision.log_bayes_coherent)

    @property
    def residuals(self) -> dict[str, Residual]:
        """Of the fit that the evidences favour."""
        if judge(self.table).shows_glitches:
            return {detector: fit.residuals[detector] for detector, fit in self.alone.items()}
        return self.signal.residuals

    @property
    def fits(self) -> dict[str, WaveletFit]:
        """Each fit that is shown or is the signal's rival, by a name for it."""
        fits = {} if self.decision.shows_glitches else {"The wavelets' fit": self.signal}
        if len(self.alone) > 1:
            fits |= {f"The wavelets' fit to {detector} alone": fit for detector, fit in self.alone.items()}
        return fits


@dataclass(frozen=True)
class WaveletFitter:
    model: WaveletSampler
    seed: int
    draws: int = DRAWS

    def compare(self, segments: Sequence[Segment], goal: int | None = None) -> WaveletComparison:
        """With no `goal` of effective samples, every fit is a quick one."""
        prepared = {segment.detector: self.model.prepare(segment) for segment in segments}
        own_goal = goal if len(prepared) == 1 else None
        alone = {
            name: self._drawn(self.model.sample({name: part}, self._rng(name), own_goal))
            for name, part in prepared.items()
        }
        own = {name: fit.posterior for name, fit in alone.items()}
        table = {Hypothesis(None, (name,)): Entry(each.log_bayes, each.log_bayes_error) for name, each in own.items()}
        if len(alone) == 1:
            (fit,), (entry,) = alone.values(), table.values()
            return WaveletComparison(alone, {POLARISED: fit}, table | {Hypothesis(POLARISED): entry})

        bursts = sorted((each for each in own.values() if each.log_bayes > 0), key=lambda each: -each.log_bayes)
        heard = [burst for burst in bursts if burst.log_bayes > SIGMAS * burst.log_bayes_error]
        if len(heard) == 1 and heard[0].log_bayes_error > MAX_ERROR:  # It is so loud that a second fit is dear.
            held = self.model.sample_about(prepared, heard[0], self._rng("loud"), Kind.POLARISED)
            row = {Hypothesis(POLARISED): Entry(held.log_bayes, held.log_bayes_error)}
            comparison = WaveletComparison(alone, {POLARISED: self._drawn(held)}, table | row)
            if comparison.decision.shows_glitches:
                return comparison
        return self._fit_signals(prepared, WaveletComparison(alone, {}, table), bursts, goal)

    def _fit_signals(
        self, prepared: Prepared, glitches: WaveletComparison, bursts: Sequence[WaveletPosterior], goal: int | None
    ) -> WaveletComparison:
        """Each kind of signal is sampled for its evidence first, and only the one that is shown goes on to the `goal`.

        A polarised fit to an unpolarised burst makes up for it with glitches, in many ways, and so converges slowly.
        """
        snrs = {name: fit.posterior.network_snr for name, fit in glitches.alone.items()}
        unfinished = {}
        network = {}
        rows = {}

        def add(signal: str, posterior: WaveletPosterior) -> WaveletComparison:
            network[signal] = self._drawn(posterior)
            rows[signal] = self._entries(signal, posterior, prepared, bursts)
            table = {key: entry for some in (glitches.table, *rows.values()) for key, entry in some.items()}
            return WaveletComparison(glitches.alone, dict(network), table)

        def start(signal: str, kind: Kind, ruled_out_below: float) -> WaveletComparison:
            run_to = self.model.start(prepared, self._rng(*prepared), goal, snrs, kind, ruled_out_below)
            if goal and goal > QUICK_SAMPLES:
                unfinished[signal] = partial(run_to, goal)
            return add(signal, run_to(min(goal or QUICK_SAMPLES, QUICK_SAMPLES)))

        # Only a burst in a second detector can show a glitch on a signal, or a second polarisation.
        ruled_out_below = sum(burst.log_bayes for burst in bursts) - COHERENT
        comparison = start(POLARISED, Kind.JOINT if len(bursts) > 1 else Kind.POLARISED, ruled_out_below)
        while True:
            decision = comparison.decision
            polarised = network[POLARISED].posterior
            # A glitch would take up whatever a second polarisation could, so a fit that wants none needs none.
            is_clean = polarised.glitch_shares().get((), 0.0) > 0.5 and decision.verdict == "coherent"
            shown = str(decision.account.signal)
            if len(bursts) > 1 and not is_clean and UNPOLARISED not in network:
                comparison = start(UNPOLARISED, Kind.UNPOLARISED, max(ruled_out_below, polarised.log_bayes))
            elif shown in unfinished and not decision.shows_glitches:
                comparison = add(shown, unfinished.pop(shown)())
            else:
                return comparison

    def trial(self, times: dict[str, float], segments: Sequence[Segment]) -> Trial:
        comparison = replace(self, draws=TRIAL_DRAWS).compare(segments)
        return Trial(
            gps=times,
            kind=background.kind(times),
            network_snr=comparison.signal.posterior.network_snr,
            log_bayes=comparison.log_bayes,
            log_bayes_coherent=comparison.decision.log_bayes_coherent,
            statistic=comparison.statistic,
            converged=all(fit.posterior.converged for fit in comparison.fits.values()),
        )

    def _entries(
        self, signal: str, posterior: WaveletPosterior, prepared: Prepared, bursts: Sequence[WaveletPosterior]
    ) -> dict[Hypothesis, Entry]:
        """One for each set of glitches that the chains visit: Z times its share of the samples over its prior's."""
        error = math.hypot(posterior.log_bayes_error, *(burst.log_bayes_error for burst in bursts))
        if posterior.kind is Kind.JOINT:
            return {
                Hypothesis(signal, glitches): Entry(
                    posterior.log_bayes + math.log(share / self.model.prior.chance_of(len(glitches), len(prepared))),
                    math.hypot(error, math.sqrt((1 - share) / (share * posterior.ess))),
                )
                for glitches, share in posterior.glitch_shares().items()
            }
        entry = Entry(posterior.log_bayes, error)
        against_glitches = posterior.log_bayes - sum(burst.log_bayes for burst in bursts)
        is_plain = sum(burst.log_bayes >= SIGNAL for burst in bursts) > 1 and abs(against_glitches) > 2 * SIGMAS * error
        if bursts and error > MAX_ERROR and not is_plain:
            loudest, *others = bursts
            direct = self.model.sample_about(prepared, loudest, self._rng("loud", signal), posterior.kind)
            direct_error = math.hypot(direct.log_bayes_error, *(burst.log_bayes_error for burst in others))
            if direct_error < error:
                entry = Entry(direct.log_bayes, direct_error)
        return {Hypothesis(signal): entry}

    def _drawn(self, posterior: WaveletPosterior) -> WaveletFit:
        rows = posterior.spread(self.draws)
        draws, glitch_draws = (
            dict(zip(posterior.detectors, waveforms(rows).swapaxes(0, 1), strict=True))
            for waveforms in (posterior.waveforms, posterior.glitch_waveforms)
        )
        residuals = {}
        for segment in posterior.segments:
            mean = np.mean(draws[segment.detector] + glitch_draws[segment.detector], axis=0)
            residuals[segment.detector] = judge_residual(segment, mean, self.model.prior.window)
        return WaveletFit(posterior, draws, glitch_draws, residuals)

    def _rng(self, *labels: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *"".join(sorted(labels)).encode()])
