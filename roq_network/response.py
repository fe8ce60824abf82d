"""A network's response to a chirp, which follows the Earth's rotation and the length of the arms.

A chirp passes the frequency f at one time, tc + τ(f), where τ = -(dφ/df) / 2π is its group delay. So at f a detector
has the antenna patterns and the delay of that time. Arms are taken as LAL takes them: the light's travel along one arm
is no part of a detector's delay.

The two circular polarisations are kept apart. A binary at the inclination ι and the angle ψ gives

    s = amplitude × h × [(1 + cos ι)² exp(2iψ) (F₊ - iF×) + (1 - cos ι)² exp(-2iψ) (F₊ + iF×)] / 4.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate
from numpy.typing import NDArray

from . import model_calls
from .detectors import all_arms, all_sites
from .event_rule import log_spaced, summed_about, with_delays
from .kernels.response import circular_patterns
from .sky import Sites, sidereal_angle

FELT = 0.1  # A fixed response that would cost more in log L is not used. Its bias would be about half a σ...
BIASING = 0.5  # ...and from here 1 σ, of which a model that cannot move warns.
_CLOCK_POINTS = 400  # Through which a spline gives the group delay on many bins.
_TRIAL_BINS = 64
_TRIAL_SKIES = 32


class Response(NamedTuple):
    """`arms` are vectors in light seconds, and the Earth turns at `rate` radians a second."""

    sites: Sites
    arms: NDArray
    rate: float

    @classmethod
    def of(cls, names: Sequence[str], given: Mapping[str, Any], gps: float) -> "Response":
        """Of these detectors, with the sites that are `given` for some."""
        angle, later = sidereal_angle(gps, [0.0, 1.0]).tolist()
        return cls(all_sites(names, given), all_arms(names, given), later - angle)

    def fixed(self) -> "Response":
        """That of an Earth at rest, with short arms."""
        return self._replace(arms=0 * self.arms, rate=0.0)

    def patterns(self, f: NDArray, delays: NDArray, directions: NDArray) -> NDArray:
        """As (waves, detectors, 2, f), from the waves' group delays and their Earth-fixed directions at tc."""
        lengths = np.linalg.norm(self.arms, axis=2, keepdims=True)
        arms = np.concatenate([self.arms / np.maximum(lengths, 1e-300), lengths], axis=2)
        turns = np.broadcast_to(self.rate * delays, (len(directions), f.size)).copy()
        found = np.empty((len(directions), len(arms), 2, f.size), complex)
        circular_patterns(np.array(f), turns, np.array(directions, order="C"), *self.sites, arms, found)
        return found

    def arrivals(self, directions: NDArray, tc: NDArray) -> NDArray:
        """When the merger reaches each detector, as (waves, detectors)."""
        return tc[:, None] - directions @ self.sites.positions.T

    def mismatch(
        self, model: Any, point: NDArray, f: NDArray, bin_weights: Sequence[NDArray], direction: NDArray | None = None
    ) -> float:
        """What a fixed response loses in log L for a face-on source, in units of its SNR².

        The time and the amplitudes of both polarisations are fitted. Any other parameter that takes it up is biased.
        Without a direction, it is the loss that three quarters of the sky stay within.
        """
        directions = isotropic(np.random.default_rng(0), _TRIAL_SKIES) if direction is None else direction[None]
        places = log_spaced(f.size, f, _TRIAL_BINS)[1:]
        h, delays = timed(model, f[places], point[None])
        white = np.sqrt([summed_about(places, row) for row in bin_weights]) * np.abs(h)
        exact, fixed = (each.patterns(f[places], delays, directions) * white[:, None] for each in (self, self.fixed()))
        seen = exact[:, :, 0].reshape(len(directions), -1, 1)
        free = np.stack([fixed[:, :, 0], fixed[:, :, 1], fixed[:, :, 0] * f[places] / f[-1]], axis=-1)
        free = free.reshape(len(directions), -1, 3)
        left = seen - free @ (np.linalg.pinv(free, 1e-8) @ seen)
        losses = np.sum(np.abs(left) ** 2, axis=(1, 2)) / np.maximum(2 * np.sum(np.abs(seen) ** 2, axis=(1, 2)), 1e-300)
        return float(np.quantile(losses, 0.75))


def isotropic(rng: np.random.Generator, count: int) -> NDArray:
    vectors = rng.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def circular_amplitudes(theta_jn: Any, psi: Any) -> NDArray:
    """The factors of F₊ - iF× and of F₊ + iF×, on the last axis."""
    cos = np.cos(theta_jn)
    return np.stack([(1 + cos) ** 2 * np.exp(2j * psi), (1 - cos) ** 2 * np.exp(-2j * psi)], axis=-1) / 4


def timed(model: Any, f: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """The model's first polarisation and its group delay, each as (points, f)."""
    return with_delays(lambda some: model_calls.rows_of_many(model, some, points)[:, 0], f)


def delays_on_bins(model: Any, f: NDArray, point: NDArray) -> NDArray:
    """One waveform's group delay at many frequencies, for the price of a few."""
    if f.size <= _CLOCK_POINTS:
        return timed(model, f, point[None])[1][0]
    some = np.geomspace(f[f > 0].min(), f.max(), _CLOCK_POINTS)
    return scipy.interpolate.Akima1DInterpolator(some, timed(model, some, point[None])[1][0])(f.clip(*some[[0, -1]]))
