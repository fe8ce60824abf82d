"""Weighing a signal of wavelets against noise, against glitches, and against a signal beside one detector's glitch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment
from ...fitting.convergence import Goal
from ...fitting.records import Residual, Trial
from ...judge import background
from ...judge.residual import judge_residual
from ...judge.verdict import COHERENT, SIGNAL, SIGNAL_VERDICTS, decide
from .lone_feature import LoneFeature, find_lone_feature
from .posterior import WaveletPosterior, WaveletSampler
from .shapes import OddShape, best_match, find_odd_shape

# ln B for glitches of wavelets against a signal, 400 to 1. A signal that is called a glitch is thrown away, so this
# asks as much as a lone burst of SNR 16 can give.
WAVELET_GLITCH = 6.0
DRAWS = 200  # Samples whose waveforms make the mean and the band of a fit...
TRIAL_DRAWS = 40  # ...and of one in the background, which needs only its residual.
MAX_ERROR = 0.7  # In ln B against glitches. With more, it must clear its threshold by...
SIGMAS = 3  # ...so many times the excess.
SAME_SHAPE = 0.9  # The match between two detectors' waveforms above which they are one burst.
CLEAR_BURST = 10.0  # ln B against noise in one detector: an SNR of about 7, which the residual would show.


@dataclass(frozen=True)
class WaveletFit:
    """A posterior, and for each detector some of its waveforms and what their mean leaves of the data."""

    posterior: WaveletPosterior
    draws: dict[str, NDArray]
    residuals: dict[str, Residual]

    @property
    def leaves_noise(self) -> bool:
        return all(residual.is_noise for residual in self.residuals.values())

    @cached_property
    def means(self) -> dict[str, NDArray]:
        return {detector: draws.mean(axis=0) for detector, draws in self.draws.items()}


@dataclass(frozen=True)
class Signal:
    """The fit of one signal to some detectors, and its ln B against glitches in them."""

    fit: WaveletFit
    log_bayes_coherent: float | None
    log_bayes_coherent_error: float | None

    @property
    def log_bayes(self) -> float:
        return self.fit.posterior.log_bayes

    @property
    def statistic(self) -> float:
        return background.statistic(self.log_bayes, self.log_bayes_coherent)

    @property
    def is_uncertain(self) -> bool:
        """Whether the sampling error alone could have made the verdict."""
        if self.log_bayes_coherent is None or self.log_bayes_coherent_error is None:
            return False
        margin = SIGMAS * (self.log_bayes_coherent_error - MAX_ERROR)
        return margin > 0 and -WAVELET_GLITCH - margin < self.log_bayes_coherent < COHERENT + margin

    @property
    def verdict(self) -> str:
        verdict = decide(self.log_bayes, self.log_bayes_coherent, glitch=WAVELET_GLITCH)
        return "undecided" if verdict != "noise" and self.is_uncertain else verdict


@dataclass(frozen=True)
class WaveletComparison:
    """A signal in all detectors, a glitch in each, and perhaps a better signal in all but the one `left_out`.

    `where_heard` is a coherent signal in the detectors that have a burst, if only the others' silence tells against it.
    """

    network: Signal
    alone: dict[str, WaveletFit]
    left_out: str | None = None
    subnetwork: Signal | None = None
    where_heard: Signal | None = None

    @property
    def signal(self) -> Signal:
        """The one that is reconstructed and mapped."""
        return self.subnetwork or self.network

    @property
    def glitches_leave_noise(self) -> bool:
        return all(fit.leaves_noise for fit in self.alone.values())

    @property
    def verdict(self) -> str:
        if self.subnetwork:
            return "partial"
        if self.where_heard:
            return "undecided"
        if self.network.verdict == "glitch" and not self.glitches_leave_noise:
            return "undecided"  # Of two models that both fail, the better has shown nothing.
        return self.network.verdict

    @property
    def may_be_signal(self) -> bool:
        """Whether a signal is the verdict, or is at least not 20 times less likely than glitches."""
        log_bayes = self.signal.log_bayes_coherent
        return self.verdict in (*SIGNAL_VERDICTS, "undecided") and log_bayes is not None and log_bayes > -COHERENT

    @cached_property
    def lone_feature(self) -> LoneFeature | None:
        """What may be a glitch, in a fit that may be a signal."""
        fit = self.signal.fit
        return find_lone_feature(fit.posterior.segments, fit.means) if self.may_be_signal else None

    @cached_property
    def odd_shape(self) -> OddShape | None:
        """Likewise, where the glitch would overlap the signal."""
        fit = self.signal.fit
        return find_odd_shape(fit.posterior.segments, fit.means) if self.may_be_signal else None

    @property
    def is_explained(self) -> bool:
        """Whether a signal may be the cause, leaves only noise, and shows no sign of having taken in a glitch."""
        return self.may_be_signal and self.signal.fit.leaves_noise and not (self.lone_feature or self.odd_shape)

    @property
    def fits(self) -> dict[str, WaveletFit]:
        """Each fit on which the result rests, by a name for it."""
        fits = {"The wavelets' fit": self.signal.fit}
        if len(self.alone) > 1:
            fits |= {f"The wavelets' fit to {detector} alone": fit for detector, fit in self.alone.items()}
        return fits


@dataclass(frozen=True)
class WaveletFitter:
    model: WaveletSampler
    seed: int
    draws: int = DRAWS

    def compare(self, segments: Sequence[Segment], goal: int | None = None) -> WaveletComparison:
        """The whole comparison. With no `goal` of effective samples, every fit is a quick one."""
        prepared = {segment.detector: self.model.prepare(segment) for segment in segments}
        if len(prepared) == 1:
            fit = self._fit(prepared, goal)
            return WaveletComparison(Signal(fit, None, None), dict.fromkeys(prepared, fit))
        alone = {detector: self._fit({detector: part}) for detector, part in prepared.items()}
        comparison = WaveletComparison(self._signal(prepared, alone, goal), alone)

        def without(detector: str, goal: int | None = None) -> Signal:
            return self._signal({name: part for name, part in prepared.items() if name != detector}, alone, goal)

        rivals = {detector: without(detector) for detector in _suspects(comparison)}
        better = [detector for detector, rival in rivals.items() if _is_better(rival, comparison.network)]
        if not better:
            return replace(comparison, where_heard=self._signal_where_heard(prepared, comparison))
        left_out = max(better, key=lambda detector: rivals[detector].statistic)
        return replace(comparison, left_out=left_out, subnetwork=without(left_out, goal) if goal else rivals[left_out])

    def trial(self, times: dict[str, float], segments: Sequence[Segment]) -> Trial:
        comparison = replace(self, draws=TRIAL_DRAWS).compare(segments)
        signal = comparison.signal
        return Trial(
            gps=times,
            kind=background.kind(times),
            network_snr=signal.fit.posterior.network_snr,
            log_bayes=signal.log_bayes,
            log_bayes_coherent=signal.log_bayes_coherent,
            statistic=signal.statistic,
            converged=all(fit.posterior.converged for fit in comparison.fits.values()),
        )

    def _signal(self, prepared: Mapping[str, Any], alone: Mapping[str, WaveletFit], goal: int | None) -> Signal:
        """The rival is a glitch in each detector that shows one, and noise in the others: Π max(Z, 1).

        A detector that hears nothing then counts for neither side.
        """
        own = {detector: alone[detector].posterior for detector in prepared}
        glitches = sorted((each for each in own.values() if each.log_bayes > 0), key=lambda each: -each.log_bayes)
        rival = sum(glitch.log_bayes for glitch in glitches)
        snrs = {detector: glitch.network_snr for detector, glitch in own.items()}
        fit = self._fit(prepared, goal, snrs, ruled_out_below=rival - WAVELET_GLITCH)
        log_bayes = fit.posterior.log_bayes - rival
        error = math.hypot(fit.posterior.log_bayes_error, *(glitch.log_bayes_error for glitch in glitches))
        plainly_coherent = sum(each.log_bayes >= SIGNAL for each in glitches) > 1 and log_bayes > SIGMAS * error
        if glitches and error > MAX_ERROR and not plainly_coherent:
            loudest, *others = glitches
            direct = self.model.log_bayes_of_loud_burst(prepared, loudest, self._rng("loud", *prepared))
            direct_error = math.hypot(direct.error, *(glitch.log_bayes_error for glitch in others))
            if direct_error < error:
                return Signal(fit, direct.log_z - sum(glitch.log_bayes for glitch in others), direct_error)
        return Signal(fit, log_bayes, error)

    def _signal_where_heard(self, prepared: Mapping[str, Any], comparison: WaveletComparison) -> Signal | None:
        """A linearly polarised signal falls in a detector's null more often than the prior expects."""
        heard = [detector for detector, fit in comparison.alone.items() if fit.posterior.log_bayes >= SIGNAL]
        if comparison.network.verdict != "glitch" or not 2 <= len(heard) < len(prepared):
            return None
        signal = self._signal({detector: prepared[detector] for detector in heard}, comparison.alone, None)
        return signal if _is_sound(signal) else None

    def _fit(
        self,
        prepared: Mapping[str, Any],
        goal: int | None = None,
        snrs: Mapping[str, float] | None = None,
        ruled_out_below: float = -math.inf,
    ) -> WaveletFit:
        posterior = self.model.sample(
            prepared, self._rng(*prepared), Goal(goal, ruled_out_below) if goal else None, snrs
        )
        waveforms = posterior.waveforms(posterior.spread(self.draws))
        draws = dict(zip(posterior.detectors, waveforms.swapaxes(0, 1), strict=True))
        residuals = {
            segment.detector: judge_residual(segment, draws[segment.detector].mean(axis=0), self.model.prior.window)
            for segment in posterior.segments
        }
        return WaveletFit(posterior, draws, residuals)

    def _rng(self, *labels: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *"".join(sorted(labels)).encode()])


def _suspects(comparison: WaveletComparison) -> list[str]:
    """Detectors whose burst may be a glitch, beside a signal in the others.

    A signal's second polarisation can take up such a glitch. So even in a sound fit a clear burst is suspect, if two
    other detectors hear something and neither has its shape.
    """
    log_bayes = {detector: fit.posterior.log_bayes for detector, fit in comparison.alone.items()}
    if len(log_bayes) < 3:
        return []
    if not _is_sound(comparison.network):
        return [detector for detector, value in log_bayes.items() if value >= SIGNAL]
    heard = [detector for detector, value in log_bayes.items() if value > 0]
    if len(heard) < 3:
        return []
    fit = comparison.network.fit
    segments = [segment for segment in fit.posterior.segments if segment.detector in heard]
    clear = [detector for detector in heard if log_bayes[detector] >= CLEAR_BURST]
    return [detector for detector in clear if best_match(segments, fit.means, detector) < SAME_SHAPE]


def _is_sound(signal: Signal) -> bool:
    return signal.verdict == "coherent" and signal.fit.leaves_noise


def _is_better(subnetwork: Signal, network: Signal) -> bool:
    """Both ln B are against the same glitches, so their difference weighs the two accounts of the last detector."""
    assert subnetwork.log_bayes_coherent is not None and network.log_bayes_coherent is not None
    if subnetwork.verdict != "coherent":
        return False
    margin = SIGNAL if network.fit.leaves_noise else 0.0
    return subnetwork.log_bayes_coherent > network.log_bayes_coherent + margin
