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

from .state import Record, State

NEGLIGIBLE = 30.0  # A product of Gaussians is taken for zero if its height is below exp(-NEGLIGIBLE).


@step(inline=True)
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


@step(inline=True)
def _quadrature(state: State, table: int, part: int, time: float) -> complex:
    at_nodes = state.factor.at_nodes[: state.node_counts[part, 1]]
    return rb.part_overlap(state.tables, table * len(state.nodes) + part, time, at_nodes)


@step()
def find_overlaps(state: State, view: Record, slot: int, first: int) -> None:
    """(ψ, s) of one wavelet, in each detector from `first` on."""
    wavelet = state.wavelets[slot]
    part = _evaluate(state, wavelet.f0, wavelet.q)
    for d in range(first, state.problem.detectors):
        view.overlaps[slot, d] = _quadrature(state, 2 * d, part, wavelet.time + view.delays[d]).conjugate()


@step()
def find_products(state: State, slot: int, others: int) -> None:
    """(ψ_a, ψ_b) in each detector, of one wavelet with itself and with the first `others` of the sum."""
    for k in range(others + 1):
        other = state.walker.order[k] if k < others else slot
        early, late = (slot, other) if state.wavelets[slot].time < state.wavelets[other].time else (other, slot)
        a, b = state.wavelets[early], state.wavelets[late]
        precision_a = (a.q / a.f0) ** 2
        precision_b = (b.q / b.f0) ** 2
        precision = precision_a + precision_b
        exponent = 0.5 * (a.f0 - b.f0) ** 2 * precision_a * precision_b / precision
        if exponent > NEGLIGIBLE:
            for d in range(state.problem.detectors):
                state.gram[early, late, d] = state.gram[late, early, d] = 0
            continue
        centre = (a.f0 * precision_a + b.f0 * precision_b) / precision
        part = _evaluate(state, centre, centre * math.sqrt(precision))
        height = rb.fast_exp(-exponent)
        for d in range(state.problem.detectors):
            product = height * state.problem.product_units[d] * _quadrature(state, 2 * d + 1, part, b.time - a.time)
            state.gram[early, late, d] = product
            state.gram[late, early, d] = product.conjugate()
