"""Running the chains until they are long enough, and judging them.

No wavelet keeps its identity from sample to sample. So the chains are judged on what every sample has: the count, the
likelihood, each detector's SNR, the burst's time and frequency, and the direction and polarisation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from .sampler import THIN, Sampler, Stretch
from .state import Samples

FIRST_SAMPLES = 64  # From each chain, before it is first judged.
KEPT_PER_SAMPLE = 5  # With more rows than this for each effective sample wanted, every other one is dropped.
MAX_GROWTH = 2.0  # Of the chains' length between two judgements.
MIN_GROWTH = 1.15
BURN_SHARE = 0.3  # Of the work allowed.
LOG_BAYES_ERROR = 0.4  # The error in ln B that is aimed at...
RELATIVE_LOG_BAYES_ERROR = 1e-3  # ...or this share of ln B, if that is more.
QUICK_SAMPLES = 100  # Enough for the evidence and the burst's shape.


class Goal(NamedTuple):
    """The effective samples wanted, the work that may be spent on them, and the ln B under which few are needed."""

    samples: int
    max_work: float
    ruled_out_below: float = -math.inf

    @property
    def rhat(self) -> float:
        """Vehtari et al.'s 1.01, or what chains that agree give by chance with so few effective samples."""
        return 1 + min(max(0.01, 8 / self.samples), 0.05)

    def given(self, evidence: rb.Evidence) -> "Goal":
        """Nobody reads the sky map of a signal that is ruled out, and it is the slowest thing to converge."""
        if evidence.log_z + evidence.error < self.ruled_out_below:
            return self._replace(samples=min(self.samples, QUICK_SAMPLES))
        return self

    def shortfalls(self, ess: float, rhat: float, evidence: rb.Evidence) -> dict[str, float]:
        """Each measure in words, and how many times too short the chains are by it."""
        error = max(LOG_BAYES_ERROR, RELATIVE_LOG_BAYES_ERROR * evidence.log_z)
        return {
            f"{ess:.0f} effective samples, not {self.samples}": self.samples / ess,
            f"R-hat {rhat:.3f}, above {self.rhat:.3f}": (rhat - 1) / (self.rhat - 1),
            f"ln B ± {evidence.error:.2f}, above {error:.2f}": (evidence.error / error) ** 2,
        }


class Run(NamedTuple):
    """The diagnostics are those of the worst quantity. `samples` has one chain after another.

    `missed` has, in words, each measure that fell short of its goal.
    """

    samples: Samples
    chains: int
    evidence: rb.Evidence
    ess: float
    rhat: float
    missed: list[str]


def run_to_goal(sampler: Sampler, goal: Goal, progress: Callable[[int, int], None] | None = None) -> Run:
    sampler.burn_in(BURN_SHARE * goal.max_work)
    chains = len(sampler.chains)
    thin = THIN
    stretch = sampler.run(FIRST_SAMPLES, thin)
    while True:
        ess, rhat = _diagnose(stretch, len(sampler.problem.segments) > 1)
        evidence = pooled_evidence(sampler.betas, stretch.log_l)
        shortfalls = goal.given(evidence).shortfalls(ess, rhat, evidence)
        shortfall = max(shortfalls.values())
        kept = stretch.samples.shared.shape[1]
        affordable = (goal.max_work - sampler.work) / (thin * sampler.sweep_work)
        if shortfall <= 1 or affordable < (MIN_GROWTH - 1) * kept:
            break
        if progress:
            progress(round(100 * max(1 / shortfall, sampler.work / goal.max_work)), 100)
        more = min(kept * (min(MIN_GROWTH * shortfall, MAX_GROWTH) - 1), affordable)
        if chains * (kept + more) > KEPT_PER_SAMPLE * max(goal.samples, 400):
            stretch = stretch.halved()
            thin *= 2
            more /= 2
        stretch = stretch.then(sampler.run(math.ceil(more), thin))
    most = stretch.samples.shared["count"].max()
    shared, wavelets, amplitudes = (array.reshape(-1, *array.shape[2:]) for array in stretch.samples)
    samples = Samples(shared, wavelets[:, :most].copy(), amplitudes[:, :most].copy())
    missed = [measure for measure, times in shortfalls.items() if not times <= 1]
    return Run(samples, chains, evidence, ess, rhat, missed)


def pooled_evidence(betas: NDArray, log_l: NDArray) -> rb.Evidence:
    """ln Z from all chains' steps together. Its error is their own, or their scatter if that is larger."""
    each = np.array([rb.evidence(betas, chain) for chain in log_l])
    within = math.sqrt(np.mean(each[:, 1] ** 2) / len(each))
    between = np.std(each[:, 0], ddof=1) / math.sqrt(len(each))
    return rb.Evidence(rb.evidence(betas, np.hstack(list(log_l))).log_z, float(max(within, between)))


def weighted_mean(wavelets: NDArray, values: NDArray) -> NDArray:
    """The mean over each sample's wavelets, weighted by ρ²."""
    return np.average(values, axis=-1, weights=wavelets["snr"] ** 2)


def _diagnose(stretch: Stretch, has_sky: bool) -> tuple[float, float]:
    shared, wavelets, amplitudes = stretch.samples
    detectors = amplitudes.shape[-1]
    quantities = [shared["count"], shared["log_marginal"], shared["norms"][..., :detectors]]
    quantities += [weighted_mean(wavelets, wavelets[name]) for name in ("time", "f0")]
    if has_sky:
        quantities += [shared["direction"], shared["delays"][..., 1:detectors], shared["ellipticity"], shared["eta"]]
    table = np.dstack(quantities)
    varies = np.ptp(table, axis=(0, 1)) > 0  # The count may not, nor the delay within one site.
    ess, rhat = rb.diagnose(table[..., varies])
    return float(np.nan_to_num(ess, nan=1.0).min()), float(np.nan_to_num(rhat, nan=2.0, posinf=2.0).max())
