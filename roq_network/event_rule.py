"""A rule for one event, built on a coarse grid.

Every waveform is divided by the phase of a typical one. What is left is smooth, so a spline through a few hundred or
thousand of the bins holds it, and the greedy and the EIM run on those. The data and the PSD are summed onto the
spline's coefficients, so no m × N matrix is ever held.

<h|h> is that of the interpolant itself, from the Gram matrix of its m functions. The likelihood is then the exact one
of a waveform that is off by δh, and errs by <residual|δh>, which grows as the SNR and not as its square.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

import roq_burst as rb

# From a count to so many waveforms at the frequencies f, as (count, f.size). The same count gives the same waveforms.
Waveforms = Callable[[NDArray], NDArray]
Draw = Callable[[int], Waveforms]

_DEGREE = 5  # Of the splines in frequency.
_POINTS_PER_TURN = 12  # Of a phase, at which such a spline errs by 1e-6.
_FIRST_POINTS = 40
_PILOTS = 32  # Waveforms from which the phase and the grid are chosen.
_DELAY_POWERS = np.array([-8, -6, -5, -4, 0]) / 3  # Of f in a chirp's time to merger, up to the second PN order.
_FIRST_TRAINING = 150
_MOST_TRAINING = 2400
_MOST_ELEMENTS = 2e7  # Of the training set.
_TAIL_ALLOWANCE = 30  # Of fresh waveforms 90 % must be within the tolerance, and 99 % within so many times it.
_GREEDY_MARGINS = (0.1, 1, 3, 10, 30, 100)  # The greedy's tolerance is the rule's over one of these.
_TAPS = 8  # Of roq_burst's spline in time.


class EventRule(NamedTuple):
    """h(f) ≈ exp(i phase(f)) Σ_k h(F_k) B_k(f), with the nodes F_k in increasing order.

    `f` has the bins from the first that some detector uses to the last, `band` is their place among all bins, and
    `grid` that of the coarse points among `f`.
    """

    f: NDArray
    band: slice
    grid: NDArray
    phase: NDArray  # On f.
    nodes: NDArray
    functions: scipy.interpolate.BSpline  # B_k(f), with k last.
    envelope: NDArray  # The largest |h| on the grid, for h of unit norm in the network.
    tolerance: float  # On the squared error of such an h...
    error: float  # ...and what fresh waveforms showed it to be.


def build_event_rule(draw: Draw, f: NDArray, bin_weights: NDArray, tolerance: float) -> EventRule:
    """The rule for the waveforms that `draw` gives, under the sum of the detectors' 4 df / S."""
    used = np.flatnonzero(bin_weights)
    band = slice(used[0], used[-1] + 1)
    f, bin_weights = f[band], bin_weights[band]
    pilots = draw(_PILOTS)
    phase = _typical_phase(pilots, f, bin_weights)
    grid = _coarse_grid(pilots, f, phase, bin_weights, tolerance)
    weights = _summed_about(grid, bin_weights)
    weights = np.maximum(weights, 1e-12 * weights.max())
    factors = np.sqrt(weights) * np.exp(-1j * phase[grid])

    def unit_rows(count: int) -> NDArray:
        rows = draw(count)(f[grid]) * factors
        norms = np.linalg.norm(rows, axis=1)
        rb._require(norms.any(), "the model is zero wherever the detectors have a finite PSD")
        return rows[norms > 0] / norms[norms > 0, None]

    training = unit_rows(_FIRST_TRAINING)
    while True:
        fresh = unit_rows(len(training))
        interpolant, error = _smallest_interpolant(training, fresh, tolerance)
        if error <= tolerance or len(training) >= min(_MOST_TRAINING, _MOST_ELEMENTS / 2 / grid.size):
            break
        training = np.vstack([training, fresh])

    order = np.argsort(interpolant.indices)
    indices = interpolant.indices[order]
    on_grid = interpolant.matrix[order] * factors[indices, None] / np.sqrt(weights)
    functions = scipy.interpolate.make_interp_spline(f[grid], on_grid.T, min(_DEGREE, grid.size - 1))
    envelope = np.abs(training).max(axis=0) / np.sqrt(weights)
    return EventRule(f, band, grid, phase, f[grid][indices], functions, envelope, tolerance, error)


def group_delays(waveforms: Waveforms, f: NDArray) -> tuple[NDArray, NDArray]:
    """When each waveform passes each frequency, -(dφ/df) / 2π, and its power there. No delay may exceed an hour."""
    step = 1e-4
    h = waveforms(np.column_stack([f, f + step]).ravel())
    return -np.angle(h[:, 1::2] * h[:, ::2].conj()) / (2 * np.pi * step), np.abs(h[:, ::2]) ** 2


def log_spaced(size: int, f: NDArray, count: int) -> NDArray:
    """About so many places among `size` bins, evenly spaced in ln f."""
    wanted = np.geomspace(max(f[0], f[1] - f[0]), f[-1], count)
    return np.unique([0, *np.searchsorted(f, wanted).clip(max=size - 1), size - 1])


def _typical_phase(pilots: Waveforms, f: NDArray, bin_weights: NDArray) -> NDArray:
    """That of a chirp whose time at each frequency is nearest to the pilots'. Any smooth phase would serve."""
    places = log_spaced(f.size, f, 64)[1:]
    delays, powers = group_delays(pilots, f[places])
    powers *= _summed_about(places, bin_weights)
    powers /= np.maximum(powers.sum(axis=1, keepdims=True), 1e-300)
    weight = powers.sum(axis=0)
    mean = np.sum(powers * delays, axis=0) / np.maximum(weight, 1e-300)
    # The ends of the band have little power, and must not be left to a wild extrapolation.
    trust = np.where(weight > 0, (weight / max(weight.max(), 1e-300) + 1e-4) ** 0.25, 0)
    x = np.maximum(f / f[places[0]], 0.5)
    terms = x[places, None] ** _DELAY_POWERS
    coefficients = np.linalg.lstsq(terms * trust[:, None], mean * trust, rcond=1e-4)[0]
    integrals = (x[:, None] ** (_DELAY_POWERS + 1)) / (_DELAY_POWERS + 1)
    return -2 * np.pi * f[places[0]] * integrals @ coefficients


def _summed_about(places: NDArray, bin_weights: NDArray) -> NDArray:
    """The sum of the weights over the bins that are nearest to each of these."""
    return np.add.reduceat(bin_weights, np.append(0, (places[1:] + places[:-1] + 1) // 2))


def _coarse_grid(pilots: Waveforms, f: NDArray, phase: NDArray, bin_weights: NDArray, tolerance: float) -> NDArray:
    """Halve each interval in whose middle a spline misses the pilots, until all together miss little."""

    def slow(places: NDArray) -> NDArray:
        return pilots(f[places]).T * np.exp(-1j * phase[places, None])

    grid = log_spaced(f.size, f, _FIRST_POINTS)
    values = slow(grid)
    while (wide := np.flatnonzero(np.diff(grid) > 1)).size and grid.size > _DEGREE:
        middles = (grid[wide] + grid[wide + 1]) // 2
        exact = slow(middles)
        spline = scipy.interpolate.make_interp_spline(f[grid], values, _DEGREE)
        norms = np.maximum(_summed_about(grid, bin_weights) @ np.abs(values) ** 2, 1e-300)
        misses = np.mean(np.abs(spline(f[middles]) - exact) ** 2 / norms, axis=1)
        misses *= np.add.reduceat(bin_weights, grid)[wide]
        if misses.sum() <= tolerance / 10:
            break
        halved = misses > tolerance / 20 / wide.size
        order = np.argsort(np.append(grid, middles[halved]))
        grid = np.append(grid, middles[halved])[order]
        values = np.vstack([values, exact[halved]])[order]
    return grid


def _smallest_interpolant(training: NDArray, fresh: NDArray, tolerance: float) -> tuple[rb.Interpolant, float]:
    """That of the fewest greedy vectors that holds the fresh rows, or else of them all; and its error."""
    greedy = rb.greedy_basis(training, max(tolerance / _GREEDY_MARGINS[-1], 1e-20))
    for size in dict.fromkeys(1 + np.sum(greedy.errors > tolerance / margin) for margin in _GREEDY_MARGINS):
        interpolant = rb.empirical_interpolation(greedy.basis[:size])
        residuals = fresh - fresh[:, interpolant.indices] @ interpolant.matrix
        most, nearly_all = np.quantile(np.sum(np.abs(residuals) ** 2, axis=1), [0.9, 0.99])
        error = float(max(most, nearly_all / _TAIL_ALLOWANCE))
        if error <= tolerance:
            break
    return interpolant, error


def gram_root(rule: EventRule, bin_weights: NDArray) -> NDArray:
    """The upper triangular R for which <h|h> = |R h(F)|², in one detector."""
    spline = rule.functions
    design = scipy.interpolate.BSpline.design_matrix(rule.f, spline.t, spline.k)
    products = design.T @ design.multiply(bin_weights[rule.band, None]).tocsr()
    scales = np.abs(spline.c).max(axis=0)
    coefficients = spline.c / scales
    values, vectors = np.linalg.eigh(coefficients.conj().T @ (products @ coefficients))
    return np.linalg.qr(np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T, "r") * scales


class Weights:
    """Makes the weights of any data at every arrival time from `low` to `high`, as roq_burst's kernels read them.

        ω_k(t) = Σ_n 4 df s*_n / S_n exp(i phase_n) B_k(f_n) exp(-2πi f_n t)

    Measured from the middle of those times, the last two factors are smooth. So the sum is taken over a grid that is
    just fine enough for them, onto which the rest is summed by the transpose of a spline's interpolation.
    """

    def __init__(self, rule: EventRule, low: float, high: float) -> None:
        self.rule = rule
        self.low, self.high = low, high
        self.middle = (low + high) / 2
        f = rule.f
        longest = max(1 / (_POINTS_PER_TURN * (high - low) / 2 * (f[1] - f[0])), 1)  # In bins.
        pieces = np.maximum(np.ceil(np.diff(rule.grid) / longest), 2)
        counted = np.append(0, np.cumsum(pieces))
        places = np.unique(np.interp(np.arange(counted[-1] + 1), counted, rule.grid).round().astype(int))
        self.f = f[places]
        degree = rule.functions.k
        knots = scipy.interpolate.make_interp_spline(self.f, self.f, degree).t
        self.design = scipy.interpolate.BSpline.design_matrix(f, knots, degree)
        self.solver = scipy.sparse.linalg.splu(self.design[places].T.tocsc().astype(complex))
        self.turn = np.exp(1j * (rule.phase - 2 * np.pi * f * self.middle))
        self.functions = rule.functions(self.f)

    def of(self, data: NDArray, bin_weights: NDArray) -> rb._PartWeights:
        rule = self.rule
        summed = self.solver.solve(self.design.T @ ((data.conj() * bin_weights)[rule.band] * self.turn))
        bin_bound = np.abs(summed) * np.interp(self.f, rule.f[rule.grid], rule.envelope)
        spacing = 1 / rb._ticks_per_segment(self.f, bin_bound, budget=math.sqrt(rule.tolerance) / 2)
        ticks = np.arange(math.floor(self.low / spacing) - _TAPS // 2, math.ceil(self.high / spacing) + _TAPS // 2 + 1)
        kept = self.f * spacing <= 0.5
        # Dividing by the spline's transfer function turns samples of the weights into its coefficients.
        terms = self.functions[kept] * (summed[kept] / np.sinc(self.f[kept] * spacing) ** _TAPS)[:, None]
        shifts = _shifts(self.f[kept], ticks[0] * spacing - self.middle, spacing, ticks.size)
        near_nodes = _summed_about(np.searchsorted(rule.f, rule.nodes), bin_weights[rule.band])
        return rb._PartWeights(rule.nodes, (shifts @ terms).conj().view(float), near_nodes, ticks[0] * spacing, spacing)


def _shifts(f: NDArray, first: float, spacing: float, count: int) -> NDArray:
    """exp(-2πi f t), with a row for each of so many evenly spaced times."""
    rows = np.tile(np.exp(-2j * np.pi * f * spacing), (count, 1))
    rows[0] = np.exp(-2j * np.pi * f * first)
    return np.cumprod(rows, axis=0, out=rows)
