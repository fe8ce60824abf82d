"""The thin, curved ridge of parameters along which a chirp's phase hardly changes.

Near the peak, log L is -Σ c(f) δφ(f)² / 2, where δφ is what a time and a constant leave of the error in the phase, and
c is the signal's SNR² about f. A phase is nearly linear in the parameters, however many cycles it changes by. So
Gauss-Newton steps reach the ridge from afar, where steps up the likelihood would be lost among its side peaks.
"""

import functools

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ..marginal import Marginal
from ..response import timed

_STEP = 1e-5  # In a deviate, for the slopes.
_ROUNDS = 9
_FREE_ROUNDS = 3  # After these a step is damped ever more, so that the last ones only settle on the ridge.
_FARTHEST = 5.0  # Deviate.
_LOST = 30.0  # A member whose χ² is above the median by so much has not reached the ridge.


def points_at(marginal: Marginal, z: NDArray) -> NDArray:
    """The model's parameters, from the normal deviates of the free ones' quantiles."""
    return marginal.points_at(scipy.special.ndtr(z))


class Ridge:
    """About the waveform at the deviates `origin`, with the `curvature` c at the increasing frequencies f."""

    def __init__(self, marginal: Marginal, f: NDArray, curvature: NDArray, origin: NDArray) -> None:
        self.marginal = marginal
        self.f = f
        self.curvature = curvature
        self.origin = origin
        self.h, self.delays = timed(marginal.like._model, f, points_at(marginal, origin[None]))
        self._lines = np.vstack([np.ones(f.size), 2 * np.pi * f])
        self._to_lines = np.sqrt(curvature)[:, None] * np.linalg.pinv(self._lines * np.sqrt(curvature))

    def phases(self, z: NDArray) -> NDArray:
        """Less the origin's. The group delays count the whole turns from one frequency to the next."""
        call = functools.partial(timed_rows, self.marginal.like._model, self.f)
        h, delays = self.marginal.workers.in_chunks(call, points_at(self.marginal, z)).swapaxes(0, 1)
        ratios = h * self.h.conj()
        rates = -2 * np.pi * self.f * (delays.real - self.delays)
        rough = (rates[:, 1:] + rates[:, :-1]) / 2 * np.diff(np.log(self.f))
        turns = ratios[:, 1:] * ratios[:, :-1].conj()
        steps = np.where(turns != 0, rough + np.angle(turns * np.exp(-1j * rough)), 0.0)
        return np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))

    def times(self, phases: NDArray) -> NDArray:
        """The delays that best undo these phases."""
        return phases @ self._to_lines[:, 1]

    def bent(self, phases: NDArray) -> NDArray:
        """What no time and no constant takes up."""
        return phases - phases @ self._to_lines @ self._lines

    def phases_and_slopes(self, z: NDArray) -> tuple[NDArray, NDArray]:
        """The slopes are by each deviate, shaped (points, free, f)."""
        count, size = z.shape
        moved = z[:, None] + _STEP * np.eye(size + 1, size, k=-1)
        phases = self.phases(moved.reshape(count * (size + 1), size)).reshape(count, size + 1, -1)
        return phases[:, 0], (phases[:, 1:] - phases[:, :1]) / _STEP

    def fitted(self, targets: NDArray, anchors: NDArray, beta: float = 1.0) -> NDArray:
        """For each target of the phases, the deviates z of least β Σ c δφ² + |z - anchor|²."""
        z = np.tile(self.origin, (len(targets), 1))
        roots = np.sqrt(beta * self.curvature)
        for number in range(_ROUNDS):
            phases, slopes = self.phases_and_slopes(z)
            misses, slopes = roots * self.bent(phases - targets), roots * self.bent(slopes)
            damping = 1 + 2.0 ** (number - _FREE_ROUNDS)
            information = slopes @ slopes.swapaxes(1, 2) + damping * np.eye(z.shape[1])
            steps = np.linalg.solve(information, (anchors - z)[..., None] - slopes @ misses[..., None])[..., 0]
            z = (z + steps / np.abs(steps).max(axis=1, keepdims=True, initial=1.0)).clip(-_FARTHEST, _FARTHEST)
        return z

    def members(self, targets: NDArray, beta: float, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Rough draws under L^β, as deviates and times. Each is the best fit to fresh noise and a random anchor."""
        roots = np.sqrt(beta * self.curvature)
        noise = np.divide(rng.standard_normal(targets.shape), roots, out=np.zeros(targets.shape), where=roots > 0)
        z = self.fitted(targets + noise, rng.standard_normal((len(targets), self.origin.size)), beta)
        phases = self.phases(z)
        squares = np.sum((roots * self.bent(phases - targets)) ** 2, axis=1)
        is_kept = squares < np.median(squares) + _LOST
        return z[is_kept], self.times(phases - targets - noise)[is_kept]


def timed_rows(model: object, f: NDArray, points: NDArray) -> NDArray:
    """`timed` as one array, shaped (points, 2, f), which is how workers hand it back."""
    return np.stack(timed(model, f, points), axis=1)
