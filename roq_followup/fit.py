"""Sampling a network's posterior until it has converged, and weighing it against glitches."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from .network import NetworkLikelihood, Weighted
from .settings import Settings

PARAMETERS = ("f0", "q", "hrss", "phase", "ellipticity", "psi", "ra", "dec", "time_offset")
PERIODS = {"phase": 2 * math.pi, "psi": math.pi, "ra": 2 * math.pi}
CHAINS = 4
STEPS_PER_SAMPLE = 10  # In each chain, for each effective sample asked for: enough for most triggers at once.
KEPT_PER_SAMPLE = 2  # Rows kept from each chain, likewise.
LEAST_BURN = 2000  # Steps in which the ladder of temperatures can tune itself.
EFFORTS = (1, 3, 9)  # Lengths of successive attempts, each made only if the last fell short.
QUICK = 200  # Effective samples of a fit that is wanted for its evidence: they give ln B to about 0.2.
RHAT_GOAL = 1.01
RHAT_NOISE = 8  # Well-mixed chains have an R-hat of up to about 1 + this / ESS.


@dataclass(frozen=True)
class Fit:
    """A posterior over PARAMETERS, with each sample's log likelihood and SNRs."""

    like: NetworkLikelihood
    samples: dict[str, NDArray]
    log_bayes: float
    log_bayes_error: float
    ess: float
    rhat: float
    converged: bool

    @property
    def best(self) -> dict[str, float]:
        """The sample of highest likelihood."""
        row = self.samples["log_likelihood"].argmax()
        return {name: float(column[row]) for name, column in self.samples.items()}

    def quantiles(self, name: str) -> list[float]:
        return np.quantile(self.samples[name], [0.05, 0.5, 0.95]).tolist()


@dataclass(frozen=True)
class Comparison:
    """One signal in all detectors, and the same model fitted to each detector alone."""

    signal: Fit
    alone: dict[str, Fit]

    @property
    def log_bayes_coherent(self) -> float | None:
        return self.signal.log_bayes - sum(f.log_bayes for f in self.alone.values()) if self.alone else None

    @property
    def log_bayes_coherent_error(self) -> float | None:
        return math.hypot(*(f.log_bayes_error for f in (self.signal, *self.alone.values()))) if self.alone else None


@dataclass(frozen=True)
class Fitter:
    """What all fits of one trigger share. `gps` fixes the sky's orientation."""

    rule: rb.Rule
    settings: Settings
    gps: float
    threads: int | None = None

    def compare(self, parts: Sequence[Weighted], goal: int = QUICK) -> Comparison:
        if len(parts) == 1:
            return Comparison(self.fit(parts, goal), {})
        alone = {part.segment.detector: self.fit([part]) for part in parts}
        loudest_first = sorted(parts, key=lambda part: -alone[part.segment.detector].log_bayes)
        return Comparison(self.fit(loudest_first, goal), alone)

    def fit(self, parts: Sequence[Weighted], goal: int = QUICK) -> Fit:
        """Sample until every parameter has `goal` effective samples, or EFFORTS run out."""
        names = [part.segment.detector for part in parts]
        for effort in EFFORTS:
            seeds = np.random.SeedSequence([self.settings.seed, effort, *"".join(names).encode()])
            fit = self._attempt(parts, max(goal, QUICK), effort, np.random.default_rng(seeds))
            if fit.converged:
                break
            # The sky coordinates suit the first two detectors, and now we know which two hear the most.
            parts = sorted(parts, key=lambda part: -np.median(fit.samples[f"snr_{part.segment.detector}"]))
        return fit

    def _attempt(self, parts: Sequence[Weighted], goal: int, effort: int, rng: np.random.Generator) -> Fit:
        like = NetworkLikelihood(self.rule, parts, self.settings, self.gps)
        steps = STEPS_PER_SAMPLE * goal * effort
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rb.ChainWarning)  # They speak of coordinates that users never see.
            chain = rb.metropolis(
                like,
                like.prior,
                steps,
                int(rng.integers(2**32)),
                chains=CHAINS,
                burn=max(LEAST_BURN * effort, steps // 3),
                thin=steps // (KEPT_PER_SAMPLE * goal),
                threads=self.threads,
            )
        samples = like.complete(chain.samples, rng)
        physical = _as_chain(chain, samples)
        ess, rhat = min(*chain.ess, *physical.ess), max(*chain.rhat, *physical.rhat)

        overlaps, norms = like.inner_products(samples)
        norms = np.maximum(norms, np.finfo(float).tiny)
        samples["log_likelihood"] = np.sum(overlaps - norms / 2, axis=1)
        samples["network_snr"] = overlaps.sum(axis=1) / np.sqrt(norms.sum(axis=1))
        for segment, snr in zip(like.segments, (overlaps / np.sqrt(norms)).T, strict=True):
            samples[f"snr_{segment.detector}"] = snr
        assert chain.log_evidence is not None and chain.log_evidence_error is not None
        converged = bool(ess >= goal and rhat <= max(RHAT_GOAL, 1 + RHAT_NOISE / goal))
        return Fit(like, samples, chain.log_evidence, chain.log_evidence_error, float(ess), float(rhat), converged)


def _as_chain(chain: rb.Chain, samples: Mapping[str, NDArray]) -> rb.Chain:
    """The physical samples as a chain, for the library's diagnostics."""
    prior = {name: (0.0, PERIODS.get(name, 1.0), "periodic" if name in PERIODS else "uniform") for name in PARAMETERS}
    table = np.column_stack([samples[name] for name in PARAMETERS])
    return replace(chain, samples=table, names=PARAMETERS, settings=chain.settings | {"prior": prior})
