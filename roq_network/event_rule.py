"""A rule for one event, built on a coarse grid.

Every waveform is divided by the phase of a typical one. What is left is smooth, so a spline through a few hundred or
thousand of the bins holds it, and the greedy and the EIM run on those. The data and the PSD are summed onto the
spline's coefficients, so no m × N matrix is ever held. The harmonics of a chirp have phases far apart, so each gets
an interpolant of its own.

<h|h> is that of the interpolant itself, from the Gram matrix of its m functions. The likelihood is then the exact one
of a waveform that is off by δh, and errs by <residual|δh>, which grows as the SNR and not as its square.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.interpolate
from numpy.typing import NDArray

import roq_burst as rb

# From a count to so many waveforms at the frequencies f, as (count, f.size). The same count gives the same waveforms.
Waveforms = Callable[[NDArray], NDArray]
Draw = Callable[[int], Waveforms]

_DEGREE = 5  # Of the splines in frequency.
_FIRST_POINTS = 40
_PILOTS = 32  # Waveforms from which the phase and the grid are chosen.
_DELAY_POWERS = np.array([-8, -6, -5, -4, 0]) / 3  # Of f in a chirp's time to merger, up to the second PN order.
_FIRST_TRAINING = 150
_MOST_TRAINING = 2400
_MOST_ELEMENTS = 2e7  # Of the training set.
_TAIL_ALLOWANCE = 30  # Of fresh waveforms 90 % must be within the tolerance, and 99 % within so many times it.
_GREEDY_MARGINS = (0.1, 1, 3, 10, 30, 100)  # The greedy's tolerance is the rule's over one of these.
_LEAST_NODES = 20
_LOOSEST = 0.03  # The tolerance of a faint harmonic, on its own scale.
_NO_POWER = 1e-20  # A harmonic with less of the power is zero by a symmetry.


class Chirp(NamedTuple):
    """A phase whose group delay is Σ coefficient × (f / lowest)^power, over _DELAY_POWERS."""

    lowest: float
    coefficients: NDArray

    def __call__(self, f: NDArray) -> NDArray:
        x = np.maximum(f / self.lowest, 0.5)
        u = 1 / np.cbrt(x)
        first, second, third, fourth, constant = self.coefficients / (_DELAY_POWERS + 1)
        return -2 * np.pi * self.lowest * (u * (fourth + u * (third + u * (second + first * u * u))) + constant * x)

    def delays(self, f: NDArray) -> NDArray:
        return np.maximum(f / self.lowest, 0.5)[:, None] ** _DELAY_POWERS @ self.coefficients


class Interpolant(NamedTuple):
    """h(f) ≈ exp(i phase(f)) Σ_k h(F_k) B_k(f), with the nodes F_k in increasing order.

    `f` has the bins from the first that some detector uses to the last, `band` is their place among all bins, and
    `grid` that of the coarse points among `f`.
    """

    f: NDArray
    band: slice
    grid: NDArray
    phase: Chirp
    nodes: NDArray
    functions: scipy.interpolate.BSpline  # B_k(f), with k last.
    envelope: NDArray  # The largest |h| on the grid, for a whole waveform of unit norm in the network.
    error: float  # The squared error that fresh waveforms showed, for such a whole.


class EventRule(NamedTuple):
    """An interpolant for each harmonic m of the waveform, the strongest first. A waveform that is not split has m = 0.

    `tolerance` is on the squared error of a waveform of unit norm.
    """

    harmonics: dict[int, Interpolant]
    tolerance: float

    @property
    def nodes(self) -> NDArray:
        return np.concatenate([each.nodes for each in self.harmonics.values()])

    @property
    def starts(self) -> NDArray:
        """Where each harmonic's nodes start among `nodes`, and the last one's stop."""
        return np.cumsum([0, *(each.nodes.size for each in self.harmonics.values())])

    @property
    def error(self) -> float:
        return sum(each.error for each in self.harmonics.values())


def build_event_rule(
    draws: Mapping[int, Draw], f: NDArray, bin_weights: NDArray, tolerance: float, is_on_grid: bool = False
) -> EventRule:
    """The rule for the waveforms that each harmonic's draw gives, under the sum of the detectors' 4 df / S.

    A model that `is_on_grid` costs the same at any number of nodes. Every coarse point is then a node, and no waveform
    is spent on training.
    """
    used = np.flatnonzero(bin_weights)
    band = slice(used[0], used[-1] + 1)
    shares = _power_shares(draws, f[band], bin_weights[band])
    harmonics = {}
    for order, share in shares.items():
        own = min(tolerance / (len(shares) * share), max(_LOOSEST, tolerance))
        found = _interpolant(draws[order], f, band, bin_weights, own, is_on_grid)
        harmonics[order] = found._replace(envelope=math.sqrt(share) * found.envelope, error=share * found.error)
    return EventRule(harmonics, tolerance)


def _power_shares(draws: Mapping[int, Draw], f: NDArray, bin_weights: NDArray) -> dict[int, float]:
    if len(draws) == 1:
        return dict.fromkeys(draws, 1.0)
    places = log_spaced(f.size, f, _FIRST_POINTS)
    weights = summed_about(places, bin_weights)
    powers = {m: float(np.sum(np.abs(draw(2 * _PILOTS)(f[places])) ** 2 @ weights)) for m, draw in draws.items()}
    total = sum(powers.values())
    strongest_first = sorted(powers, key=lambda m: -powers[m])
    return {m: powers[m] / total for m in strongest_first if powers[m] > _NO_POWER * total}


def _made_once(waveforms: Waveforms, f: NDArray) -> Waveforms:
    rows = waveforms(f)
    return lambda some: rows[:, np.searchsorted(f, some)]


def _interpolant(
    draw: Draw, f: NDArray, band: slice, bin_weights: NDArray, tolerance: float, is_on_grid: bool
) -> Interpolant:
    f, bin_weights = f[band], bin_weights[band]
    pilots = draw(_PILOTS)
    phase = typical_phase(pilots, f, bin_weights)
    pilots = _made_once(pilots, f) if is_on_grid else pilots
    grid = _coarse_grid(pilots, f, phase, bin_weights, tolerance)
    weights = summed_about(grid, bin_weights)
    weights = np.maximum(weights, 1e-12 * weights.max())
    factors = np.sqrt(weights) * np.exp(-1j * phase(f[grid]))

    def unit_rows(waveforms: Waveforms) -> NDArray:
        rows = waveforms(f[grid]) * factors
        norms = np.linalg.norm(rows, axis=1)
        rb._require(norms.any(), "the model is zero wherever the detectors have a finite PSD")
        return rows[norms > 0] / norms[norms > 0, None]

    if is_on_grid:
        training = unit_rows(pilots)
        interpolant, error = rb.Interpolant(np.arange(grid.size), np.eye(grid.size)), tolerance
    else:
        training, interpolant, error = _enriched(lambda count: unit_rows(draw(count)), tolerance)

    order = np.argsort(interpolant.indices)
    indices = interpolant.indices[order]
    on_grid = interpolant.matrix[order] * factors[indices, None] / np.sqrt(weights)
    functions = scipy.interpolate.make_interp_spline(f[grid], on_grid.T, min(_DEGREE, grid.size - 1))
    envelope = np.abs(training).max(axis=0) / np.sqrt(weights)
    return Interpolant(f, band, grid, phase, f[grid][indices], functions, envelope, error)


def _enriched(rows: Callable[[int], NDArray], tolerance: float) -> tuple[NDArray, rb.Interpolant, float]:
    """Double the training set until its interpolant holds as many fresh rows. Return both, and the error."""
    training = rows(_FIRST_TRAINING)
    while True:
        fresh = rows(len(training))
        interpolant, error = _smallest_interpolant(training, fresh, tolerance)
        if error <= tolerance or len(training) >= min(_MOST_TRAINING, _MOST_ELEMENTS / 2 / training.shape[1]):
            return training, interpolant, error
        training = np.vstack([training, fresh])


def with_delays(waveforms: Waveforms, f: NDArray) -> tuple[NDArray, NDArray]:
    """The waveforms, and when each passes each frequency: its group delay -(dφ/df) / 2π, of under 500,000 periods."""
    step = np.clip(1e-6 * f, 1e-9, 1e-4)
    h = waveforms(np.column_stack([f, f + step]).ravel())
    return h[:, ::2], -np.angle(h[:, 1::2] * h[:, ::2].conj()) / (2 * np.pi * step)


def log_spaced(size: int, f: NDArray, count: int) -> NDArray:
    """About so many places among `size` bins, evenly spaced in ln f."""
    wanted = np.geomspace(max(f[0], f[1] - f[0]), f[-1], count)
    return np.unique([0, *np.searchsorted(f, wanted).clip(max=size - 1), size - 1])


def typical_phase(pilots: Waveforms, f: NDArray, bin_weights: NDArray) -> Chirp:
    """That of a chirp whose time at each frequency is nearest to the pilots'. Any smooth phase would serve."""
    places = log_spaced(f.size, f, 64)[1:]
    h, delays = with_delays(pilots, f[places])
    powers = np.abs(h) ** 2 * summed_about(places, bin_weights)
    powers /= np.maximum(powers.sum(axis=1, keepdims=True), 1e-300)
    weight = powers.sum(axis=0)
    mean = np.sum(powers * delays, axis=0) / np.maximum(weight, 1e-300)
    # The ends of the band have little power, and must not be left to a wild extrapolation.
    trust = np.where(weight > 0, (weight / max(weight.max(), 1e-300) + 1e-4) ** 0.25, 0)
    terms = (f[places, None] / f[places[0]]) ** _DELAY_POWERS
    return Chirp(f[places[0]], np.linalg.lstsq(terms * trust[:, None], mean * trust, rcond=1e-4)[0])


def summed_about(places: NDArray, bin_weights: NDArray) -> NDArray:
    """The sum of the weights over the bins that are nearest to each of these."""
    return np.add.reduceat(bin_weights, np.append(0, (places[1:] + places[:-1] + 1) // 2))


def _coarse_grid(pilots: Waveforms, f: NDArray, phase: Chirp, bin_weights: NDArray, tolerance: float) -> NDArray:
    """Halve each interval in whose middle a spline misses the pilots, until all together miss little."""

    def slow(places: NDArray) -> NDArray:
        return pilots(f[places]).T * np.exp(-1j * phase(f[places]))[:, None]

    grid = log_spaced(f.size, f, _FIRST_POINTS)
    values = slow(grid)
    while (wide := np.flatnonzero(np.diff(grid) > 1)).size and grid.size > _DEGREE:
        middles = (grid[wide] + grid[wide + 1]) // 2
        exact = slow(middles)
        spline = scipy.interpolate.make_interp_spline(f[grid], values, _DEGREE)
        norms = np.maximum(summed_about(grid, bin_weights) @ np.abs(values) ** 2, 1e-300)
        misses = np.mean(np.abs(spline(f[middles]) - exact) ** 2 / norms, axis=1)
        misses *= np.add.reduceat(bin_weights, grid)[wide]
        if misses.sum() <= tolerance / 10:
            break
        halved = misses > tolerance / 20 / wide.size
        order = np.argsort(np.append(grid, middles[halved]))
        grid = np.append(grid, middles[halved])[order]
        values = np.vstack([values, exact[halved]])[order]
    return grid


def _guarded(basis: NDArray) -> NDArray:
    """With more vectors: the first, turned by one to several cycles across its power.

    A far waveform can equal the signal at a few nodes by chance, and would then get the signal's log L.
    """
    count = min(_LEAST_NODES, basis.shape[1] // 2) - len(basis)
    if count <= 0:
        return basis
    below = np.cumsum(np.abs(basis[0]) ** 2)
    cycles = (np.arange(count) // 2 + 1) * (-1) ** np.arange(count)
    rows = basis[0] * np.exp(2j * np.pi * np.outer(cycles, below))
    rows -= rows @ basis.conj().T @ basis
    rows = rows[np.linalg.norm(rows, axis=1) > 1e-3]
    return np.vstack([basis, rb.greedy_basis(rows, 1e-6).basis]) if len(rows) else basis


def _smallest_interpolant(training: NDArray, fresh: NDArray, tolerance: float) -> tuple[rb.Interpolant, float]:
    """That of the fewest greedy vectors that holds the fresh rows, or else of them all; and its error."""
    greedy = rb.streamed_basis(training, max(tolerance / _GREEDY_MARGINS[-1], 1e-20))
    for size in dict.fromkeys(1 + np.sum(greedy.errors > tolerance / margin) for margin in _GREEDY_MARGINS):
        interpolant = rb.empirical_interpolation(greedy.basis[:size])
        residuals = fresh - fresh[:, interpolant.indices] @ interpolant.matrix
        most, nearly_all = np.quantile(np.sum(np.abs(residuals) ** 2, axis=1), [0.9, 0.99])
        error = float(max(most, nearly_all / _TAIL_ALLOWANCE))
        if error <= tolerance:
            break
    if size < _LEAST_NODES:
        interpolant = rb.empirical_interpolation(_guarded(greedy.basis[:size]))
    return interpolant, error
