"""A map of the whole sky for one waveform, in cells that are quartered where the likelihood is highest.

Each sky has a best waveform of its own: the site's speed towards it shifts the chirp mass, for one. So each cell is
judged after one Gauss-Newton step in the phase, and keeps the shift of the time and of the best measured parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ..draws import effective_size

_ROWS, _COLUMNS = 32, 64  # Of the first cells, in the cosine of the polar angle and in the azimuth.
_QUARTERED = 256  # In each round.
_MOST_ROUNDS = 24
_BETAS = np.geomspace(1, 1e-9, 100)  # Each round's map is the likelihood to the highest of these powers...
_LEAST_CELLS = 50  # ...that leaves so many effective cells.
# No cell of a finished map holds more. Where a face-on binary fits, the likelihood has a cusp that is far narrower than
# a first cell. The cell that holds it is heavy, but too light to show in the count of effective cells.
_HEAVIEST = 1e-3
_EARLIER_SHARE = 0.2  # Of the draws are from the earlier rounds' maps, which gives each mode a wide skirt...
_ISOTROPIC_SHARE = 0.01  # ...and these from the prior.


class Judged(NamedTuple):
    """What is known of some directions."""

    log_l: NDArray
    shifts: NDArray  # Of the best measured parameter, and of the time.
    rest: NDArray  # What those leave of the whole step.
    covariance: NDArray  # Of the shifts. It is large where the polarisation can take their place, as in one detector.


Judge = Callable[[NDArray, NDArray], Judged]  # From directions, and the shifts to start from.


class SkyCells(NamedTuple):
    """Squares of the unit square, which is mapped onto the sky about `axes` with equal areas."""

    axes: NDArray
    corners: NDArray
    sizes: NDArray  # In units of a first cell's.
    judged: Judged
    masses: NDArray

    @classmethod
    def mapped(cls, axes: NDArray, judge: Judge) -> "SkyCells":
        corners = np.mgrid[:_ROWS, :_COLUMNS].reshape(2, -1).T.astype(float)
        sizes = np.ones(len(corners))
        judged = judge(_directions(axes, corners + 0.5), np.zeros((len(corners), 2)))
        earlier = np.zeros(len(corners))  # The sum of the rounds' densities.
        for _ in range(_MOST_ROUNDS):
            beta = next((b for b in _BETAS if effective_size(_masses(judged, sizes, b)) >= _LEAST_CELLS), 0.0)
            masses = _masses(judged, sizes, beta)
            earlier += masses / sizes**2
            if beta == 1 and masses.max() <= _HEAVIEST:
                break
            kept, chosen = np.split(np.argsort(masses), [-_QUARTERED])
            parents = np.repeat(chosen, 4)
            halves = sizes[parents] / 2
            quarters = corners[parents] + np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (chosen.size, 1)) * halves[:, None]
            fresh = judge(_directions(axes, quarters + halves[:, None] / 2), judged.shifts[parents])
            corners, sizes = np.vstack([corners[kept], quarters]), np.append(sizes[kept], halves)
            judged = Judged(*(np.concatenate([old[kept], new]) for old, new in zip(judged, fresh, strict=True)))
            earlier = np.append(earlier[kept], earlier[parents])
        areas = sizes**2
        masses = (1 - _EARLIER_SHARE - _ISOTROPIC_SHARE) * _masses(judged, sizes, 1.0)
        masses += _EARLIER_SHARE * earlier * areas / (earlier @ areas) + _ISOTROPIC_SHARE * areas / areas.sum()
        return cls(axes, corners, sizes, judged, masses)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[NDArray, Judged, NDArray]:
        """Directions, what is known of their cells, and ln of the isotropic density over that of the draws."""
        cells = rng.choice(self.masses.size, count, p=self.masses)
        sizes = self.sizes[cells]
        directions = _directions(self.axes, self.corners[cells] + sizes[:, None] * rng.random((count, 2)))
        log_weights = np.log(sizes**2 / (_ROWS * _COLUMNS) / self.masses[cells])
        return directions, Judged(*(column[cells] for column in self.judged)), log_weights

    def likely(self, rng: np.random.Generator, count: int) -> Judged:
        """That of some cells, each as often as the likelihood itself has it."""
        cells = rng.choice(self.masses.size, count, p=_masses(self.judged, self.sizes, 1.0))
        return Judged(*(column[cells] for column in self.judged))


class KnownSky(NamedTuple):
    """A sky that is held fixed, which answers as `SkyCells` do."""

    direction: NDArray
    judged: Judged

    @classmethod
    def mapped(cls, direction: NDArray, judge: Judge) -> "KnownSky":
        judged = judge(direction[None], np.zeros((1, 2)))
        return cls(direction, judge(direction[None], judged.shifts))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[NDArray, Judged, NDArray]:
        return np.tile(self.direction, (count, 1)), self.likely(rng, count), np.zeros(count)

    def likely(self, rng: np.random.Generator, count: int) -> Judged:
        return Judged(*(np.repeat(column, count, axis=0) for column in self.judged))


def _masses(judged: Judged, sizes: NDArray, beta: float) -> NDArray:
    return scipy.special.softmax(beta * judged.log_l.clip(-1e100) + 2 * np.log(sizes))


def _directions(axes: NDArray, places: NDArray) -> NDArray:
    along, azimuth = 2 * places[:, 0] / _ROWS - 1, 2 * np.pi * places[:, 1] / _COLUMNS
    across = np.sqrt(np.maximum(1 - along**2, 0))
    return np.column_stack([across * np.cos(azimuth), across * np.sin(azimuth), along]) @ axes
