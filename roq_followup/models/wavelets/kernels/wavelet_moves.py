"""Moves that add, remove or change a wavelet, or hand it to another owner (Green 1995).

Each acts on the last wavelet of the sum, whose rows of the Cholesky factor are the cheapest to change. The posterior
does not depend on the wavelets' order, so `shuffle` may bring any of them to the end.

The owners' counts n have the prior P(n). Any one order of N wavelets then has the prior P(n) Π n_owner! / N!.
"""

import math

import numpy as np

import roq_burst as rb
from roq_network.kernels.compiling import step

from .constants import COUNT_RATIO, GLITCH_ODDS, MIN_SNR, SIGNAL_OWNER, SNR_INDEX
from .likelihood import log_likelihood
from .products import find_overlaps, find_products
from .reorder import bring_to_end
from .state import Record, State
from .tempering import draw_snr, log_mean_tilt, log_tilt

BIRTH_SHARE = 1 / 3  # Of births and deaths. A death needs no quadrature, so more of them are tried.
REDRAW_SHARE = 0.05  # Of changes. The rest are steps of a random walk.
STEP_RANGE = (0.5, 3.0)  # Of a step's length, in units of the Fisher matrix's for a wavelet on its own.
LONGEST_STEP = 0.25  # Or in units of the wavelet's own size, if that is more.
SNR_STEP = 0.4  # In ln ρ.


@step()
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    """Metropolis-Hastings. NaN is refused."""
    return rng.random() < rb.fast_exp(log_ratio)


@step()
def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * rb.fast_exp(rng.random() * math.log(high / low))


@step()
def normal(rng: np.random.Generator) -> float:
    return rng.standard_normal()


@step()
def _swap(state: State, j: int, k: int) -> None:
    order = state.walker.order
    order[j], order[k] = order[k], order[j]
    state.factor.factored = min(state.factor.factored, j, k)


@step()
def shuffle(state: State, rng: np.random.Generator) -> None:
    bring_to_end(state, int(rng.random() * state.walker.count))


@step()
def _draw_owner(state: State, rng: np.random.Generator) -> int:
    target = rng.random()
    for owner in range(state.problem.owners - 1):
        target -= state.birth_sums[owner, -1]
        if target < 0:
            return owner
    return state.problem.owners - 1


@step()
def draw_cell(rng: np.random.Generator, sums: np.ndarray) -> int:
    """From the cumulative probabilities of a map's cells, by bisection."""
    target = rng.random() * sums[-1]
    cell, beyond = 0, len(sums) - 1
    while cell < beyond:
        middle = (cell + beyond) // 2
        if sums[middle] <= target:
            cell = middle + 1
        else:
            beyond = middle
    return cell


@step()
def _draw_place(state: State, rng: np.random.Generator, wavelet: Record) -> None:
    """Draw a time, f0 and Q from its owner's map of births."""
    problem = state.problem
    cell = draw_cell(rng, state.birth_sums[wavelet.owner])
    _, qs, frequencies, times = state.birth_densities.shape
    wavelet.time = problem.window * (2 * (cell % times + rng.random()) / times - 1)
    wavelet.f0 = _from_unit(problem.f0, (cell // times % frequencies + rng.random()) / frequencies)
    wavelet.q = _from_unit(problem.q, (cell // (times * frequencies) + rng.random()) / qs)


@step()
def _from_unit(ends: np.ndarray, place: float) -> float:
    return ends[0] * rb.fast_exp(place * math.log(ends[1] / ends[0]))


@step()
def cell_at(place: float, cells: int) -> int:
    return min(max(int(place * cells), 0), cells - 1)


@step()
def _log_birth_density(state: State, wavelet: Record) -> float:
    """ln of the density with which a birth has this owner and this place, over the prior's density of the place."""
    problem = state.problem
    _, qs, frequencies, times = state.birth_densities.shape
    q = cell_at(math.log(wavelet.q / problem.q[0]) / math.log(problem.q[1] / problem.q[0]), qs)
    f0 = cell_at(math.log(wavelet.f0 / problem.f0[0]) / math.log(problem.f0[1] / problem.f0[0]), frequencies)
    time = cell_at((wavelet.time / problem.window + 1) / 2, times)
    return math.log(state.birth_densities[wavelet.owner, q, f0, time])


@step()
def _propose(state: State, rng: np.random.Generator, beta: float, k: int, log_hastings: float) -> bool:
    """Try the spare wavelet as the k-th and last of the sum. `log_hastings` has the ratios of priors and proposals."""
    walker = state.walker
    view = state.views[walker.current]
    spare = walker.order[walker.count]
    find_overlaps(state, view, spare)
    find_products(state, view, spare, k)
    _swap(state, k, walker.count)
    log_l = log_likelihood(state, view, k + 1)
    if accepts(rng, beta * (log_l - walker.log_l) + log_hastings):
        walker.count = k + 1
        walker.log_l = log_l
        return True
    _swap(state, k, walker.count)
    return False


@step()
def _count_of(state: State, owner: int, among: int) -> int:
    """How many of the first wavelets it has."""
    count = 0
    for k in range(among):
        count += state.wavelets[state.walker.order[k]].owner == owner
    return count


@step()
def _log_prior_gain(state: State, owner: int, among: int) -> float:
    """ln of the factor by which the prior grows, if a wavelet of this owner follows the first ones."""
    count = _count_of(state, owner, among)
    ratio = COUNT_RATIO if count or owner == SIGNAL_OWNER else GLITCH_ODDS * (1 - COUNT_RATIO)
    return math.log(ratio * (count + 1) / (among + 1))


@step()
def _log_birth_ratio(state: State, wavelet: Record, among: int, beta: float) -> float:
    """ln of the ratios of priors and of proposals, for a birth after the first wavelets."""
    log_prior = _log_prior_gain(state, wavelet.owner, among) + log_mean_tilt(state.problem, beta)
    return log_prior + math.log((1 - BIRTH_SHARE) / BIRTH_SHARE) - _log_birth_density(state, wavelet)


@step()
def _may_lose_last(state: State) -> bool:
    """The signal keeps one wavelet at least."""
    return _count_of(state, np.int64(SIGNAL_OWNER), state.walker.count - 1) > 0


@step()
def birth(state: State, rng: np.random.Generator, beta: float) -> None:
    walker = state.walker
    if walker.count < state.problem.max_count:
        born = state.wavelets[walker.order[walker.count]]
        born.owner = _draw_owner(state, rng)
        _draw_place(state, rng, born)
        born.snr = draw_snr(state.problem, rng, beta)
        _propose(state, rng, beta, walker.count, _log_birth_ratio(state, born, walker.count, beta))


@step()
def death(state: State, rng: np.random.Generator, beta: float) -> None:
    walker = state.walker
    if _may_lose_last(state):
        last = state.wavelets[walker.order[walker.count - 1]]
        log_l = log_likelihood(state, state.views[walker.current], walker.count - 1)
        if accepts(rng, beta * (log_l - walker.log_l) - _log_birth_ratio(state, last, walker.count - 1, beta)):
            walker.count -= 1
            walker.log_l = log_l


@step()
def hand_over(state: State, rng: np.random.Generator, beta: float) -> None:
    """Give the last wavelet to another owner. A detector that sees it before and after sees it at the same time."""
    walker, problem = state.walker, state.problem
    if not _may_lose_last(state):
        return
    last = walker.count - 1
    old = state.wavelets[walker.order[last]]
    new = state.wavelets[walker.order[walker.count]]
    new.owner = (old.owner + 1 + int(rng.random() * (problem.owners - 1))) % problem.owners
    delays = state.views[walker.current].delays  # The first is zero, which serves the signal too.
    new.time = old.time - delays[max(old.owner - 1, 0)] + delays[max(new.owner - 1, 0)]
    new.f0 = old.f0
    new.q = old.q
    new.snr = old.snr
    if abs(new.time) <= problem.window:
        log_ratio = _log_prior_gain(state, new.owner, last) - _log_prior_gain(state, old.owner, last)
        _propose(state, rng, beta, last, log_ratio)


@step()
def change(state: State, rng: np.random.Generator, beta: float) -> None:
    """Move the last wavelet a step, or to a place from the map of births."""
    walker, problem = state.walker, state.problem
    old = state.wavelets[walker.order[walker.count - 1]]
    new = state.wavelets[walker.order[walker.count]]
    new.owner = old.owner
    log_snr_ratio = SNR_STEP * normal(rng)
    new.snr = old.snr * rb.fast_exp(log_snr_ratio)
    log_hastings = (1 - SNR_INDEX) * log_snr_ratio
    log_hastings += (beta - 1) * (log_tilt(problem, new.snr) - log_tilt(problem, old.snr))
    if rng.random() < REDRAW_SHARE:
        _draw_place(state, rng, new)
        log_hastings += _log_birth_density(state, old) - _log_birth_density(state, new)
    else:
        # The widths are those of the Fisher matrix. Each is taken midway between old and new, so a step is symmetric.
        # A loud wavelet's neighbours make up for much of a step, so it may take far longer ones.
        loudness = math.sqrt(1 + beta * old.snr * new.snr)
        length = log_uniform(rng, STEP_RANGE[0], max(STEP_RANGE[1], LONGEST_STEP * loudness)) / loudness
        old_width = old.f0 / old.q  # In f0, ln σ and t the matrix is diagonal.
        new_width = old_width * rb.fast_exp(length * normal(rng))
        width = math.sqrt(old_width * new_width)
        new.f0 = old.f0 + length * width * normal(rng)
        new.q = new.f0 / new_width
        new.time = old.time + length / (2 * math.pi * width) * normal(rng)
        log_hastings += math.log(abs(old.f0 / new.f0))  # The prior is uniform in ln f0.
    in_band = problem.f0[0] <= new.f0 <= problem.f0[1] and problem.q[0] <= new.q <= problem.q[1]
    if in_band and abs(new.time) <= problem.window and MIN_SNR <= new.snr <= problem.max_snr:
        _propose(state, rng, beta, walker.count - 1, log_hastings)
