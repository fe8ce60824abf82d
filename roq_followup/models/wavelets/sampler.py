"""Several tempered chains, and their burn-in."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from ...fitting.convergence import LOG_BAYES_ERROR, allowed_error
from . import births
from .directions import direction_map
from .kernels.constants import MIN_SNR
from .kernels.state import FACTOR, SAMPLE, SKY_CELLS, VIEW, WALKER, WAVELET, Samples, Walkers
from .kernels.walk import walk
from .problem import Problem

MAX_RUNGS = 32
FIRST_RATIO = 2.5  # Between neighbouring temperatures, before they are tuned.
FIRST_ROUND = 32  # Sweeps in the first round of the burn-in. Each later one is longer...
GROWTH = 1.5  # ...by this factor.
MIN_ROUNDS = 5
SKY_MOVES = 3  # For each rung in a sweep.
TURNS_PER_WAVELET = 0.3  # Likewise, for an evidence that must be precise.


class Stretch(NamedTuple):
    """Some sweeps of all chains. Each array's first axis is the chain's."""

    log_l: NDArray  # (chains, rungs, sweeps)
    rejections: NDArray  # (chains, pairs of rungs)
    sky_visits: NDArray  # (chains, *SKY_CELLS)
    samples: Samples

    def then(self, later: "Stretch") -> "Stretch":
        samples = Samples(*(np.concatenate(pair, axis=1) for pair in zip(self.samples, later.samples, strict=True)))
        log_l = np.concatenate([self.log_l, later.log_l], axis=2)
        return Stretch(log_l, later.rejections, self.sky_visits + later.sky_visits, samples)

    def halved(self) -> "Stretch":
        """With every other sample."""
        return self._replace(samples=Samples(*(array[:, 1::2] for array in self.samples)))


class Chain:
    """A walker for each temperature."""

    def __init__(self, problem: Problem, rungs: int, rng: np.random.Generator) -> None:
        self.rng = rng
        slots = problem.prior.max_count + 1
        self.walkers = Walkers(
            walkers=np.zeros(rungs, WALKER),
            wavelets=np.zeros((rungs, slots), WAVELET),
            views=np.zeros((rungs, 2), VIEW),
            gram=np.zeros((rungs, slots, slots, len(problem.segments)), complex),
        )
        self.rung_walkers = np.arange(rungs)
        self.work = (np.zeros(1, FACTOR), np.zeros((2 * slots, 2 * slots + 1), complex))
        walkers, wavelets, views, _ = self.walkers
        walkers["count"] = 1
        walkers["order"] = np.arange(walkers["order"].shape[1])
        prior = problem.prior
        wavelets["time"][:, 0] = rng.uniform(-prior.window, prior.window, rungs)
        wavelets["f0"][:, 0] = prior.f0[0] * (prior.f0[1] / prior.f0[0]) ** rng.random(rungs)
        wavelets["q"][:, 0] = prior.q[0] * (prior.q[1] / prior.q[0]) ** rng.random(rungs)
        wavelets["snr"][:, 0] = MIN_SNR
        directions = rng.standard_normal((rungs, 3))
        views["direction"][:, 0] = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        views["psi"][:, 0] = rng.uniform(0, math.pi / 2, rungs)
        views["ellipticity"][:, 0] = rng.uniform(-1, 1, rungs)
        views["eta"][:, 0] = rng.uniform(0, 1, rungs) * (problem.modes - 1)
        views["number"][:, 1] = 1

    @property
    def counts(self) -> NDArray:
        return self.walkers.walkers["count"][self.rung_walkers]

    def place(self, wavelets: NDArray) -> None:
        """Give these wavelets to every walker."""
        self.walkers.walkers["count"] = len(wavelets)
        self.walkers.walkers["order"] = np.arange(self.walkers.walkers["order"].shape[1])
        self.walkers.wavelets[:, : len(wavelets)] = wavelets

    def take_rungs(self, rungs: NDArray) -> None:
        """Go on with copies of the walkers of these rungs."""
        self.walkers = Walkers(*(array[self.rung_walkers[rungs]] for array in self.walkers))
        self.rung_walkers = np.arange(len(rungs))


class Sampler:
    """Independent chains that share maps of births and of directions, and a ladder of temperatures.

    After the burn-in the ladder is fixed, and the coldest rung, which gives the samples, has `cold_share` times its
    moves. With `fixed`, which has wavelets for each chain, only the sky and the polarisation move. `work` counts what
    has been spent, in units of a few seconds of one core. Limits are set on it, and not on the clock, so that a seed
    decides the result.
    """

    def __init__(
        self,
        problem: Problem,
        chains: int,
        rng: np.random.Generator,
        threads: int | None = None,
        cold_share: int = 1,
        fixed: Sequence[NDArray] | None = None,
    ) -> None:
        self.problem = problem
        self.threads = threads or rb._cores()
        self.cold_share = cold_share
        self.fixed = fixed is not None
        hottest = min(0.1, 10 / problem.snr**2)
        rungs = min(math.ceil(math.log(1 / hottest, FIRST_RATIO)) + 1, MAX_RUNGS - 1)
        self.betas = np.append(np.geomspace(1, hottest, rungs), 0.0)
        self.chains = [Chain(problem, self.betas.size, own) for own in rng.spawn(chains)]
        for chain, wavelets in zip(self.chains, fixed or (), strict=False):
            chain.place(wavelets)
        self.births = births.birth_map(problem.excess_power)
        self.visits = np.zeros(problem.excess_power.shape)
        self.sky_visits = np.zeros(SKY_CELLS)
        self.directions = direction_map(self.sky_visits)
        self.work = 0.0
        self._set_turns()

    def burn_in(self, max_work: float) -> None:
        """Walk in ever longer rounds, tuning between them, until the likelihood has stopped rising."""
        sweeps = FIRST_ROUND
        level = -math.inf
        for number in range(1, 100):
            stretch = self.run(sweeps, 1)
            late = stretch.log_l[:, :, sweeps // 2 :]
            cold = late[:, 0]
            settled = cold.mean() - level < cold.std(axis=1).mean() / 2
            level = cold.mean()
            self.visits /= 2
            self.sky_visits /= 2
            self.learn_maps(stretch)
            self.betas, nearest = rb.tune_ladder(self.betas, stretch.rejections.mean(axis=0), late[:, -1], MAX_RUNGS)
            for chain in self.chains:
                chain.take_rungs(nearest)
            self._set_turns()
            sweeps = round(sweeps * GROWTH)
            if (settled and number >= MIN_ROUNDS) or self.work + sweeps * self.sweep_work > max_work:
                break
        self._set_turns(self.cold_share)

    def learn_maps(self, stretch: Stretch) -> None:
        """Propose more births where this stretch's samples have wavelets, and more jumps to where its walkers were."""
        wavelets = stretch.samples.wavelets
        self.visits += births.count_visits(wavelets[wavelets["snr"] > 0], self.problem.prior, self.problem.owners)
        self.births = births.birth_map(self.problem.excess_power, self.visits)
        self.sky_visits += stretch.sky_visits.sum(axis=0)
        self.directions = direction_map(self.sky_visits)

    def _set_turns(self, cold_share: int = 1) -> None:
        """Give each rung moves in proportion to its wavelets, and estimate what a sweep of all chains costs.

        A loud burst's evidence may be less precise, and its many shapes mix on the cooler rungs. So the turns go there.
        """
        counts = np.mean([chain.counts for chain in self.chains], axis=0)
        detectors = len(self.problem.segments)
        precision = LOG_BAYES_ERROR / allowed_error(self.problem.snr**2 / 2)
        per_wavelet = precision * TURNS_PER_WAVELET + (1 - precision) * self.betas
        sky_moves = np.full(counts.size, SKY_MOVES if detectors > 1 else 0)
        wanted = np.column_stack([sky_moves, per_wavelet * counts * (not self.fixed)])
        wanted[0] *= max(precision * cold_share, 1)
        self.turns = np.ceil(wanted).astype(int)
        self.turns[0, 0] = max(self.turns[0, 0], 1)  # In one detector the direction still has to follow its prior.
        rows = self.problem.modes * counts
        factoring = 1e-9 * (15 * counts**2 * detectors / 2 + 0.2 * rows**3)
        rotating = 1e-9 * 6 * rows**2
        lookups = 1e-9 * (300 + 70 * detectors * (counts + 2))
        cost = factoring + self.turns[:, 0] * (factoring + lookups / 2) + self.turns[:, 1] * (rotating + 4 * lookups)
        self.sweep_work = float(len(self.chains) * cost.sum())

    def run(self, kept: int, thin: int) -> Stretch:
        """Walk each chain for `thin` sweeps, `kept` times."""
        problem = self.problem
        chains, rungs = len(self.chains), self.betas.size
        most = problem.prior.max_count
        samples = Samples(
            shared=np.zeros((chains, kept), SAMPLE),
            wavelets=np.zeros((chains, kept, most), WAVELET),
            amplitudes=np.zeros((chains, kept, most, len(problem.segments)), complex),
        )
        log_l = np.empty((chains, rungs, kept * thin))
        stretch = Stretch(log_l, np.zeros((chains, rungs - 1)), np.zeros((chains, *SKY_CELLS)), samples)
        shared = (problem.record, *problem.tables, *self.births, *self.directions)

        def run_chain(n: int) -> None:
            chain = self.chains[n]
            own = tuple(array[n] for array in samples)
            ladder = (self.betas, self.turns, chain.rung_walkers)
            results = (stretch.log_l[n], stretch.rejections[n], stretch.sky_visits[n], own)
            walk(shared, tuple(chain.walkers), chain.work, chain.rng, *ladder, *results)

        with ThreadPoolExecutor(min(self.threads, chains)) as pool:
            list(pool.map(run_chain, range(chains)))
        self.work += kept * thin * self.sweep_work
        return stretch
