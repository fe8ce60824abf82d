"""Every inner product of the wavelets, as one local quadrature.

A wavelet is ψ(f) = exp(-(f - f0)² / 2σ²) exp(-2πi f t), with σ = f0 / Q. Inner products are complex here:
(a, b) = 4 Δf Σ a* b / S. The product of two Gaussians is a third,

    1/σ_c² = 1/σ_a² + 1/σ_b²,    f_c = σ_c² (f_a/σ_a² + f_b/σ_b²),    of height exp(-(f_a - f_b)² / 2(σ_a² + σ_b²)),

so (ψ_a, ψ_b) is the same quadrature as (s, ψ_c), with weights made from the data s = 1, at the time t_b - t_a.
f_c lies between f_a and f_b, and Q_c between the lower Q and √2 times the higher.
"""

import math

import roq_burst as rb
from roq_network.kernels.compiling import step

from .constants import SIGNAL_OWNER
from .state import Record, State

NEGLIGIBLE = 30.0  # A product of Gaussians is taken for zero if its height is below exp(-NEGLIGIBLE).


@step()
def _evaluate(state: State, f0: float, q: float) -> int:
    """Put the envelope at the nodes of its part in `at_nodes`, and return the part's number."""
    factor = state.factor
    factor.point[0] = f0
    factor.point[1] = q
    part = rb.find_part(state.tables, factor.point)
    inverse_width = q / f0
    nodes = state.nodes[part]
    for n in range(state.node_counts[part, 0]):
        factor.at_nodes[n] = rb.fast_exp(-0.5 * (inverse_width * (nodes[n] - f0)) ** 2)
    return part


@step()
def _quadrature(state: State, table: int, part: int, time: float) -> complex:
    at_nodes = state.factor.at_nodes[: state.node_counts[part, 1]]
    return rb.part_overlap(state.tables, table * len(state.nodes) + part, time, at_nodes)


@step()
def find_overlaps(state: State, view: Record, slot: int) -> None:
    """(ψ, s) of a signal's wavelet in each detector, or of a glitch's in its own."""
    wavelet = state.wavelets[slot]
    part = _evaluate(state, wavelet.f0, wavelet.q)
    for d in range(state.problem.detectors):
        if wavelet.owner == SIGNAL_OWNER or wavelet.owner == 1 + d:
            view.overlaps[slot, d] = _quadrature(state, 2 * d, part, _arrival(wavelet, view, d)).conjugate()


@step()
def _arrival(wavelet: Record, view: Record, d: int) -> float:
    return wavelet.time + view.delays[d] if wavelet.owner == SIGNAL_OWNER else wavelet.time


@step()
def find_products(state: State, view: Record, slot: int, others: int) -> None:
    """(ψ_a, ψ_b) of one wavelet with itself and with the first `others` of the sum."""
    for k in range(others + 1):
        find_product(state, view, slot, state.walker.order[k] if k < others else slot)


@step()
def find_product(state: State, view: Record, first: int, second: int) -> None:
    """Fill in gram[a, b, d], for each detector d that sees both wavelets.

    The product of a signal's wavelet and a glitch's is in one detector, but depends on the delay. So it is kept for
    each of the two views, as gram[a, b, view.number].
    """
    a, b = state.wavelets[first], state.wavelets[second]
    owner = max(a.owner, b.owner)
    if a.owner != b.owner and min(a.owner, b.owner) != SIGNAL_OWNER:
        return
    begin, end = (0, state.problem.detectors) if owner == SIGNAL_OWNER else (owner - 1, owner)
    precision_a = (a.q / a.f0) ** 2
    precision_b = (b.q / b.f0) ** 2
    precision = precision_a + precision_b
    exponent = 0.5 * (a.f0 - b.f0) ** 2 * precision_a * precision_b / precision
    centre = (a.f0 * precision_a + b.f0 * precision_b) / precision
    is_negligible = exponent > NEGLIGIBLE
    part = 0 if is_negligible else _evaluate(state, centre, centre * math.sqrt(precision))
    height = rb.fast_exp(-exponent)
    lag = _arrival(b, view, begin) - _arrival(a, view, begin)
    for d in range(begin, end):
        product = 0j
        if not is_negligible:
            product = height * state.problem.product_units[d] * _quadrature(state, 2 * d + 1, part, abs(lag))
        place = d if a.owner == b.owner else view.number
        state.gram[first, second, place] = product if lag > 0 else product.conjugate()
        state.gram[second, first, place] = product.conjugate() if lag > 0 else product
