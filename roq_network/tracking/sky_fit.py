"""How well each sky fits, once the waveform has taken one step in its phase."""

import numpy as np
from numpy.typing import NDArray

from ..event import EventLikelihood
from ..kernels.amplitudes import integrate_amplitudes
from ..kernels.extrinsic import DRAW
from ..marginal import Marginal
from .ridge import Ridge, points_at
from .sky_cells import Judged

_SHAPES = 6  # Of the phase, beside the time and the best measured parameter.
_SHAPE_WIDTH = 2.0  # Their prior's, in units of the members' scatter.
_LARGEST_SHIFT = 0.3  # Radians r.m.s. A step is not linear beyond it.
_CHUNK = 128


def amplitude_integrals(marginal: Marginal, z: NDArray, gram: NDArray, seeds: NDArray, picks: int) -> NDArray:
    """As DRAW, from the network's z and M. They lack the direction and the time."""
    draws = np.zeros((len(z), picks), DRAW)
    extrinsic = marginal.extrinsic
    integrate_amplitudes(z.copy(), gram.copy(), seeds, extrinsic.polarisation, extrinsic.amplitude, draws)
    return draws


class SkyFit:
    """For the waveform at the `ridge`'s origin, which reaches the detector `loudest` at the time `arrival`.

    Attributes
    ----------
    thinnest : The place among the model's names of its best measured parameter.
    shapes : How the phase may change, on the ridge's frequencies: by that parameter, by the time, and as the `members`
        differ most.
    """

    def __init__(
        self, marginal: Marginal, ridge: Ridge, members: NDArray, loudest: int, arrival: float, seed: int
    ) -> None:
        like = marginal.like
        assert isinstance(like, EventLikelihood)
        self.marginal = marginal
        self.filters = like._filters
        self.position = like._sites.positions[loudest]
        self.arrival = arrival
        self.seed = seed

        f, places = np.unique(np.append(ridge.f, like.rule.nodes), return_inverse=True)
        on_ridge, at_nodes = np.split(places, [ridge.f.size])
        both = Ridge(marginal, f, np.bincount(on_ridge, ridge.curvature, f.size), ridge.origin)
        self.h, self.delays = both.h[:, at_nodes], both.delays[:, at_nodes]
        roots = np.sqrt(both.curvature)
        (slopes,) = both.phases_and_slopes(ridge.origin[None])[1]
        best = int(np.linalg.norm(roots * both.bent(slopes), axis=1).argmax())
        self.thinnest = like._model.names.index(marginal.free[best])
        ends = points_at(marginal, ridge.origin + np.outer([-1e-4, 1e-4], np.arange(ridge.origin.size) == best))
        by_thinnest = slopes[best] * 2e-4 / np.ptp(ends[:, self.thinnest])

        scattered = both.bent(both.phases(members))
        mixtures = np.linalg.svd(roots * scattered, full_matrices=False)[0][:, :_SHAPES]
        shapes = np.vstack([by_thinnest, -2 * np.pi * f, mixtures.T @ scattered / np.sqrt(len(members))])
        shapes -= np.average(shapes, axis=1, weights=both.curvature)[:, None]
        self.shapes, self.at_nodes = shapes[:, on_ridge], shapes[:, at_nodes]
        self.metric = (shapes[:2] * both.curvature) @ shapes[:2].T / both.curvature.sum()
        ranges = [np.ptp(marginal.priors[name].range) for name in (marginal.free[best], "tc")]
        self.precisions = np.array([*ranges, *[_SHAPE_WIDTH] * (len(shapes) - 2)]) ** -2.0

    def __call__(self, directions: NDArray, shifts: NDArray) -> Judged:
        chunks = [slice(first, first + _CHUNK) for first in range(0, len(directions), _CHUNK)]
        found = self.marginal.workers.in_threads(lambda rows: self._judged(directions[rows], shifts[rows]), chunks)
        return Judged(*map(np.concatenate, zip(*found, strict=True)))

    def _judged(self, directions: NDArray, shifts: NDArray) -> Judged:
        """With the columns c = i s × shape, less their parts along the two polarisations, the step x solves

        (<c|c> + precision) x = <data - s|c>,    and log L rises by x · <data - s|c> / 2.
        """
        filters = self.filters
        tc = self.arrival + shifts[:, 1] + directions @ self.position
        weights = filters.weights_at(directions, tc.clip(*self.marginal.priors["tc"].range))
        rows = filters.seen(self.h * np.exp(1j * shifts[:, :1] * self.at_nodes[0]), self.delays, directions)
        z, gram = (each.sum(axis=1) for each in filters.products(rows, weights))
        seeds = np.column_stack([directions, np.full(len(z), self.seed)])
        log_l = amplitude_integrals(self.marginal, z, gram, seeds, 1)["log_l"][:, 0]

        ridge = 1e-9 * np.trace(gram, axis1=1, axis2=2).real + 1e-300
        inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(2))
        amplitudes = inverse @ z.conj()[..., None]
        signals = np.sum(rows * amplitudes[:, None], axis=2, keepdims=True)
        columns = np.concatenate([rows, 1j * signals * self.at_nodes], axis=2)
        overlaps, products = (each.sum(axis=1) for each in filters.products(columns, weights))
        across = products[:, :2, 2:]
        information = (products[:, 2:, 2:] - across.conj().swapaxes(1, 2) @ inverse @ across).real
        information += np.eye(len(self.precisions)) * (self.precisions + 1e-10 * information)
        slopes = (overlaps[:, 2:] - np.sum(amplitudes.conj() * across, axis=1)).real
        whole = np.linalg.solve(information, slopes[..., None])[..., 0]
        covariance = np.linalg.inv(information[:, :2, :2])
        short = (covariance @ slopes[:, :2, None])[..., 0]
        sizes = np.sqrt(np.abs(np.einsum("ni,ij,nj->n", short, self.metric, short)))
        short /= np.maximum(sizes / _LARGEST_SHIFT, 1)[:, None]
        rest = whole - np.pad(short, ((0, 0), (0, whole.shape[1] - 2)))
        return Judged(log_l + np.sum(whole * slopes, axis=1) / 2, shifts + short, rest, covariance)
