"""Weighing one sine-Gaussian in all detectors against a glitch of that shape in each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...data.conditioning import Segment
from ...fitting.posterior import Posterior
from ...fitting.records import Trial
from ...fitting.weights import WeightedSegment
from ...judge import background
from ...judge.verdict import COHERENT, SIGNAL
from .sampler import Sampler

MAX_UNEXPLAINED = 25.0  # SNR² that a fit to one detector finds beyond the coherent fit. Noise gives a few.


@dataclass(frozen=True)
class Comparison:
    """One signal in all detectors, and the same model fitted to each detector alone."""

    signal: Posterior
    alone: dict[str, Posterior]

    @property
    def log_bayes_coherent(self) -> float | None:
        if not self.alone:
            return None
        return self.signal.log_bayes - sum(fit.log_bayes for fit in self.alone.values())

    @property
    def log_bayes_coherent_error(self) -> float | None:
        if not self.alone:
            return None
        return math.hypot(self.signal.log_bayes_error, *(fit.log_bayes_error for fit in self.alone.values()))

    @property
    def statistic(self) -> float:
        return background.statistic(self.signal.log_bayes, self.log_bayes_coherent)

    @property
    def suspects(self) -> list[str]:
        """Detectors with a burst that the coherent fit does not explain."""
        found = []
        for detector, alone in self.alone.items():
            explained = max(self.signal.best[f"snr_{detector}"], 0) ** 2
            if alone.log_bayes >= SIGNAL and alone.best["network_snr"] ** 2 - explained > MAX_UNEXPLAINED:
                found.append(detector)
        return found


def compare(sampler: Sampler, prepared: Mapping[str, WeightedSegment], goal: int | None = None) -> Comparison:
    """With no `goal` of effective samples, every fit is a quick one."""
    if len(prepared) == 1:
        return Comparison(sampler.fit(prepared, goal), {})
    alone = {detector: sampler.fit({detector: part}) for detector, part in prepared.items()}
    snrs = {detector: fit.snrs[detector] for detector, fit in alone.items() if fit.log_bayes > 0}
    ruled_out_below = sum(fit.log_bayes for fit in alone.values()) - COHERENT
    return Comparison(sampler.fit(prepared, goal, snrs, ruled_out_below), alone)


def without_suspects(
    sampler: Sampler, prepared: Mapping[str, WeightedSegment], comparison: Comparison
) -> dict[str, Comparison]:
    """The other detectors' comparison, for each one whose glitch may be counting against a real signal."""
    found = {}
    for suspect in comparison.suspects if len(prepared) >= 3 else ():
        others = [detector for detector in prepared if detector != suspect]
        fit = sampler.fit({detector: prepared[detector] for detector in others}, snrs=comparison.signal.snrs)
        if fit.log_bayes >= SIGNAL:
            found[suspect] = Comparison(fit, {detector: comparison.alone[detector] for detector in others})
    return found


def trial(sampler: Sampler, times: dict[str, float], segments: Sequence[Segment]) -> Trial:
    comparison = compare(sampler, sampler.prepare(segments))
    signal = comparison.signal
    return Trial(
        gps=times,
        kind=background.kind(times),
        network_snr=signal.best["network_snr"],
        log_bayes=signal.log_bayes,
        log_bayes_coherent=comparison.log_bayes_coherent,
        statistic=comparison.statistic,
        converged=all(fit.converged for fit in (signal, *comparison.alone.values())),
    )
