"""What an event's rule makes of each detector's data and PSD: the weights in time, and the Gram matrix."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.interpolate
import scipy.sparse.linalg
from numpy.typing import NDArray

import roq_burst as rb

from .cells import TURNS, Cells
from .event_rule import EventRule, Interpolant, summed_about
from .kernels.response import phasors

_POINTS_PER_TURN = 12  # Of a phase, at which the rule's spline errs by 1e-6.
TAPS = 8  # Of roq_burst's spline in time.


def gram_roots(rule: EventRule, bin_weights: Sequence[NDArray]) -> NDArray:
    """For each detector's row of 4 df / S, the upper triangular R for which <h|h> = |R h(F)|²."""
    harmonics = list(rule.harmonics.values())
    splines = [each.functions for each in harmonics]
    cells = _cells(harmonics)
    designs = [scipy.interpolate.BSpline.design_matrix(cells.f, each.t, each.k) for each in splines]
    scales = [np.abs(each.c).max(axis=0) for each in splines]
    coefficients = [each.c / scale for each, scale in zip(splines, scales, strict=True)]
    blocks = list(itertools.starmap(slice, itertools.pairwise(rule.starts)))
    grams = np.zeros((len(bin_weights), rule.starts[-1], rule.starts[-1]), complex)
    for j, k in itertools.combinations_with_replacement(range(len(harmonics)), 2):
        summed = cells.summed(functools.partial(_beating, harmonics[j], harmonics[k], bin_weights))
        for gram, weights in zip(grams, summed, strict=True):
            products = designs[j].T @ designs[k].multiply(weights[:, None]).tocsr()
            gram[blocks[j], blocks[k]] = coefficients[j].conj().T @ (products @ coefficients[k])
    values, vectors = np.linalg.eigh(grams, UPLO="U")
    roots = np.sqrt(np.maximum(values, 0))[..., None] * vectors.conj().swapaxes(1, 2)
    return np.linalg.qr(roots, "r") * np.concatenate(scales)


def _cells(harmonics: Sequence[Interpolant], widest: float = math.inf) -> Cells:
    """No wider than so many Hz, nor than the intervals of these harmonics' grids."""
    knots = np.unique(np.concatenate([each.f[each.grid] for each in harmonics]))

    def narrowest(low: float, high: float) -> float:
        about = knots[max(knots.searchsorted(low) - 1, 0) : knots.searchsorted(high) + 1]
        return float(np.diff(about).min(initial=widest))

    return Cells(harmonics[0].f, narrowest)


def _beating(one: Interpolant, other: Interpolant, bin_weights: Sequence[NDArray], bins: slice) -> NDArray:
    """On some bins of the band: the weights, times the part of two harmonics' product that is not smooth."""
    weights, f = np.array([row[one.band][bins] for row in bin_weights]), one.f[bins]
    return weights if one is other else weights * np.exp(1j * (other.phase(f) - one.phase(f)))


class Weights:
    """Makes the weights of any data at every arrival time from `low` to `high`, as roq_burst's kernels read them.

        ω_k(t) = Σ_n 4 df s*_n / S_n exp(i phase_n) B_k(f_n) exp(-2πi f_n t)

    Measured from the middle of those times, the last two factors are smooth. So the sum is taken over a grid that is
    just fine enough for them, onto which the rest is summed by the transpose of a spline's interpolation.
    """

    def __init__(self, rule: EventRule, low: float, high: float) -> None:
        self.rule = rule
        self.low, self.high = low, high
        self.grids = [_Grid(each, low, high) for each in rule.harmonics.values()]

    def of(self, spectra: NDArray, bin_weights: NDArray) -> list[rb._PartWeights]:
        """For each row of `spectra`, under one detector's 4 df / S."""
        summed = [grid.summed(spectra, bin_weights) for grid in self.grids]
        f = np.concatenate([grid.f for grid in self.grids])
        bin_bound = np.abs(np.hstack(summed)).max(axis=0) * np.concatenate([grid.envelope for grid in self.grids])
        spacing = 1 / rb._ticks_per_segment(f, bin_bound, budget=math.sqrt(self.rule.tolerance) / 2)
        ticks = np.arange(math.floor(self.low / spacing) - TAPS // 2, math.ceil(self.high / spacing) + TAPS // 2 + 1)
        tables = [grid.in_time(each, ticks, spacing) for grid, each in zip(self.grids, summed, strict=True)]
        near_nodes = np.concatenate(
            [
                summed_about(np.searchsorted(each.f, each.nodes), bin_weights[each.band])
                for each in self.rule.harmonics.values()
            ]
        )
        return [
            rb._PartWeights(self.rule.nodes, table.conj().view(float), near_nodes, ticks[0] * spacing, spacing)
            for table in np.concatenate(tables, axis=2)
        ]


class _Grid:
    """The frequencies over which one harmonic's weights are summed."""

    def __init__(self, harmonic: Interpolant, low: float, high: float) -> None:
        self.harmonic = harmonic
        self.middle = (low + high) / 2
        f = harmonic.f
        longest = max(1 / (_POINTS_PER_TURN * (high - low) / 2 * (f[1] - f[0])), 1)  # In bins.
        pieces = np.maximum(np.ceil(np.diff(harmonic.grid) / longest), 2)
        counted = np.append(0, np.cumsum(pieces))
        places = np.unique(np.interp(np.arange(counted[-1] + 1), counted, harmonic.grid).round().astype(int))
        self.f = f[places]
        degree = harmonic.functions.k
        knots = scipy.interpolate.make_interp_spline(self.f, self.f, degree).t
        self.cells = _cells([harmonic], TURNS / ((high - low) / 2))
        self.design = scipy.interpolate.BSpline.design_matrix(self.cells.f, knots, degree)
        at_places = scipy.interpolate.BSpline.design_matrix(self.f, knots, degree)
        self.solver = scipy.sparse.linalg.splu(at_places.T.tocsc().astype(complex))
        self.functions = harmonic.functions(self.f)
        self.envelope = np.interp(self.f, f[harmonic.grid], harmonic.envelope)

    def summed(self, spectra: NDArray, bin_weights: NDArray) -> NDArray:
        """4 df s* exp(i phase) / S, moved to the middle time, for each row s of `spectra`."""
        harmonic = self.harmonic

        def dechirped(bins: slice) -> NDArray:
            f = harmonic.f[bins]
            weighted = spectra[:, harmonic.band][:, bins].conj() * bin_weights[harmonic.band][bins]
            return weighted * phasors(harmonic.phase(f) - 2 * np.pi * f * self.middle)

        return self.solver.solve(self.design.T @ self.cells.summed(dechirped).T).T

    def in_time(self, summed: NDArray, ticks: NDArray, spacing: float) -> NDArray:
        """As (rows, ticks, nodes). Dividing by the spline's transfer function turns samples into its coefficients."""
        kept = self.f * spacing <= 0.5
        terms = self.functions[kept] * (summed[:, kept] / np.sinc(self.f[kept] * spacing) ** TAPS)[..., None]
        return _shifts(self.f[kept], ticks[0] * spacing - self.middle, spacing, ticks.size) @ terms


def _shifts(f: NDArray, first: float, spacing: float, count: int) -> NDArray:
    """exp(-2πi f t), with a row for each of so many evenly spaced times."""
    rows = np.tile(np.exp(-2j * np.pi * f * spacing), (count, 1))
    rows[0] = np.exp(-2j * np.pi * f * first)
    return np.cumprod(rows, axis=0, out=rows)
