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
STEPS_PER_SAMPLE = 16  # In each chain, for each effective sample asked for: enough for most triggers at once.
KEPT_PER_SAMPLE = 2  # Rows kept from each chain, likewise.
LEAST_BURN = 2000  # Steps in which the ladder of temperatures can tune itself.
EFFORTS = (1, 3, 9)  # Lengths of successive attempts, each made only if the last fell short.
AUDIBLE = 3.0  # The SNR from which a detector's arrival time says something about the sky.
RHAT_GOAL = 1.01  # Vehtari et al. (2021)
# A quick fit is wanted only for its evidence, f0 and Q.
QUICK_LENGTH = 200  # It runs as long as a fit for this many effective samples...
QUICK_SAMPLES, QUICK_RHAT, QUICK_ERROR = 100, 1.05, 0.4  # ...and is held to these, the last in ln B.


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

    @property
    def snrs(self) -> dict[str, float]:
        """The median SNR in each detector."""
        return {s.detector: float(np.median(self.samples[f"snr_{s.detector}"])) for s in self.like.segments}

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

    def compare(self, parts: Sequence[Weighted], goal: int | None = None) -> Comparison:
        if len(parts) == 1:
            return Comparison(self.fit(parts, goal), {})
        alone = {part.segment.detector: self.fit([part]) for part in parts}
        snrs = {name: fit.snrs[name] for name, fit in alone.items() if fit.log_bayes > 0}
        return Comparison(self.fit(parts, goal, snrs), alone)

    def fit(self, parts: Sequence[Weighted], goal: int | None = None, snrs: Mapping[str, float] | None = None) -> Fit:
        """Sample until every parameter has `goal` effective samples, or EFFORTS run out. None is a quick fit.

        `snrs` is a guess at what each detector hears. It chooses the coordinates, and leaves the posterior alone.
        """
        names = "".join(part.segment.detector for part in parts)
        for effort in EFFORTS:
            heard = [(snrs or {}).get(part.segment.detector, 0.0) for part in parts]
            ordered = [parts[i] for i in np.argsort(np.negative(heard), kind="stable")]
            timed = sum(snr > AUDIBLE for snr in heard) > 1
            like = NetworkLikelihood(self.rule, ordered, self.settings, self.gps, timed)
            fit = self._attempt(
                like, goal, effort, np.random.default_rng([self.settings.seed, effort, *names.encode()])
            )
            if fit.converged:
                break
            snrs = fit.snrs
        return fit

    def _attempt(self, like: NetworkLikelihood, goal: int | None, effort: int, rng: np.random.Generator) -> Fit:
        length = max(goal or 0, QUICK_LENGTH)
        steps = STEPS_PER_SAMPLE * length * effort
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rb.ChainWarning)  # They speak of coordinates that users never see.
            chain = rb.metropolis(
                like,
                like.prior,
                steps,
                int(rng.integers(2**32)),
                chains=CHAINS,
                burn=max(LEAST_BURN * effort, steps // 3),
                thin=steps // (KEPT_PER_SAMPLE * length),
                threads=self.threads,
            )
        assert chain.log_evidence is not None and chain.log_evidence_error is not None
        samples = like.complete(chain.samples, rng)
        if goal is None:
            ess, rhat = min(chain.ess[:2]), max(chain.rhat[:2])
            converged = ess >= QUICK_SAMPLES and rhat <= QUICK_RHAT and chain.log_evidence_error <= QUICK_ERROR
        else:
            physical = _as_chain(chain, samples)
            ess, rhat = min(*chain.ess, *physical.ess), max(*chain.rhat, *physical.rhat)
            converged = ess >= goal and rhat <= RHAT_GOAL

        overlaps, norms = like.inner_products(samples)
        norms = np.maximum(norms, np.finfo(float).tiny)
        samples["log_likelihood"] = np.sum(overlaps - norms / 2, axis=1)
        samples["network_snr"] = overlaps.sum(axis=1) / np.sqrt(norms.sum(axis=1))
        for segment, snr in zip(like.segments, (overlaps / np.sqrt(norms)).T, strict=True):
            samples[f"snr_{segment.detector}"] = snr
        return Fit(
            like, samples, chain.log_evidence, chain.log_evidence_error, float(ess), float(rhat), bool(converged)
        )


def _as_chain(chain: rb.Chain, samples: Mapping[str, NDArray]) -> rb.Chain:
    """The physical samples as a chain, for the library's diagnostics."""
    prior = {name: (0.0, PERIODS.get(name, 1.0), "periodic" if name in PERIODS else "uniform") for name in PARAMETERS}
    table = np.column_stack([samples[name] for name in PARAMETERS])
    return replace(chain, samples=table, names=PARAMETERS, settings=chain.settings | {"prior": prior})
