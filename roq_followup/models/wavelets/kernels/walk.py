"""The compiled loop of one tempered chain."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roq_network.kernels.compiling import kernel, step

from .likelihood import draw_amplitudes, log_likelihood, project
from .moments import find_moments
from .products import find_overlaps, find_products
from .sky_moves import move_sky, sky_cell
from .state import Samples, State, Walkers
from .tempering import log_tempered
from .wavelet_moves import BIRTH_SHARE, accepts, birth, change, death, hand_over, shuffle

CHANGES = 3  # Of a wavelet in each of its turns, among which the cost of bringing it to the end is shared.
JUMPS = 3  # Births or deaths, likewise.
HAND_OVER_SHARE = 0.3  # Of turns, if there may be glitches.


@kernel(sums=True)
def walk(
    shared: Any,
    packed_walkers: Any,
    work: Any,
    rng: np.random.Generator,
    betas: NDArray,
    turns: NDArray,
    rung_walkers: NDArray,
    log_l: NDArray,
    rejections: NDArray,
    sky_visits: NDArray,
    packed_samples: Any,
) -> None:
    """Sweep all temperatures once for each column of `log_l`, and keep evenly spaced samples of the coldest.

    In a sweep, rung r has `turns[r, 0]` moves of the sky and `turns[r, 1]` turns for a wavelet. Then neighbours may
    swap, the even pairs and the odd in turn (Syed et al. 2022). `rung_walkers` says which walker each rung has.
    `log_l` gets all that is tempered, which is the ln L T of `tempering`. Each walker adds its β to the cell of
    `sky_visits` that it is in.
    """
    problems, tables, nodes, node_counts, birth_sums, birth_densities, sky_sums, sky_densities = shared
    factors, cholesky = work
    chain = Walkers(*packed_walkers)
    samples = Samples(*packed_samples)
    sweeps = log_l.shape[1]
    thin = sweeps // len(samples.shared)
    for sweep in range(sweeps):
        for rung in range(len(betas)):
            w = rung_walkers[rung]
            state = State(
                problems[0],
                tables,
                nodes,
                node_counts,
                birth_sums,
                birth_densities,
                sky_sums,
                sky_densities,
                chain.walkers[w],
                chain.wavelets[w],
                chain.views[w],
                chain.gram[w],
                factors[0],
                cholesky,
            )
            state.factor.factored = 0
            if sweep == 0:
                _refresh(state)
            _advance(state, rng, betas[rung], turns[rung, 0], turns[rung, 1])
            log_l[rung, sweep] = log_tempered(state)
            sky_visits[sky_cell(state.problem, state.views[state.walker.current].direction)] += betas[rung]
            if rung == 0 and sweep % thin == thin - 1:
                _record(state, rng, samples, sweep // thin)
        for rung in range(sweep % 2, len(betas) - 1, 2):
            if accepts(rng, (betas[rung] - betas[rung + 1]) * (log_l[rung + 1, sweep] - log_l[rung, sweep])):
                rung_walkers[rung], rung_walkers[rung + 1] = rung_walkers[rung + 1], rung_walkers[rung]
            else:
                rejections[rung] += 2 / sweeps


@step()
def _advance(state: State, rng: np.random.Generator, beta: float, sky_moves: int, wavelet_turns: int) -> None:
    for _ in range(sky_moves):
        move_sky(state, rng, beta, wavelet_turns == 0)
    for _ in range(wavelet_turns):
        for _ in range(JUMPS):
            if rng.random() < BIRTH_SHARE:
                birth(state, rng, beta)
            else:
                shuffle(state, rng)
                death(state, rng, beta)
        shuffle(state, rng)
        if state.problem.owners > 1 and rng.random() < HAND_OVER_SHARE:
            hand_over(state, rng, beta)
        for _ in range(CHANGES):
            change(state, rng, beta)


@step()
def _refresh(state: State) -> None:
    """Work out all that follows from a walker's parameters."""
    walker = state.walker
    view = state.views[walker.current]
    project(state.problem, view)
    for k in range(walker.count):
        find_overlaps(state, view, walker.order[k])
        find_products(state, view, walker.order[k], k)
    log_l = log_likelihood(state, view, walker.count)
    if not math.isnan(log_l):  # From NaN no move would ever be accepted.
        walker.log_l = log_l


@step()
def _record(state: State, rng: np.random.Generator, samples: Samples, row: int) -> None:
    walker = state.walker
    view = state.views[walker.current]
    sample = samples.shared[row]
    sample.count = walker.count
    sample.log_marginal = walker.log_l
    sample.psi = view.psi
    sample.ellipticity = view.ellipticity
    sample.eta = view.eta
    sample.log_prior = view.log_prior
    for i in range(3):
        sample.direction[i] = view.direction[i]
    for d in range(state.problem.detectors):
        sample.delays[d] = view.delays[d]
        for p in range(2):
            sample.responses[d, p] = view.responses[d, p]
    for k in range(walker.count):
        samples.wavelets[row, k] = state.wavelets[walker.order[k]]
    draw_amplitudes(state, rng, sample, samples.amplitudes[row])
    find_moments(state.problem, sample, samples.wavelets[row], samples.amplitudes[row])
