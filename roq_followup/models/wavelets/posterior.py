"""Sampling the wavelets in some detectors."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
from roq_network.detectors import all_sites
from roq_network.sky import to_equatorial

from ...data.conditioning import Segment, given_sites
from ...errors import InputError, option
from ...fitting.convergence import CHAINS, QUICK_CHAINS, QUICK_SAMPLES, Goal
from ...fitting.job import Context
from ...fitting.posterior import Posterior
from ...fitting.weights import WeightedSegment, silenced
from . import all_bins, quadrature
from .kernels.constants import SIGNAL_OWNER
from .kernels.state import Samples
from .loudness import too_loud
from .prior import WaveletPrior
from .problem import Kind, Problem, make_problem
from .run import Run, Runner, run_held, weighted_mean
from .sampler import Sampler

COLD_SHARE = 10  # The samples come from the coldest rung, and only the evidence from all.
MAX_WORK = 50.0
USUAL_SAMPLES = 1000  # If more effective samples are asked for, every fit may work longer in proportion.
QUICK_COLD_SHARE = 2
QUICK_WORK = 25.0
CHECKED_SAMPLES = 12  # Evaluated on all bins, beside those of the highest likelihood and the highest count.
FURTHER_SAMPLES, FURTHER_THIN, FURTHER_TURNS = 10, 20, 20  # In `go_on`.
HELD_SAMPLES = 4  # Of a glitch, in `sample_about`...
HELD_WORK = 12.0  # ...and the most that they may cost.


@dataclass(frozen=True)
class WaveletPosterior(Posterior):
    """`samples` also has count, psi, ellipticity, eta, and delay_H1 and so on, after the first of the `segments`.

    Its SNRs are √<h|h>. The matched-filter SNR of so flexible a model is high in noise too. These columns and the
    `waveforms` are the signal's alone. A joint fit also has glitch_count_H1, glitch_snr_H1 and so on.
    """

    kind: Kind
    wavelets: Samples
    chains: int
    quadrature_error: float

    @property
    def network_snr(self) -> float:
        return self.quantiles("network_snr").median

    def glitch_waveforms(self, rows: NDArray) -> NDArray:
        return all_bins.waveforms(self.segments[0].layout.frequencies, self.wavelets, rows, of_glitches=True)

    def glitch_shares(self) -> dict[tuple[str, ...], float]:
        """The share of the samples that have glitches in just these detectors, whose names are sorted."""
        if self.kind is not Kind.JOINT:
            return {(): 1.0}
        names = np.array(sorted(self.detectors))
        present = np.column_stack([self.samples[f"glitch_count_{name}"] > 0 for name in names])
        sets, counts = np.unique(present, axis=0, return_counts=True)
        return {tuple(names[each].tolist()): count / len(present) for each, count in zip(sets, counts, strict=True)}


class WaveletSampler:
    """Fits wavelets of one prior to any of a trigger's segments."""

    def __init__(self, prior: WaveletPrior, context: Context) -> None:
        self.context = context
        self.prior = prior
        self.threads = context.job.threads
        with _refusing_wide_ranges():
            self.rule = quadrature.build_rule(context.build_rule, context.job.layout.frequencies, prior)

    def prepare(self, segment: Segment, same_noise: WeightedSegment | None = None) -> WeightedSegment:
        if reason := too_loud([segment]):
            raise InputError(reason)
        with _refusing_wide_ranges():
            return quadrature.weigh(self.rule, segment, self.prior, same_noise)

    def problem(
        self, prepared: Mapping[str, WeightedSegment], snrs: Mapping[str, float], kind: Kind = Kind.POLARISED
    ) -> Problem:
        loudest_first = sorted(prepared, key=lambda detector: -snrs.get(detector, 0.0))
        return make_problem(self.rule, [prepared[detector] for detector in loudest_first], self.prior, kind)

    def sample(
        self,
        prepared: Mapping[str, WeightedSegment],
        rng: np.random.Generator,
        goal: int | None = None,
        snrs: Mapping[str, float] | None = None,
        kind: Kind = Kind.POLARISED,
    ) -> WaveletPosterior:
        """With no `goal` of effective samples the fit is a quick one. `snrs`, a guess, sets the detectors' order."""
        return self.start(prepared, rng, goal, snrs or {}, kind)(goal or QUICK_SAMPLES)

    def start(
        self,
        prepared: Mapping[str, WeightedSegment],
        rng: np.random.Generator,
        goal: int | None,
        snrs: Mapping[str, float],
        kind: Kind,
        ruled_out_below: float = -math.inf,
    ) -> Callable[[int], WaveletPosterior]:
        """Like `sample`, but return a function that takes the same chains on to so many effective samples."""
        problem = self.problem(prepared, snrs, kind)
        allowance = max(self.context.settings.effective_samples / USUAL_SAMPLES, 1)
        if goal is None:
            sampler = Sampler(problem, QUICK_CHAINS, rng, self.threads, QUICK_COLD_SHARE)
        else:
            sampler = Sampler(problem, CHAINS, rng, self.threads, COLD_SHARE)
        wavelets = "unpolarised wavelets" if kind is Kind.UNPOLARISED else "wavelets"
        task = f"Sampling {wavelets} in {', '.join(prepared)}"
        with rb._Progress(task):
            runner = Runner(sampler, goal or QUICK_SAMPLES, allowance * (MAX_WORK if goal else QUICK_WORK))

        def run_to(samples: int) -> WaveletPosterior:
            with rb._Progress(task) as progress:
                return self._posterior(problem, runner.run_to(Goal(samples, ruled_out_below), progress), kind)

        return run_to

    def sample_about(
        self, prepared: Mapping[str, WeightedSegment], glitch: WaveletPosterior, rng: np.random.Generator, kind: Kind
    ) -> WaveletPosterior:
        """A signal with the wavelets of this glitch in one detector. Its ln B has the error of its ratio to that.

        With θ the wavelets, whose prior is the same in both models, and Ω the sky and the polarisation,

            Z_signal / Z_glitch = the mean, over the glitch's posterior, of ∫ L_signal(θ, Ω) p(Ω) dΩ / L_glitch(θ).

        That needs no difference of two large evidences, and few θ if the other detectors add little to what is known.
        """
        rows = glitch.spread(HELD_SAMPLES)
        shared = glitch.wavelets.shared[rows]
        held = [glitch.wavelets.wavelets[row, :count] for row, count in zip(rows, shared["count"], strict=True)]
        problem = self.problem(prepared, glitch.snrs, kind)
        run = run_held(Sampler(problem, len(held), rng, self.threads, fixed=held), shared["log_marginal"], HELD_WORK)
        evidence = rb.Evidence(glitch.log_bayes + run.evidence.log_z, run.evidence.error)
        return self._posterior(problem, run._replace(evidence=evidence), kind)

    def go_on(self, weighted: WeightedSegment, wavelets: NDArray, rng: np.random.Generator) -> Samples:
        """A few more samples in one detector, from a chain without tempering that starts at these wavelets."""
        sampler = Sampler(self.problem({weighted.segment.detector: weighted}, {}), 1, rng, threads=1)
        sampler.chains[0].place(wavelets)
        sampler.betas = np.ones(1)
        sampler.turns[0] = (0, FURTHER_TURNS)
        return Samples(*(array[0] for array in sampler.run(FURTHER_SAMPLES, FURTHER_THIN).samples))

    def _posterior(self, problem: Problem, run: Run, kind: Kind) -> WaveletPosterior:
        return WaveletPosterior(
            segments=problem.segments,
            samples=self._columns(problem, run.samples),
            log_bayes=run.evidence.log_z,
            log_bayes_error=run.evidence.error,
            ess=run.ess,
            rhat=run.rhat,
            waveforms=partial(all_bins.waveforms, problem.segments[0].layout.frequencies, run.samples),
            kind=kind,
            wavelets=run.samples,
            chains=run.chains,
            missed=run.missed,
            quadrature_error=_quadrature_error(problem, run),
        )

    def _columns(self, problem: Problem, samples: Samples) -> dict[str, NDArray]:
        shared = samples.shared
        detectors = [segment.detector for segment in problem.segments]
        arrival = weighted_mean(samples.wavelets, samples.wavelets["time"])
        geocentric = arrival + shared["direction"] @ all_sites(detectors, given_sites(problem.segments)).positions[0]
        ra, dec = to_equatorial(shared["direction"], self.context.gps, geocentric)
        norms = np.maximum(shared["signal_norms"], 0)
        owners = np.where(samples.wavelets["snr"] > 0, samples.wavelets["owner"], -1)
        glitches = {}
        for d, detector in enumerate(detectors if problem.owners > 1 else ()):
            glitches[f"glitch_count_{detector}"] = np.sum(owners == 1 + d, axis=1)
            glitches[f"glitch_snr_{detector}"] = np.sqrt(np.maximum(shared["glitch_norms"][:, d], 0))
        return {
            "count": np.sum(owners == SIGNAL_OWNER, axis=1),
            **{name: shared[name].copy() for name in ("psi", "ellipticity", "eta")},
            **glitches,
            "ra": ra,
            "dec": dec,
            "time_offset": geocentric,
            "log_likelihood": np.sum(shared["overlaps"] - shared["norms"] / 2, axis=1),
            "network_snr": np.sqrt(norms.sum(axis=1)),
            **{f"snr_{detector}": np.sqrt(norms[:, d]) for d, detector in enumerate(detectors)},
            **{f"delay_{detector}": shared["delays"][:, d].copy() for d, detector in enumerate(detectors)},
        }


@contextmanager
def _refusing_wide_ranges() -> Iterator[None]:
    """The library refuses a rule or weights that would be too large."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"the wavelets' quadrature cannot cover these ranges ({error}); narrow {option('window')}, "
            f"{option('f0')} or {option('q')}, or give {option('wavelets', 0)}"
        ) from error


def _quadrature_error(problem: Problem, run: Run) -> float:
    """A sampler climbs any flaw in its likelihood, so the extreme samples are among those that are checked."""
    shared = run.samples.shared
    spread = np.linspace(0, len(shared) - 1, CHECKED_SAMPLES).astype(int)
    rows = np.array([shared["log_marginal"].argmax(), shared["count"].argmax(), *spread])
    return all_bins.largest_error([silenced(segment) for segment in problem.segments], run.samples, rows)
