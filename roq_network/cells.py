"""Sums over millions of bins of something rough, such as data, times something smooth, such as a dechirped waveform.

Within a cell of bins the smooth factor g is a polynomial through its values at a few points F_j, so

    Σ_n r_n g(f_n) = Σ_j R_j g(F_j),    R_j = Σ_n r_n L_j(f_n),

where L_j are Lagrange's polynomials. The bins are read a piece at a time, and nothing of their number is kept.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

_POINTS = 8  # In a cell.
_GAUSS = legendre.leggauss(_POINTS)[0]
TURNS = 0.25  # A phase may turn by so much of a cycle within a cell. The polynomial then errs by 3e-8.
_LEAST_CELL = 4 * _POINTS  # Bins. Smaller cells save too little.
_PIECE = 2**17  # Bins.
_PIECE_RATIO = 1.25  # A piece's cells are all alike, so it spans no wider a ratio of frequencies.


class _Piece(NamedTuple):
    bins: slice
    cell: int  # Its number of bins. With 1 the bins stand for themselves.


class Cells:
    """Over the bins `f`. ``widest(low, high)`` is the width in Hz that a cell between those frequencies may have.

    Attributes
    ----------
    f : The points F_j.
    """

    def __init__(self, f: NDArray, widest: Callable[[float, float], float]) -> None:
        spacing = (f[-1] - f[0]) / (f.size - 1)
        self._pieces: list[_Piece] = []
        points = []
        first = 0
        while first < f.size:
            stop = min(first + _PIECE, int(f.searchsorted(_PIECE_RATIO * f[first], "right")))
            cell = int(min(widest(f[first], f[stop - 1]) / spacing, stop - first))
            if cell < _LEAST_CELL:
                cell = 1
                points.append(f[first:stop])
            else:
                stop -= (stop - first) % cell
                points.append((f[first:stop:cell, None] + (cell * (_GAUSS + 1) / 2 - 0.5) * spacing).ravel())
            self._pieces.append(_Piece(slice(first, stop), cell))
            first = stop
        self.f = np.concatenate(points)

    def summed(self, rough: Callable[[slice], NDArray]) -> NDArray:
        """R_j, on the last axis. ``rough(bins)`` gives r on some of the bins, on its last axis."""
        sums = []
        for bins, cell in self._pieces:
            values = rough(bins)
            if cell > 1:
                values = (values.reshape(-1, cell) @ _lagrange(cell)).reshape(*values.shape[:-1], -1)
            sums.append(values)
        return np.concatenate(sums, axis=-1)


@functools.lru_cache(maxsize=16)
def _lagrange(cell: int) -> NDArray:
    """L_j at each bin of a cell."""
    bins = (2 * np.arange(cell) + 1) / cell - 1
    return legendre.legvander(bins, _POINTS - 1) @ np.linalg.inv(legendre.legvander(_GAUSS, _POINTS - 1))
