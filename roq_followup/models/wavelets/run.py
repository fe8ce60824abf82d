"""Running the chains until they are long enough, and judging them.

No wavelet keeps its identity from sample to sample. So the chains are judged on what every sample has: the count, the
likelihood, each detector's SNR, the waveform's mean time and frequency, and the direction and polarisation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from ...fitting.convergence import Goal
from .kernels.constants import SIGNAL_OWNER
from .kernels.state import Samples
from .sampler import Sampler, Stretch

FIRST_SAMPLES = 256  # From each chain, before it is first judged.
KEPT_PER_SAMPLE = 3  # With more rows than this for each effective sample wanted, every other one is dropped.
MAX_GROWTH = 1.5  # Of the chains' length between two judgements.
MIN_GROWTH = 1.15
BURN_SHARE = 0.3  # Of the work allowed.
HELD_SWEEPS = 1200  # Enough for the sky alone.
HELD_THIN = 4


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


class Runner:
    """Burns in a sampler's chains, and then lengthens them for one goal after another, up to `most_samples`."""

    def __init__(self, sampler: Sampler, most_samples: int, max_work: float) -> None:
        self.sampler = sampler
        self.max_rows = KEPT_PER_SAMPLE * max(most_samples, 400)
        self.max_work = max_work
        self.thin = 1
        sampler.burn_in(BURN_SHARE * max_work)
        self.stretch = sampler.run(FIRST_SAMPLES, self.thin)
        sampler.learn_maps(self.stretch)

    def run_to(self, goal: Goal, progress: Callable[[int, int], None]) -> Run:
        sampler = self.sampler
        chains = len(sampler.chains)
        while True:
            ess, rhat = _diagnose(self.stretch)
            evidence = rb.pool_evidence([rb.evidence(sampler.betas, log_l) for log_l in self.stretch.log_l])
            shortfall = max(goal.shortfalls(ess, rhat, evidence).values())
            kept = self.stretch.samples.shared.shape[1]
            affordable = (self.max_work - sampler.work) / (self.thin * sampler.sweep_work)
            if shortfall <= 1 or affordable < (MIN_GROWTH - 1) * kept:
                break
            if kept > FIRST_SAMPLES and goal.is_hopeless(evidence):
                break
            progress(round(100 * max(1 / shortfall, sampler.work / self.max_work)), 100)
            more = min(kept * (min(MIN_GROWTH * shortfall, MAX_GROWTH) - 1), affordable)
            if chains * (kept + more) > self.max_rows:
                self.stretch = self.stretch.halved()
                self.thin *= 2
                more /= 2
            self.stretch = self.stretch.then(sampler.run(math.ceil(more), self.thin))
        return Run(_joined(self.stretch), chains, evidence, ess, rhat, goal.missed(ess, rhat, evidence))


def run_held(sampler: Sampler, log_marginals: NDArray, max_work: float) -> Run:
    """Run chains whose wavelets are fixed. Each one's evidence is taken over its own one of `log_marginals`."""
    sampler.burn_in(BURN_SHARE * max_work)
    sweeps = min(HELD_SWEEPS, (max_work - sampler.work) / sampler.sweep_work)
    stretch = sampler.run(max(round(sweeps / HELD_THIN), 16), HELD_THIN)
    tilts = stretch.log_l[:, 0, -1] - stretch.samples.shared["log_marginal"][:, -1]  # ln T, which is held too.
    each = [rb.evidence(sampler.betas, log_l - tilt) for log_l, tilt in zip(stretch.log_l, tilts, strict=True)]
    ratios = [rb.Evidence(log_z - own, error) for (log_z, error), own in zip(each, log_marginals, strict=True)]
    evidence = rb.pool_evidence(ratios)
    ess, rhat = _diagnose(stretch)
    return Run(_joined(stretch), len(each), evidence, ess, rhat, Goal().missed(ess, rhat, evidence))


def _joined(stretch: Stretch) -> Samples:
    most = stretch.samples.shared["count"].max()
    shared, wavelets, amplitudes = (array.reshape(-1, *array.shape[2:]) for array in stretch.samples)
    return Samples(shared, wavelets[:, :most].copy(), amplitudes[:, :most].copy())


def weighted_mean(wavelets: NDArray, values: NDArray) -> NDArray:
    """The mean over the wavelets of each sample's signal, weighted by ρ²."""
    return np.average(values, axis=-1, weights=wavelets["snr"] ** 2 * (wavelets["owner"] == SIGNAL_OWNER))


def _diagnose(stretch: Stretch) -> tuple[float, float]:
    shared = stretch.samples.shared
    detectors = stretch.samples.amplitudes.shape[-1]
    quantities = [shared["count"], shared["log_marginal"], shared["signal_norms"][..., :detectors]]
    quantities += [shared["time"], shared["frequency"]]
    if detectors > 1:
        quantities += [shared["direction"], shared["delays"][..., 1:detectors], shared["ellipticity"], shared["eta"]]
    table = np.dstack(quantities)
    varies = np.ptp(table, axis=(0, 1)) > 0  # The count may not, nor the delay within one site.
    ess, rhat = rb.diagnose(table[..., varies])
    return float(np.nan_to_num(ess, nan=1.0).min()), float(np.nan_to_num(rhat, nan=2.0, posinf=2.0).max())
