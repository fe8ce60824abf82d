"""Importance sampling of the marginal likelihood, in batches.

A pilot finds the posterior. Each of its batches comes from a mixture that is fitted to its draws so far, under the
highest power β of the likelihood at which they still have a few effective points for each dimension. Once β is 1, the
rule is refined and the draws of the sky are tuned.

Two streams of batches then make the result. A draw that has shaped a proposal would be biased under it. So each
stream's proposals are fitted to the pilot and to the other stream, and no draw need be thrown away.

A posterior may be too thin or too rough for a mixture. A population of chains then takes over: from the pilot if its β
stops rising, and from the streams if their weights stay uneven. The evidence always comes from the streams.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import NDArray

import roq_burst as rb
from roq_burst import _require

from . import coverage, model_calls
from .draws import Draws, Integrals, Weighted, effective_size
from .event import ROUGH_TOLERANCE, EventLikelihood
from .likelihood import Likelihood
from .marginal import Marginal
from .population import Population, resampled
from .posterior import Posterior, is_too_large
from .proposals import Box, Fitted, Folded, Mirror, Mixture, Proposal
from .sky import from_equatorial
from .tracking.marginal import TrackedMarginal, tracked
from .tracking.peak import TEMPLATES

_POINTS_PER_DIMENSION = 25  # Effective ones, that a proposal is fitted to while β is below 1.
_BATCH_PER_DIMENSION = 150
_LEAST_BATCH = 500
_PRIOR_SHARE = 0.04  # Beside the draws of a mixture for the whole posterior. It bounds the weights.
_BETAS = np.geomspace(1, 1e-8, 81)
_END = 0.1  # Of the posterior lies in each end of its ridge...
_END_SHARE = 0.2  # ...which gets so many of the draws.
_EXPLORED_BETAS = (0.3, 0.1)  # Of the draws that a run hands on to another model's, beside its posterior's...
_EXPLORED = 1000  # ...and their number at each.
_PICKS = 4  # Draws of the extrinsic parameters that are kept for each waveform.
_ROWS_PER_SAMPLE = 3  # Rows of equal weight, for each effective sample.
_MOST_CALLS = 300_000  # Of the model, and as many more for each further thousand effective samples.
_BYTES_PER_SAMPLE = 10_000  # At the efficiency of an easy posterior.
_TRAINING_WIDTH = 1.2  # Of the draws that a rule is trained on, so that it holds the posterior's tails too.
_MOST_REFINEMENTS = 3
_ROUGH_ERROR = 2.0  # In β log L, from which the rough rule is trained anew where the pilot has got to.
_CHECKED_EVERY = 3  # Batches of the pilot. That check is on all bins, and can cost more than a batch.
_WARM = 0.2  # The β from which the draws of the sky are tuned.
_STALLED = 3  # Batches of the pilot in which β has not risen.
_GOOD_START = 0.03  # The efficiency from which another model's posterior takes the place of a dear model's pilot.
_BELOW_PEAK = 15.0  # The highest marginal log L lies about so far below the highest log L.
_CHAINS_PER_DIMENSION = 100
_RENEWED = 0.6  # Fresh draws' worth that each chain gets at one β...
_MOST_SWEEPS = 12  # ...within so many sweeps.
_PATIENCE = 10  # Batches. After these, the streams give way to chains...
_CALLS_PER_SAMPLE = 60  # ...if they still need more calls than chains do for each effective sample.
_SLIGHT = 0.02  # Of the mean weight. All lighter draws together have less than this share of the posterior.
_BATCHES_AGAIN = 6  # At the most, in `again`.
_LEAST_CHECKED = 24  # Samples, at which log L is computed on all bins.
_USUAL_ACCURACY = 0.05
_IRREGULAR = 3  # Times the error in log L that nine samples in ten are within.
_FALSE_PEAK = 5.0  # A sample whose log L is too high by so much lies where the rule was not trained.
_MAX_TAIL_INDEX = 0.7  # Of the weights. Above it their mean converges too slowly to be trusted (Vehtari et al. 2024).
_TAIL_PATIENCE = 3  # A run with such a tail goes on, up to so many times the effective samples that were asked for.
_MIRRORINGS = ("reflected", "turned")

Region = Mapping[str, tuple[float, float]]
Callback = Callable[[int, int], Any]


def importance_sample(
    like: Likelihood,
    prior: Mapping[str, Any],
    effective_samples: int = 1000,
    seed: int = 0,
    *,
    regions: Sequence[Region] = (),
    start: Posterior | None = None,
    integrate_phase: bool | None = None,
    threads: int | None = None,
    pool: Any = None,
    progress: Callback | None = None,
) -> Posterior:
    """Sample a network's posterior and find its evidence, with far fewer calls of the model than `sample` makes.

    Unless it is told where to look, it first searches the prior, with more draws where the waveform changes fast. It
    raises ValueError for a prior that holds too many waveforms for that.

    Parameters
    ----------
    like : The likelihood. The rule of an `EventLikelihood` is refined, and the result's `likelihood` has the new one.
    prior, integrate_phase : As for `sample`.
    effective_samples : It goes on until the samples are worth so many independent ones. They have three times as many
        rows, of equal weight.
    seed : One seed gives one result, whatever the threads or the pool.
    regions : Where a search has found something: each has ``(low, high)`` for some of the model's parameters. They
        get draws of their own, and do not change the posterior.
    start : The posterior of a simpler model, such as one with aligned spins. The first draws take the parameters that
        have the same names from about there, and the others from the prior.
    threads : By default one for each core. A slow model in plain Python is called in as many processes.
    pool : Anything with ``map``, such as a Dask client, to call the model in place of those.
    progress : ``progress(done, total)`` is told of the effective samples. By default a long run writes a line now and
        then to standard error.
    """
    _checked_goal(effective_samples)
    options: dict[str, Any] = {"integrate_phase": integrate_phase, "threads": threads, "pool": pool}
    sampler = ImportanceSampler(like, prior, seed, regions=regions, start=start, **options)
    posterior = sampler.run(effective_samples, progress)
    for message in posterior.warnings:
        warnings.warn(message, rb.ChainWarning, stacklevel=2)
    return posterior


class ImportanceSampler:
    """`importance_sample` in steps: a run can go on to more samples, or start again on a likelihood that has changed.

    It takes the same arguments. Its doubts are only in each result's `warnings`, and `judge_edges=False` leaves out
    those about the ends of the prior.
    """

    def __init__(
        self,
        like: Likelihood,
        prior: Mapping[str, Any],
        seed: int = 0,
        *,
        regions: Sequence[Region] = (),
        start: Posterior | None = None,
        integrate_phase: bool | None = None,
        threads: int | None = None,
        pool: Any = None,
        judge_edges: bool = True,
    ) -> None:
        self._rng = np.random.default_rng(rb._count(seed, "seed", least=0))
        self._marginal = marginal = Marginal.of(like, prior, integrate_phase, threads, pool)
        if not judge_edges:
            marginal.judged_edges = []
        is_list = isinstance(regions, Sequence) and all(isinstance(region, Mapping) for region in regions)
        _require(is_list, "regions must be a list of dictionaries, such as [{'chirp_mass': (5, 6)}]")
        _require(start is None or isinstance(start, Posterior), "start must be a result of importance_sample or sample")
        self._regions = [self._box(region) for region in regions]
        if isinstance(like, EventLikelihood) and like._is_tracked:
            self._marginal = marginal = tracked(marginal, self._templates(start), self._rng)
        if marginal.is_prepared:
            self._regions, start = [], None
        size = max(len(marginal.free), 1)  # With nothing left to sample, one idle coordinate stands in.
        is_periodic = [marginal.priors[name].kind == "periodic" and not marginal.is_prepared for name in marginal.free]
        self._periodic = np.array(is_periodic or [False])
        self._mirror = _mirror_of(marginal)
        self._prior = Box(np.zeros(size), np.ones(size))
        self._start = None if start is None else self._mixture_about(start)
        self._samples_of_start = self._as_own(start) if start and model_calls.is_on_grid(like._model) else None
        self._peak = (
            start.samples["log_likelihood"].max() - _BELOW_PEAK if start and self._samples_of_start else -math.inf
        )
        self._batch_size = max(_BATCH_PER_DIMENSION * size, _LEAST_BATCH)
        self._least_points = _POINTS_PER_DIMENSION * max(size, 3)
        self._calls = 0
        self._pilot = Draws()
        self._guide: Weighted | None = None  # What is known of the posterior, apart from the streams.
        self._streams = Draws(), Draws()
        self._tolerance: float | None = None
        self._has_local_rule = False
        self._is_tuned = False
        self._chains: Population | None = None

    def run(
        self, effective_samples: int = 1000, progress: Callback | None = None, most_calls: float | None = None
    ) -> Posterior:
        """Go on until the samples are worth so many independent ones, or the model has had `most_calls` in all."""
        goal = _checked_goal(effective_samples)
        most_calls = most_calls or _MOST_CALLS * max(goal / 1000, 1)
        with rb._Progress("Importance sampling", progress) as report:
            counter = _Counter(report, goal)
            if self._guide is None:
                report.say("finding the posterior")
                self._find_posterior(most_calls)
            self._sample(goal, most_calls, counter)
            posterior, errors = self._posterior(goal)
            is_rough = is_too_large(_regular(errors) / max(self._accuracy / _USUAL_ACCURACY, 1))
            if self._tolerance and (is_rough or errors.max() > _FALSE_PEAK):
                self._mend_streams(self._tolerance / 10)
                self._sample(goal, most_calls, counter)
                posterior, _ = self._posterior(goal)
        return replace(posterior, explored=self._explored())

    def again(self, like: Likelihood, effective_samples: int) -> Posterior:
        """Fresh samples under a likelihood that differs a little, such as ``posterior.likelihood.beside(...)``."""
        _require(self._guide is not None, "call run before again")
        goal = _checked_goal(effective_samples)
        self._restart_streams()
        self._marginal = self._marginal.with_likelihood(like)
        self._fill_streams(goal, self._calls + _BATCHES_AGAIN * self._batch_size, lambda _: None)
        return self._posterior(goal)[0]

    # ---- Proposals

    def _box(self, region: Region) -> Box:
        marginal = self._marginal
        low, high = np.zeros(max(len(marginal.free), 1)), np.ones(max(len(marginal.free), 1))
        for name, ends in region.items():
            _require(name in marginal.free, f"a region names {name!r}; choose from {marginal.free}")
            place = marginal.free.index(name)
            low[place], high[place] = marginal.priors[name].masses_below(rb._interval(ends, f"a region's {name}"))
            _require(low[place] < high[place], f"a region's range of {name} lies outside its prior")
        return Box(low, high)

    def _templates(self, start: Posterior | None) -> NDArray:
        """The quantiles that a tracked binary is searched at."""
        if start:
            return self._rng.choice(self._quantiles_of(start.samples), TEMPLATES)
        if self._regions:
            return np.vstack([box.draw(self._rng, TEMPLATES // len(self._regions) + 1) for box in self._regions])
        return self._rng.random((TEMPLATES, len(self._marginal.free)))

    def _mixture_about(self, start: Posterior) -> Fitted:
        u = self._quantiles_of(start.explored or start.samples)
        u = u[_is_inside(u)]
        _require(len(u) > _POINTS_PER_DIMENSION, "start lies outside the prior")
        return self._fitted(Weighted(u, np.ones(len(u)), np.empty(0)), self._rng)

    def _as_own(self, start: Posterior) -> Weighted:
        samples = start.samples
        u = self._quantiles_of(samples)
        directions = from_equatorial(samples["ra"], samples["dec"], self._marginal.like.start, samples["tc"])
        picks = np.repeat(directions[:, None], _PICKS, axis=1)
        return Weighted(*(column[_is_inside(u)] for column in (u, np.full(len(u), 1 / _ROWS_PER_SAMPLE), picks)))

    def _quantiles_of(self, columns: Mapping[str, NDArray]) -> NDArray:
        """The parameters that they lack are drawn from the prior."""
        marginal = self._marginal
        shared = [name for name in marginal.free if name in columns and np.ptp(columns[name]) > 0]
        _require(shared, f"start has sampled none of {marginal.free}")
        u = self._rng.random((len(columns[shared[0]]), len(marginal.free)))
        for name in shared:
            u[:, marginal.free.index(name)] = marginal.priors[name].masses_below(columns[name])
        return u

    def _proposal(self, mixture: Fitted, count: int) -> Proposal:
        defensive = math.ceil(_PRIOR_SHARE * count / (1 + len(self._regions)))
        return Proposal([(mixture, count), *((box, defensive) for box in (self._prior, *self._regions))])

    def _with_ends(self, whole: Fitted, points: Weighted, count: int, rng: np.random.Generator) -> Proposal:
        """A mixture of the `whole` follows the bulk, and loses an end of the ridge that narrows. So each has its own.

        An end has few effective points. A power of their weights evens them, until they are enough for a fit.
        """
        ends = []
        for end in points.ends(_END):
            if len(end.u) >= self._least_points:
                power = next((p for p in _BETAS if effective_size(end.weights**p) >= self._least_points / 2), 0.0)
                ends.append((self._fitted(end._replace(weights=end.weights**power), rng), int(_END_SHARE * count)))
        bulk = self._proposal(whole, count - sum(own for _, own in ends))
        return Proposal(bulk.parts + ends)

    def _fitted(self, points: Weighted, rng: np.random.Generator) -> Fitted:
        if self._mirror:
            return Folded.fitted(points.u, points.weights, self._periodic, rng, self._mirror)
        return Mixture.fitted(points.u, points.weights, self._periodic, rng)

    def _integrate(self, u: NDArray) -> Integrals:
        self._calls += len(u)
        integrals = self._marginal.integrate_at(u, self._rng, _PICKS)
        self._peak = max(self._peak, integrals.log_l.max())
        return integrals

    # ---- The pilot

    def _add_to_pilot(self, proposal: Proposal, beta: float) -> None:
        u = proposal.draw(self._rng)
        self._pilot.add(proposal, u, self._integrate(u), min(beta / 2, _EXPLORED_BETAS[-1]))

    def _first_proposal(self) -> Proposal:
        size = self._batch_size
        if self._start:
            self._train(self._start, ROUGH_TOLERANCE)
            return self._proposal(self._start, size)
        if self._regions or self._marginal.is_prepared or not self._marginal.free:
            return Proposal([(self._prior, size), *((box, 2 * size // len(self._regions)) for box in self._regions)])
        return Proposal([(self._prior, size), *coverage.covering(self._marginal, size, self._rng)])

    def _find_posterior(self, most_calls: float) -> None:
        """Raise β to 1, and refine the rule."""
        pilot = self._pilot
        if self._samples_of_start:
            self._refine(self._samples_of_start)
            self._add_to_pilot(self._proposal(self._fitted(self._samples_of_start, self._rng), _LEAST_BATCH), 0.0)
            if effective_size(pilot.capped_weights()) > _GOOD_START * len(pilot):
                self._guide = Weighted.joined(self._samples_of_start, pilot.weighted())
                return
        self._add_to_pilot(self._first_proposal(), 0.0)
        _require((pilot.log_l > -1e100).any(), "the likelihood is zero at every draw of the prior")
        betas = [-1.0] * _STALLED
        while effective_size(pilot.weights()) < 1.5 * self._least_points and self._calls < most_calls / 2:
            beta = next((b for b in _BETAS if effective_size(pilot.weights(b)) >= self._least_points), 0.0)
            if beta <= betas[-_STALLED] and self._marginal.free:
                self._guide = self._cooled(beta, most_calls)
                break
            betas.append(beta)
            points = pilot.weighted(beta)
            mixture = self._fitted(points, self._rng)
            self._keep_up(points, mixture, beta, checks_rule=len(betas) % _CHECKED_EVERY == 0)
            self._add_to_pilot(self._with_ends(mixture, points, self._batch_size, self._rng), beta)
        else:
            self._guide = pilot.weighted()
        self._refine(self._guide)

    def _keep_up(self, points: Weighted, mixture: Fitted, beta: float, checks_rule: bool = True) -> bool:
        """Let the rough rule and the draws of the sky follow the search. Return whether either has changed."""
        is_off = checks_rule and self._has_local_rule and beta * np.median(self._errors_at(points, 8)) > _ROUGH_ERROR
        if is_off:
            self._train(mixture, ROUGH_TOLERANCE)
        is_due = beta > _WARM and not self._is_tuned
        if is_due:
            self._marginal.tune(points, self._rng, is_last=False)
            self._is_tuned = True
        return bool(is_off or is_due)

    def _population(self, draws: Draws, beta: float) -> Population:
        count = _CHAINS_PER_DIMENSION * max(len(self._marginal.free), 5)
        rows = resampled(draws.capped_weights(beta), count, self._rng)
        return Population(draws.u[rows], Integrals.joined(draws.batches).rows(rows), beta, rows)

    def _cooled(self, beta: float, most_calls: float) -> Weighted:
        """Chains start where the pilot has got to, and take β the rest of the way."""
        chains = self._population(self._pilot, beta)
        self._is_tuned = False
        while True:
            points = chains.weighted()
            mixture = self._fitted(points, self._rng)
            if self._keep_up(points, mixture, chains.beta):
                chains.integrals = self._integrate(chains.u)
            renewed = 0.0
            for _ in range(_MOST_SWEEPS if self._calls < most_calls else 1):
                renewed += chains.sweep(mixture, self._integrate, self._rng)
                if renewed > _RENEWED:
                    break
            if chains.beta == 1:
                return chains.weighted()
            chains.cool(self._rng)

    def _explored(self) -> dict[str, NDArray]:
        rng = np.random.default_rng(0)
        known = [self._known(), *map(self._pilot.weighted, _EXPLORED_BETAS)]
        u = np.vstack([each.some(_EXPLORED, rng) for each in known])
        return dict(zip(self._marginal.like._model.names, self._marginal.points_at(u).T, strict=True))

    # ---- The rule

    @property
    def _accuracy(self) -> float:
        return getattr(self._marginal.like, "accuracy", math.inf)

    def _train(self, mixture: Fitted, tolerance: float) -> float:
        """Train an event's rule on draws of this mixture, and return the error that it reached."""
        marginal, rng = self._marginal, self._rng
        if not isinstance(marginal.like, EventLikelihood):
            return 0.0

        def points(count: int) -> NDArray:
            return marginal.points_at(mixture.draw(rng, count, _TRAINING_WIDTH))

        trained = marginal.like._trained(points, tolerance, rng, marginal.workers)
        self._has_local_rule = True
        self._marginal = marginal.with_likelihood(trained)
        return trained.rule.error

    def _errors_at(self, known: Weighted, count: int) -> NDArray:
        marginal = self._marginal
        integrals = marginal.integrate(marginal.points_at(known.some(count, self._rng)), self._rng)
        return np.abs(marginal.like._errors_at(marginal.samples(integrals, self._rng), count, marginal.workers))

    def _refine(self, known: Weighted, tolerance: float | None = None) -> None:
        """Train an event's rule where the posterior is, until log L is right there."""
        like = self._marginal.like
        if isinstance(self._marginal, TrackedMarginal):
            if tolerance:
                self._marginal.refine(self._rng, tolerance)
            self._tolerance = self._marginal.tolerance
        elif isinstance(like, EventLikelihood):
            mixture = self._fitted(known, self._rng)
            snr = math.sqrt(2 * max(self._peak + _BELOW_PEAK, 40))
            # log L errs by about the SNR times the waveform's error, and at the worst sample by a few times that.
            self._tolerance = tolerance or (like.accuracy / (4 * snr)) ** 2
            for _ in range(_MOST_REFINEMENTS):
                reached = self._train(mixture, self._tolerance)
                error = _regular(self._errors_at(known, like._checked_samples // 3)).max()
                if error <= 0.6 * like.accuracy or reached > self._tolerance:
                    break
                self._tolerance *= (0.5 * like.accuracy / error) ** 2
        self._marginal.tune(known, self._rng, is_last=True)

    # ---- The streams

    def _known(self, *streams: Draws) -> Weighted:
        assert self._guide is not None
        return Weighted.joined(self._guide, *(stream.weighted() for stream in streams if len(stream)))

    def _restart_streams(self) -> None:
        """Their draws join the guide, in which older ones count for less and less."""
        known = self._known(*self._streams).worth(4 * self._least_points)
        self._guide = Weighted(*(column[known.weights > 1e-3 * known.weights.mean()] for column in known))
        self._streams = Draws(), Draws()
        self._chains = None

    def _mend_streams(self, tolerance: float) -> None:
        """Train a finer rule on all that the streams have found, and weigh anew those of their draws that matter."""
        self._refine(self._known(*self._streams), tolerance)
        for stream in self._streams:
            rows = np.flatnonzero(stream.weights() > _SLIGHT / len(stream))
            stream.replace(rows, self._integrate(stream.u[rows]))
        self._chains = None

    def _add_to_streams(self, count: int) -> None:
        """So many draws to each."""
        streams, in_threads = self._streams, self._marginal.workers.in_threads
        rngs = self._rng.spawn(2)

        def proposal(n: int) -> Proposal:
            known = self._known(streams[1 - n])
            return self._with_ends(self._fitted(known, rngs[n]), known, count, rngs[n])

        proposals = in_threads(proposal, range(2))
        u = [proposal.draw(self._rng) for proposal in proposals]
        integrals = [self._integrate(each) for each in u]
        in_threads(lambda n: streams[n].add(proposals[n], u[n], integrals[n]), range(2))

    def _log_weights(self) -> NDArray:
        return np.concatenate([stream.log_weights() for stream in self._streams]) - math.log(2)

    def _fill_streams(self, goal: int, most_calls: float, report: Callable[[float], None]) -> bool:
        """Return False on giving up, which is when chains would be quicker."""
        if not len(self._streams[0]):
            self._add_to_streams(self._batch_size // 2)
        while True:
            weights = scipy.special.softmax(self._log_weights())
            size = _rows_worth(weights, goal)
            report(size)
            is_settled = tail_index(weights) <= _MAX_TAIL_INDEX or effective_size(weights) > _TAIL_PATIENCE * goal
            if (size >= goal and is_settled) or self._calls >= most_calls:
                return True
            shortfall = goal / size if is_settled else _TAIL_PATIENCE * goal / effective_size(weights)
            is_slow = (shortfall - 1) * len(weights) > _CALLS_PER_SAMPLE * goal
            if is_slow and len(weights) > _PATIENCE * self._batch_size and self._marginal.free:
                return False
            self._add_to_streams(self._next_count(goal / size))

    def _next_count(self, shortfall: float) -> int:
        """Of draws for each stream, when the effective samples fall short by this factor."""
        if self._samples_of_start:  # A dear model must not overshoot.
            return self._batch_size // 4
        drawn = len(self._streams[0])
        wanted = (shortfall - 1) * drawn
        return int(max(min(wanted, drawn / 2), drawn / 10, self._batch_size / 2))

    def _sample(self, goal: int, most_calls: float, report: Callable[[float], None]) -> None:
        if self._chains is None:
            if self._fill_streams(goal, most_calls, report):
                return
            self._chains = self._population(Draws.joined(*self._streams), 1.0)
        chains, calls = self._chains, self._calls
        while not chains.history or (chains.worth(_ROWS_PER_SAMPLE * goal) < goal and self._calls < most_calls):
            mixture = self._fitted(Weighted.joined(self._known(*self._streams), chains.weighted()), self._rng)
            for _ in range(_MOST_SWEEPS // 2):
                chains.sweep(mixture, self._integrate, self._rng)
            report(chains.worth(_ROWS_PER_SAMPLE * goal))
        if self._calls > calls:  # The evidence gains from what the chains have found.
            self._guide = chains.weighted()
            self._add_to_streams(2 * self._batch_size)

    def _posterior(self, goal: int) -> tuple[Posterior, NDArray]:
        """The result, and the errors of log L at some of its samples."""
        marginal, rng = self._marginal, self._rng
        log_weights = self._log_weights()
        weights = scipy.special.softmax(log_weights)
        count = _ROWS_PER_SAMPLE * goal
        doubts = []
        if self._chains is None:
            integrals = Integrals.joined([batch for stream in self._streams for batch in stream.batches])
            rows, size = resampled(weights, count, rng), _rows_worth(weights, goal)
            if (index := tail_index(weights)) > _MAX_TAIL_INDEX:
                doubts.append(
                    f"the importance weights have a heavy tail (Pareto k = {index:.2f}), so a part of the posterior "
                    "may be thinly sampled; ask for more effective samples, or compare with another seed"
                )
        else:
            integrals = Integrals.joined([each for _, each in self._chains.kept(count)])
            rows, size = rng.permutation(len(integrals.points))[:count], self._chains.worth(count)
        picks = np.arange(count) % _PICKS  # A draw's rows are next to each other, so each gets another pick.
        samples = marginal.samples(integrals.taken(rows, picks), rng)
        if size < goal:
            doubts.append(
                f"the run stopped after {self._calls} calls of the model, with {size:.0f} of the {goal} effective "
                "samples that were asked for; narrow the prior"
            )
        log_z = float(scipy.special.logsumexp(log_weights))
        evidence = rb.Evidence(log_z, math.sqrt(max(np.sum(weights**2) - 1 / len(weights), 0)))
        checked = min(marginal.like._checked_samples, max(goal // 20, _LEAST_CHECKED))
        errors = marginal.like._errors_at(samples, checked, marginal.workers)
        if is_too_large(errors) and checked < marginal.like._checked_samples:  # Few would understate the largest.
            errors = marginal.like._errors_at(samples, workers=marginal.workers)
        sizes = dict.fromkeys(marginal.measured, size)
        return marginal.posterior(samples, evidence, sizes, errors, doubts, calls=self._calls), errors


class _Counter:
    """Reports the most effective samples that a run has had, since a heavy draw can lower their number for a while."""

    def __init__(self, report: rb._Progress, goal: int) -> None:
        self.report = report
        self.goal = goal
        self.done = 0

    def __call__(self, size: float) -> None:
        self.done = max(self.done, min(int(size), self.goal))
        self.report(self.done, self.goal)


def _is_inside(u: NDArray) -> NDArray:
    return np.asarray(((u > 0) & (u < 1 - 1e-12)).all(axis=1))


def _mirror_of(marginal: Marginal) -> Mirror | None:
    changes = getattr(marginal.like._model.function, "mirror", {})
    reflected, turned = (np.array([changes.get(name) == kind for name in marginal.free]) for kind in _MIRRORINGS)
    return Mirror(reflected, turned) if reflected.any() else None


def _checked_goal(effective_samples: int) -> int:
    goal = rb._count(effective_samples, "effective_samples")
    rb._check_memory(_BYTES_PER_SAMPLE * goal, f"{goal} effective samples")
    return goal


def _regular(errors: NDArray) -> NDArray:
    """Their sizes, cut down where far above the rest. No rule holds a precessing model's few irregular waveforms."""
    sizes = np.abs(errors)
    return np.minimum(sizes, _IRREGULAR * np.quantile(sizes, 0.9))


def _rows_worth(weights: NDArray, goal: int) -> float:
    """The effective size of the rows, each draw having the whole number of them next below or above its due."""
    due = weights * _ROWS_PER_SAMPLE * goal
    return float(due.sum() ** 2 / np.sum(due**2 + due % 1 * (1 - due % 1)))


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
