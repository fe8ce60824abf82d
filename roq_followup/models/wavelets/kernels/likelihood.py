"""The likelihood of a sum of wavelets, with their amplitudes integrated out.

Detector d sees Σ_k Σ_p R_dp s_k z_kp ψ_k, delayed. R_d0 = F₊u + F×v is its response to the ellipse (u, v), and R_d1
is η times its response to the orthogonal one. Each z is complex, with unit normal parts. The scale s_k gives a wavelet
the r.m.s. network SNR ρ_k:

    ρ_k² = 2 s_k² Σ_d Σ_p |R_dp|² (ψ_k, ψ_k)_d

With b_kp = s_k Σ_d R_dp* (ψ_k, s)_d and M_kp,jq = s_k s_j Σ_d R_dp* R_dq (ψ_k, ψ_j)_d, the integral over all z is

    ln L = ½ b†(1 + M)⁻¹ b - ln det(1 + M) = Σ_rows ½ |y|² - 2 ln C_rr,    where C C† = 1 + M and C y = b.

A polarised signal has only the first mode. A wavelet of a glitch has one mode too, with R = 1 in its own detector and
0 in the others, and no delay.

A row of the Cholesky factor C depends only on those above it. So the first k wavelets' ln L is a partial sum, and a
change to the last wavelet costs only its own rows.
"""

import math

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
from roq_network.kernels.compiling import step
from roq_network.kernels.geometry import antenna_patterns, delay
from roq_network.kernels.polarisation import ellipse

from .constants import MIN_NORM, SIGNAL_OWNER, SKY_INDEX
from .products import find_overlaps, find_product
from .state import Record, State

# Every pivot of 1 + M is 1 or more. One well below that shows the quadrature's error, which a sampler would climb.
MIN_PIVOT = 0.5


@step()
def unit_ellipse(psi: float, ellipticity: float) -> tuple[complex, complex]:
    """The unit vector (u, v) of plus and cross amplitudes. On its own axes it is along (1, i × ellipticity)."""
    sin, cos = rb.fast_sincos(2 * psi)
    length = math.sqrt(1 + ellipticity**2)
    return ellipse(1 / length, -ellipticity / length, sin, cos)


@step()
def patterns(problem: Record, d: int, view: Record) -> tuple[float, float]:
    return antenna_patterns(problem.tensors[d], (view.direction[0], view.direction[1], view.direction[2]))


@step()
def project(problem: Record, view: Record) -> None:
    """Fill in a view's delays, responses and prior. The responses are scaled to a network response of 1."""
    u, v = unit_ellipse(view.psi, view.ellipticity)
    power = 0.0
    for d in range(problem.detectors):
        plus, cross = patterns(problem, d, view)
        view.delays[d] = delay(problem.baselines[d], (view.direction[0], view.direction[1], view.direction[2]))
        view.responses[d, 0] = plus * u + cross * v
        view.responses[d, 1] = view.eta * (cross * u - plus * v).conjugate()
        power += problem.sensitivities[d] * (squared(view.responses[d, 0]) + squared(view.responses[d, 1]))
    view.log_prior = SKY_INDEX / 2 * math.log(power / (1 + view.eta**2))
    for d in range(problem.detectors):
        for p in range(2):
            view.responses[d, p] *= 1 / math.sqrt(power)
    if problem.detectors == 1:
        view.responses[0, 0] = 1
        view.responses[0, 1] = 0


@step()
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@step()
def _response(view: Record, owner: int, d: int, p: int) -> complex:
    if owner == SIGNAL_OWNER:
        return view.responses[d, p]
    return 1 + 0j if owner == 1 + d and p == 0 else 0j


@step()
def log_likelihood(state: State, view: Record, count: int) -> float:
    """ln L of the first `count` wavelets. Only the rows that are out of date are worked out."""
    problem, factor, order = state.problem, state.factor, state.walker.order
    for k in range(factor.factored, count):
        slot = order[k]
        wavelet = state.wavelets[slot]
        owner = wavelet.owner
        begin, end = (0, problem.detectors) if owner == SIGNAL_OWNER else (owner - 1, owner)
        first_row = problem.modes * k
        norm = 0.0
        for d in range(begin, end):
            # Where the PSD all but hides a wavelet, scaling it up to ρ would scale up the quadrature's error too.
            least = MIN_NORM * 4 * math.sqrt(math.pi) * problem.peak_weights[d] * wavelet.f0 / wavelet.q
            power = squared(_response(view, owner, d, 0)) + squared(_response(view, owner, d, 1))
            norm += power * max(state.gram[slot, slot, d].real, least)
        scale = factor.scales[k] = wavelet.snr / math.sqrt(2 * norm)
        if problem.modes == 1:
            _fill_row(state, view, k)
        else:
            _fill_two_rows(state, view, k)
        is_sound = True
        for p in range(problem.modes):
            overlap = 0j
            for d in range(begin, end):
                overlap += _response(view, owner, d, p).conjugate() * view.overlaps[slot, d]
            is_sound &= _eliminate(state, first_row + p, scale * overlap)
        add_log_likelihood(state, k)
        if not is_sound:
            factor.log_l[k + 1] = math.nan
    factor.factored = max(factor.factored, count)
    return factor.log_l[count]


@step()
def add_log_likelihood(state: State, k: int) -> None:
    """Write ln L of the wavelets up to the k-th, from that of those before it and from its own rows."""
    factor, modes = state.factor, state.problem.modes
    power = 0.0
    inverse_root = 1.0
    for row in range(modes * k, modes * (k + 1)):
        power += squared(factor.solution[row])
        inverse_root *= factor.inverse_pivots[row]
    factor.log_l[k + 1] = factor.log_l[k] + power / 2 + 2 * math.log(inverse_root)


@step()
def _fill_row(state: State, view: Record, k: int) -> None:
    """Write the k-th wavelet's row of M, up to the diagonal, in the place of its row of C."""
    factor, order = state.factor, state.walker.order
    owner = state.wavelets[order[k]].owner
    for j in range(k + 1):
        other = state.wavelets[order[j]].owner
        products = state.gram[order[k], order[j]]
        entry = 0j
        if owner == SIGNAL_OWNER and other == SIGNAL_OWNER:
            for d in range(state.problem.detectors):
                entry += times(squared(view.responses[d, 0]), products[d])
        elif owner == SIGNAL_OWNER:
            entry = view.responses[other - 1, 0].conjugate() * products[view.number]
        elif other == SIGNAL_OWNER:
            entry = view.responses[owner - 1, 0] * products[view.number]
        elif owner == other:
            entry = products[owner - 1]
        state.cholesky[k, j] = times(factor.scales[k] * factor.scales[j], entry)


@step()
def _fill_two_rows(state: State, view: Record, k: int) -> None:
    """Likewise for an unpolarised signal, which is fitted without glitches."""
    factor, order, matrix = state.factor, state.walker.order, state.cholesky
    for j in range(k + 1):
        first_first = first_second = second_first = second_second = 0j
        for d in range(state.problem.detectors):
            first, second = view.responses[d, 0], view.responses[d, 1]
            product = state.gram[order[k], order[j], d]
            with_first = first.conjugate() * product
            with_second = second.conjugate() * product
            first_first += with_first * first
            first_second += with_first * second
            second_first += with_second * first
            second_second += with_second * second
        scale = factor.scales[k] * factor.scales[j]
        matrix[2 * k, 2 * j] = times(scale, first_first)
        matrix[2 * k, 2 * j + 1] = times(scale, first_second)
        matrix[2 * k + 1, 2 * j] = times(scale, second_first)
        matrix[2 * k + 1, 2 * j + 1] = times(scale, second_second)


@step()
def times(x: float, z: complex) -> complex:
    """Numba would first make x complex."""
    return complex(x * z.real, x * z.imag)


@step()
def _eliminate(state: State, row: int, overlap: complex) -> bool:
    """Turn a row of M into that of C, and solve for its y. Return whether the pivot C_rr² can be right."""
    factor = state.factor
    this = state.cholesky[row]
    pivot = 1 + this[row].real
    for column in range(np.uint64(row)):
        above = state.cholesky[column]
        total = 0j
        for n in range(column):
            total += this[n] * above[n].conjugate()
        entry = times(factor.inverse_pivots[column], this[column] - total)
        this[column] = entry
        pivot -= squared(entry)
        overlap -= entry * factor.solution[column]
    is_sound = pivot >= MIN_PIVOT
    # A state that was sound may not be once its wavelets are reordered, and must still give finite amplitudes.
    factor.inverse_pivots[row] = 1 / math.sqrt(pivot) if is_sound else 1.0
    factor.solution[row] = times(factor.inverse_pivots[row], overlap)
    return is_sound


@step()
def log_likelihood_from(state: State, view: Record, moved: bool) -> float:
    """ln L of all wavelets under another view. Unless the direction has `moved`, the overlaps are the current ones."""
    walker = state.walker
    current = state.views[walker.current]
    for k in range(walker.count):
        slot = walker.order[k]
        for d in range(state.problem.detectors):
            view.overlaps[slot, d] = current.overlaps[slot, d]
        owner = state.wavelets[slot].owner
        if owner == SIGNAL_OWNER:
            if moved:
                find_overlaps(state, view, slot)
            continue
        for j in range(walker.count):
            other = walker.order[j]
            if state.wavelets[other].owner != SIGNAL_OWNER:
                continue
            if moved:
                find_product(state, view, slot, other)
            else:
                state.gram[slot, other, view.number] = state.gram[slot, other, current.number]
                state.gram[other, slot, view.number] = state.gram[other, slot, current.number]
    state.factor.factored = 0
    return log_likelihood(state, view, walker.count)


@step()
def draw_amplitudes(state: State, rng: np.random.Generator, sample: Record, amplitudes: NDArray) -> None:
    """Draw z = C⁻†(y + unit noise), exactly. Write each detector's amplitudes, and its Re <s|h> and <h|h>."""
    walker, factor = state.walker, state.factor
    view = state.views[walker.current]
    modes = state.problem.modes
    log_likelihood(state, view, walker.count)
    z = factor.amplitudes
    for row in range(modes * walker.count - 1, -1, -1):
        total = factor.solution[row] + complex(rng.standard_normal(), rng.standard_normal())
        for below in range(row + 1, modes * walker.count):
            total -= state.cholesky[below, row].conjugate() * z[below]
        z[row] = times(factor.inverse_pivots[row], total)
    for d in range(state.problem.detectors):
        for k in range(walker.count):
            seen = 0j
            for p in range(modes):
                seen += _response(view, state.wavelets[walker.order[k]].owner, d, p) * z[modes * k + p]
            amplitudes[k, d] = times(factor.scales[k], seen)
        overlap = signal = glitch = both = 0.0
        for k in range(walker.count):
            slot = walker.order[k]
            owner = state.wavelets[slot].owner
            if owner != SIGNAL_OWNER and owner != 1 + d:
                continue
            overlap += (amplitudes[k, d].conjugate() * view.overlaps[slot, d]).real
            for j in range(walker.count):
                other = state.wavelets[walker.order[j]].owner
                if other != SIGNAL_OWNER and other != 1 + d:
                    continue
                product = state.gram[slot, walker.order[j], d if owner == other else view.number]
                term = (amplitudes[k, d].conjugate() * amplitudes[j, d] * product).real
                if owner != other:
                    both += term
                elif owner == SIGNAL_OWNER:
                    signal += term
                else:
                    glitch += term
        sample.overlaps[d] = overlap
        sample.signal_norms[d] = signal
        sample.glitch_norms[d] = glitch
        sample.norms[d] = signal + glitch + both
