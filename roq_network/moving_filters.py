"""An event's quadrature under a moving response, which each sky applies at the nodes."""

import numpy as np
import scipy.interpolate
from numpy.typing import NDArray

import roq_burst as rb

from .event_weights import TAPS
from .kernels.network import Network
from .response import Response


class MovingFilters:
    """Indices: n for waves, d for detectors, j and k for rows, and m for nodes."""

    def __init__(self, network: Network, response: Response) -> None:
        self.response = response
        self.roots = network.gram_roots
        self.nodes = network.frequencies[0, : network.counts[0]]
        state = rb._State(*network.tables)
        self.splines = []
        for part in state.parts:
            coefficients = state.weights[part["first_row"] : part["stop_row"]].view(complex)[:, : self.nodes.size]
            knots = part["first_time"] + part["spacing"] * (np.arange(len(coefficients) + TAPS) - TAPS // 2)
            self.splines.append(scipy.interpolate.BSpline(knots, coefficients.conj(), TAPS - 1))

    def seen(self, h: NDArray, delays: NDArray, directions: NDArray) -> NDArray:
        """Each circular polarisation of these waveforms as the detectors see it, as (n, d, j, m)."""
        return self.response.patterns(self.nodes, delays, directions) * h[:, None, None]

    def weights_at(self, directions: NDArray, tc: NDArray) -> NDArray:
        """As (n, d, m)."""
        arrivals = self.response.arrivals(directions, tc).T
        return np.stack([spline(times) for spline, times in zip(self.splines, arrivals, strict=True)], axis=1)

    def products(self, rows: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        """For rows (n, d, j, m): their matched filters z (n, d, j), and their Gram matrices M (n, d, j, k).

        The signal Σ a_j row_j has <s|h> = Re z · a, and <h|h> = a† M a.
        """
        count, detectors, each, size = rows.shape
        white = rows.swapaxes(0, 1).reshape(detectors, -1, size) @ self.roots.swapaxes(1, 2)
        white = white.reshape(detectors, count, each, size).swapaxes(0, 1)
        return np.einsum("ndjm,ndm->ndj", rows, weights), white.conj() @ white.swapaxes(2, 3)
