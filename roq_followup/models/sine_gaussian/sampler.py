"""Sampling the sine-Gaussian's posterior with `roq_burst.metropolis`."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
from roq_network.sky import distinct_sites, sites

from ...data.conditioning import Segment
from ...data.layout import Layout
from ...errors import InputError, option
from ...fitting.convergence import CHAINS, QUICK_CHAINS, Goal
from ...fitting.job import Context
from ...fitting.posterior import Posterior
from ...fitting.weights import WeightedSegment, roq_weights
from .choices import Choices
from .kernels.marginal import F0, Q
from .likelihood import MarginalLikelihood
from .prior import PARAMETERS

TOLERANCE = 1e-12  # Of the quadrature rule.
LOCAL_NODES = 48  # For each part of it. Fewer would save less in the sampler than they add to the weights.
# The rule's parts grow as Q times the width of f0's range in its logarithm, and each is checked on all bins. This much
# of their product takes about ten minutes to build.
MAX_RULE_WORK = 1e8
PERIODS = {"phase": 2 * math.pi, "psi": math.pi, "ra": 2 * math.pi}
EFFORTS = (1, 3, 9)  # Lengths of successive attempts, each made only if the last fell short.
STEPS_PER_SAMPLE = 16  # In each chain, for each effective sample asked for: enough for most triggers at once.
KEPT_PER_SAMPLE = 2  # Rows kept from each chain, likewise.
MIN_BURN = 2000  # Steps in which the ladder of temperatures can tune itself.
MIN_GOAL = 200  # No fit is shorter than one for this many effective samples.
MIN_TIMING_SNR = 3.0  # From here on, a detector's arrival time says something about the sky.


class Sampler:
    """Fits the model to any of a trigger's segments."""

    def __init__(self, model: Choices, context: Context) -> None:
        self.model = model
        self.context = context
        layout = context.job.layout
        _check_size(model, layout)
        # Over many turns of the phase, a part holds both quadratures even if the range is cut in phase.
        bounds = {"f0": model.f0, "q": model.q, "phase": (0.0, 64 * math.pi)}
        self.rule = context.build_rule(
            rb.sine_gaussian_q, layout.frequencies, bounds, tol=TOLERANCE, local_nodes=LOCAL_NODES
        )

    def prepare(self, segments: Sequence[Segment]) -> dict[str, WeightedSegment]:
        return {segment.detector: roq_weights(self.rule, segment, self.model.window) for segment in segments}

    def likelihood(self, prepared: Mapping[str, WeightedSegment], snrs: Mapping[str, float]) -> MarginalLikelihood:
        """The likelihood, in coordinates about the detectors with the highest `snrs`."""
        loudest_first = sorted(prepared, key=lambda detector: -snrs.get(detector, 0.0))
        loud = [detector for detector in prepared if snrs.get(detector, 0.0) > MIN_TIMING_SNR]
        timed = len(loud) > 1 and len(distinct_sites(sites(loud).positions)) > 1
        parts = [prepared[detector] for detector in loudest_first]
        return MarginalLikelihood(parts, self.model, self.context.gps, timed)

    def fit(
        self,
        prepared: Mapping[str, WeightedSegment],
        goal: int | None = None,
        snrs: Mapping[str, float] | None = None,
        ruled_out_below: float = -math.inf,
    ) -> Posterior:
        """Sample until every parameter has `goal` effective samples, EFFORTS run out, or two find it hopeless.

        With no goal the fit is a quick one, for its evidence and the burst's shape. `snrs` is a guess at each
        detector's SNR, which chooses the coordinates and leaves the posterior alone.
        """
        wanted = Goal(goal, ruled_out_below) if goal else None
        for effort in EFFORTS:
            posterior = self._attempt(self.likelihood(prepared, snrs or {}), list(prepared), wanted, effort)
            evidence = rb.Evidence(posterior.log_bayes, posterior.log_bayes_error)
            if posterior.converged or (effort > 1 and wanted and wanted.is_hopeless(evidence)):
                break
            snrs = posterior.snrs
        return posterior

    def _attempt(self, like: MarginalLikelihood, detectors: list[str], goal: Goal | None, effort: int) -> Posterior:
        rng = np.random.default_rng([self.context.settings.seed, effort, *"".join(detectors).encode()])
        label = f"Sampling {', '.join(detectors)}" + (f", {effort} times as long" if effort > 1 else "")
        with rb._Progress(label) as progress:
            chain = self._run_chains(like, goal, effort, rng, progress)
        assert chain.log_evidence is not None and chain.log_evidence_error is not None
        evidence = rb.Evidence(chain.log_evidence, chain.log_evidence_error)
        samples = like.physical_samples(chain.samples, rng)
        if goal is None:
            ess = min(chain.ess[[F0, Q]])
            rhat = max(chain.rhat[[F0, Q]])
        else:
            physical = _diagnose(samples)
            ess = min(*chain.ess, *physical.ess)
            rhat = max(*chain.rhat, *physical.rhat)
        return Posterior(
            segments=like.segments,
            samples=samples | _likelihoods_and_snrs(like, samples),
            log_bayes=evidence.log_z,
            log_bayes_error=evidence.error,
            ess=float(ess),
            rhat=float(rhat),
            missed=(goal or Goal()).missed(ess, rhat, evidence),
            waveforms=partial(_waveforms, like, samples),
        )

    def _run_chains(
        self, like: MarginalLikelihood, goal: Goal | None, effort: int, rng: np.random.Generator, progress: rb._Progress
    ) -> rb.Chain:
        samples = max(goal.samples if goal else 0, MIN_GOAL)
        steps = STEPS_PER_SAMPLE * samples * effort
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rb.ChainWarning)  # They speak of coordinates that users never see.
            return rb.metropolis(
                like,
                like.prior,
                steps,
                int(rng.integers(2**32)),
                chains=CHAINS if goal else QUICK_CHAINS,
                burn=max(MIN_BURN * effort, steps // 3),
                thin=steps // (KEPT_PER_SAMPLE * samples),
                threads=self.context.job.threads,
                progress=progress,
            )


def _check_size(model: Choices, layout: Layout) -> None:
    (low, high), (_, top) = model.f0, model.q
    highest = MAX_RULE_WORK / (layout.bins.size * math.log(high / low))
    if top > highest:
        raise InputError(
            f"the quadrature rule for this range would take too long to build: on {layout.duration} s up to "
            f"{layout.high:g} Hz the limit is a Q of {math.floor(highest)}; lower the top of {option('q')}, "
            f"or narrow {option('f0')}"
        )


def _diagnose(samples: Mapping[str, NDArray]) -> rb.Diagnostics:
    table = np.column_stack([samples[name] for name in PARAMETERS])
    periods = [PERIODS.get(name, 0.0) for name in PARAMETERS]
    return rb.diagnose(table.reshape(CHAINS, -1, len(PARAMETERS)), periods)


def _likelihoods_and_snrs(like: MarginalLikelihood, samples: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """ln L = Σ <s|h> - <h|h>/2, and the matched-filter SNR <s|h>/√<h|h> of the network and of each detector."""
    overlaps, norms = like.inner_products(samples)
    norms = np.maximum(norms, np.finfo(float).tiny)
    snrs = overlaps / np.sqrt(norms)
    return {
        "log_likelihood": np.sum(overlaps - norms / 2, axis=1),
        "network_snr": overlaps.sum(axis=1) / np.sqrt(norms.sum(axis=1)),
        **{f"snr_{segment.detector}": snr for segment, snr in zip(like.segments, snrs.T, strict=True)},
    }


def _waveforms(like: MarginalLikelihood, samples: Mapping[str, NDArray], rows: NDArray) -> NDArray:
    return like.waveforms({name: column[rows] for name, column in samples.items()})
