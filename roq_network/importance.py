"""Importance sampling of the marginal likelihood, in batches.

The first batch comes from the prior. Each later one comes from a mixture that is fitted to all draws so far, under the
highest power β of the likelihood at which they still have a few effective points for each dimension. Once β is 1, the
rule is refined and the draws of the sky are tuned. Only the batches after that make the result, and each draw is
weighed against the proposal that it came from. A draw that has shaped a proposal would be biased under it.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

import roq_burst as rb
from roq_burst import _require

from .event import EventLikelihood
from .likelihood import NetworkLikelihood
from .marginal import Integrals, Marginal
from .posterior import Posterior, is_too_large
from .proposals import Box, Mixture, Proposal

_POINTS_PER_DIMENSION = 25  # Effective ones, that a proposal is fitted to while β is below 1.
_BATCH_PER_DIMENSION = 150
_LEAST_BATCH = 500
_PRIOR_SHARE = 0.04  # Of every proposal, so that no weight is more than 25 times the likelihood.
_BETAS = np.geomspace(1, 1e-8, 81)
_PICKS = 4  # Draws of the extrinsic parameters that are kept for each waveform.
_ROWS_PER_SAMPLE = 3  # Rows of equal weight, for each effective sample.
_MOST_CALLS = 150_000  # Of the model, and as many more for each further thousand effective samples.
_MOST_REFINEMENTS = 3
_LEVELLING_POINTS = 32
_CALLS_AGAIN = 6  # Batches, at the most, in `sample_again`.
_USUAL_ACCURACY = 0.05
_IRREGULAR = 3  # Times the error in log L that nine samples in ten are within.
_MAX_TAIL_INDEX = 0.7  # Of the weights. Above it their mean converges too slowly to be trusted (Vehtari et al. 2024).


class _Batch(NamedTuple):
    u: NDArray  # The quantiles of the free parameters.
    integrals: Integrals
    log_weights: NDArray  # ln(L / q), for the batch's own proposal q.


def importance_sample(
    like: NetworkLikelihood,
    prior: Mapping[str, Any],
    effective_samples: int = 1000,
    seed: int = 0,
    *,
    regions: Sequence[Mapping[str, tuple[float, float]]] = (),
    integrate_phase: bool | None = None,
    threads: int | None = None,
    pool: Any = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Posterior:
    """Sample a network's posterior and find its evidence, with far fewer calls of the model than `sample` makes.

    It finds a peak only if its first few thousand draws of the prior come near it. Name any narrower one in `regions`.

    Parameters
    ----------
    like : The likelihood. The rule of an `EventLikelihood` is refined, and the result's `likelihood` has the new one.
    prior, integrate_phase : As for `sample`.
    effective_samples : It goes on until the samples are worth so many independent ones. They have three times as many
        rows, of equal weight.
    seed : One seed gives one result, whatever the threads or the pool.
    regions : Where a search has found something: each has ``(low, high)`` for some of the model's parameters. They
        get draws of their own, and do not change the posterior.
    threads : For the integrals over the sky, by default one for each core. A model in plain Python is called by one
        at a time.
    pool : Anything with ``map``, such as a `ProcessPoolExecutor`, to call a slow model on several cores.
    progress : ``progress(done, total)`` is told of the effective samples. By default a long run writes a line now and
        then to standard error.
    """
    goal = rb._count(effective_samples, "effective_samples")
    rng = np.random.default_rng(rb._count(seed, "seed", least=0))
    _require(pool is None or hasattr(pool, "map"), "pool must have a map method")
    marginal = Marginal.of(like, prior, integrate_phase, threads, pool)
    with rb._Progress("Importance sampling", progress) as report:
        posterior = Run(marginal, regions, goal, rng, report).sample()
    for message in posterior.warnings:
        warnings.warn(message, rb.ChainWarning, stacklevel=2)
    return posterior


class Run:
    """Every draw so far, with its log L and the density of all proposals together, from which the next is fitted."""

    def __init__(
        self,
        marginal: Marginal,
        regions: Sequence[Mapping[str, tuple[float, float]]],
        goal: int,
        rng: np.random.Generator,
        report: rb._Progress,
    ) -> None:
        self.marginal = marginal
        self.goal = goal
        self.rng = rng
        self.report = report
        size = max(len(marginal.free), 1)  # With nothing left to sample, one idle coordinate stands in.
        self.periodic = np.array([marginal.priors[name].kind == "periodic" for name in marginal.free] or [False])
        self.prior = Box(np.zeros(size), np.ones(size))
        self.regions = [self._box(region) for region in regions]
        self.batch_size = max(_BATCH_PER_DIMENSION * size, _LEAST_BATCH)
        self.least_points = _POINTS_PER_DIMENSION * max(size, 3)
        self.most_calls = _MOST_CALLS * max(goal / 1000, 1)
        self.proposals: list[Proposal] = []
        self.u = np.empty((0, size))
        self.log_l = np.empty(0)
        self.log_density = np.empty(0)
        self.directions = np.empty((0, _PICKS, 3))

    def _box(self, region: Mapping[str, tuple[float, float]]) -> Box:
        low, high = self.prior.low.copy(), self.prior.high.copy()
        for name, ends in region.items():
            _require(name in self.marginal.free, f"a region names {name!r}; choose from {self.marginal.free}")
            place = self.marginal.free.index(name)
            low[place], high[place] = self.marginal.priors[name].masses_below(rb._interval(ends, f"a region's {name}"))
            _require(low[place] < high[place], f"a region's range of {name} lies outside its prior")
        return Box(low, high)

    def sample(self) -> Posterior:
        self._find_posterior()
        tolerance = None
        for _ in range(2):
            tolerance = self._refine(tolerance)
            posterior, errors = self._posterior(self._sample_posterior())
            if tolerance is None or not is_too_large(errors / max(self._accuracy / _USUAL_ACCURACY, 1)):
                break
        return posterior

    def sample_again(self, like: NetworkLikelihood) -> Posterior:
        """Under a likelihood that differs a little. The old draws shape the proposals, once log L is on its level."""
        points = self._typical_points(1.0, _LEVELLING_POINTS)
        old = self.marginal.integrate(points, self.rng).log_l
        self.marginal = self.marginal.with_likelihood(like)
        new = self.marginal.integrate(points, self.rng).log_l
        self.log_l += np.logaddexp.reduce(new) - np.logaddexp.reduce(old)
        self.most_calls = len(self.u) + _CALLS_AGAIN * self.batch_size
        return self._posterior(self._sample_posterior())[0]

    # ---- Draws and their weights

    def _draw(self, proposal: Proposal) -> _Batch:
        u = proposal.draw(self.rng)
        integrals = self.marginal.integrate(self.marginal.points_at(u), self.rng, _PICKS)
        old = self.log_density
        if len(old):
            old = np.logaddexp(old, proposal.log_density(self.u) + math.log(proposal.size))
        self.proposals.append(proposal)
        each = [one.log_density(u) + math.log(one.size) for one in self.proposals]
        self.u = np.vstack([self.u, u])
        self.log_l = np.append(self.log_l, integrals.log_l)
        self.log_density = np.append(old, np.logaddexp.reduce(each, axis=0))
        self.directions = np.concatenate([self.directions, integrals.draws["direction"]])
        return _Batch(u, integrals, integrals.log_l - each[-1] + math.log(proposal.size))

    def _weights(self, beta: float) -> NDArray:
        return scipy.special.softmax(beta * self.log_l.clip(-1e100) - self.log_density)

    def _proposal(self, beta: float, count: int) -> Proposal:
        mixture = Mixture.fitted(self.u, self._weights(beta), self.periodic, self.rng)
        defensive = math.ceil(_PRIOR_SHARE * count / (1 + len(self.regions)))
        return Proposal([(mixture, count), *((box, defensive) for box in (self.prior, *self.regions))])

    def _typical_points(self, beta: float, count: int) -> NDArray:
        return self.marginal.points_at(self.u[self.rng.choice(len(self.u), count, p=self._weights(beta))])

    # ---- The stages

    def _find_posterior(self) -> None:
        """Raise β to 1, tuning the integral over the sky on the way."""
        self.report.say("finding the posterior")
        in_each = self.batch_size // max(len(self.regions), 1)
        self._draw(Proposal([(self.prior, self.batch_size), *((box, in_each) for box in self.regions)]))
        _require((self.log_l > -1e100).any(), "the likelihood is zero at every draw of the prior")
        is_tuned = False
        while len(self.u) < self.most_calls / 2:
            beta = next((b for b in _BETAS if effective_size(self._weights(b)) >= self.least_points), 0.0)
            if beta > 0.2 and not is_tuned:
                self._tune(beta, is_last=False)
                is_tuned = True
            if beta == 1 and effective_size(self._weights(1.0)) >= 1.5 * self.least_points:
                break
            self._draw(self._proposal(beta, self.batch_size))

    def _tune(self, beta: float, is_last: bool) -> None:
        points = self._typical_points(beta, 8)
        self.marginal.set_effort(points, self.rng)
        weights = self._weights(beta)
        self.marginal.map_sky(self.directions, np.minimum(weights, np.sort(weights)[-self.least_points // 2]))
        self.marginal.add_draws(points, self.rng, is_last)

    @property
    def _accuracy(self) -> float:
        return getattr(self.marginal.like, "accuracy", math.inf)

    def _refine(self, last: float | None) -> float | None:
        """Train an event's rule where the posterior is, until log L is right there. Return its tolerance."""
        like = self.marginal.like
        if not isinstance(like, EventLikelihood):
            self._tune(1.0, is_last=True)
            return None
        self.report.say("refining the rule")
        mixture = Mixture.fitted(self.u, self._weights(1.0), self.periodic, self.rng)
        snr = math.sqrt(2 * max(self.log_l.max() + 15, 40))  # The marginal is about 15 below the peak.
        # log L errs by about the SNR times the waveform's error, and at the worst of many samples by a few times that.
        tolerance = last / 10 if last else (like.accuracy / (4 * snr)) ** 2
        for _ in range(_MOST_REFINEMENTS):
            refined = like._refined(lambda n: self.marginal.points_at(mixture.draw(self.rng, n)), tolerance, self.rng)
            self.marginal = self.marginal.with_likelihood(refined)
            integrals = self.marginal.integrate(self._typical_points(1.0, refined._checked_samples // 2), self.rng)
            errors = np.abs(refined._errors_at(self.marginal.samples(integrals, self.rng), len(integrals.points)))
            # A model may have a few irregular waveforms, as precessing ones do, which no tolerance would mend.
            error = min(errors.max(), _IRREGULAR * np.quantile(errors, 0.9))
            if error <= 0.6 * like.accuracy or refined._rule.error > tolerance:
                break
            tolerance *= (0.5 * like.accuracy / error) ** 2
        self._tune(1.0, is_last=True)
        return tolerance

    def _sample_posterior(self) -> list[_Batch]:
        batches: list[_Batch] = []
        size = best = 0.0
        while size < self.goal and (len(self.u) < self.most_calls or not batches):
            drawn = sum(len(batch.u) for batch in batches)
            wanted = 1.1 * (self.goal / size - 1) * drawn if batches else 0
            count = int(np.clip(wanted, self.batch_size, max(drawn, self.batch_size)))
            batches.append(self._draw(self._proposal(1.0, count)))
            size = self._rows_worth(_joined_weights(batches))
            if size < best / 2 and len(self.u) < self.most_calls / 2:
                # A heavy draw has shown a region that the proposals had missed. The next one holds it.
                batches, size, best = [], 0.0, 0.0
            best = max(best, size)
            self.report(round(min(size, self.goal)), self.goal)
        return batches

    def _rows_worth(self, weights: NDArray) -> float:
        """The effective size of the rows, each draw having the whole number of them next below or above its due."""
        due = weights * _ROWS_PER_SAMPLE * self.goal
        return float(due.sum() ** 2 / np.sum(due**2 + due % 1 * (1 - due % 1)))

    def _posterior(self, batches: list[_Batch]) -> tuple[Posterior, NDArray]:
        log_weights = np.concatenate([batch.log_weights for batch in batches])
        weights = _joined_weights(batches)
        integrals = Integrals.joined([batch.integrals for batch in batches])
        count = _ROWS_PER_SAMPLE * self.goal
        shuffled = self.rng.permutation(len(weights))
        rows = np.searchsorted(np.cumsum(weights[shuffled]), (np.arange(count) + self.rng.random()) / count)
        picks = np.arange(count) % _PICKS  # A draw's rows are next to each other, so each gets another pick.
        samples = self.marginal.samples(integrals.taken(shuffled[rows.clip(max=len(weights) - 1)], picks), self.rng)

        size = self._rows_worth(weights)
        doubts = []
        if size < self.goal:
            doubts.append(
                f"the run stopped after {len(self.u)} calls of the model, with {size:.0f} of the {self.goal} effective "
                "samples that were asked for; narrow the prior"
            )
        if (index := tail_index(weights)) > _MAX_TAIL_INDEX:
            doubts.append(
                f"the importance weights have a heavy tail (Pareto k = {index:.2f}), so a part of the posterior may be "
                "thinly sampled; ask for more effective samples, or compare with another seed"
            )
        log_z = float(scipy.special.logsumexp(log_weights, b=1 / len(weights)))
        evidence = rb.Evidence(log_z, math.sqrt(max(np.sum(weights**2) - 1 / len(weights), 0)))
        errors = self.marginal.like._errors_at(samples)
        sizes = dict.fromkeys(self.marginal.measured, size)
        return self.marginal.posterior(samples, evidence, sizes, errors, doubts, calls=len(self.u)), errors


def _joined_weights(batches: Sequence[_Batch]) -> NDArray:
    return scipy.special.softmax(np.concatenate([batch.log_weights for batch in batches]).clip(-1e100))


def effective_size(weights: NDArray) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))


def tail_index(weights: NDArray) -> float:
    """The shape k of a generalised Pareto distribution through the largest weights, by Zhang and Stephens (2009).

    Their mean is finite for k < 1, and their variance for k < 1/2.
    """
    largest = np.sort(weights)[-math.ceil(min(3 * math.sqrt(weights.size), weights.size / 5)) - 1 :]
    excess = largest[1:] - largest[0]
    quartile = excess[excess.size // 4]
    if excess.size < 10 or quartile <= 0:
        return 0.0
    trials = 30 + int(math.sqrt(excess.size))
    rates = 1 / excess[-1] + (1 - np.sqrt(trials / (np.arange(trials) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = scipy.special.softmax(excess.size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())
