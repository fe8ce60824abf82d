"""The likelihood of one sine-Gaussian in a network of detectors.

A signal is linear in four amplitudes (see `polarisation`). Given independent Gaussian priors of width σ, they
integrate out. The two quadratures are a real function and -i times one, so they are orthogonal under any PSD,
and the integral is a product of two, each over the plus and cross amplitudes:

    ln L = Σ ½ σ² bᵀ (1 + σ² M)⁻¹ b - ½ ln det(1 + σ² M),    b = Σ_d F_d <s|h>_d,    M = Σ_d F_d F_dᵀ <h|h>_d

where F_d = (F₊, F×). With the phase gone, the posterior no longer has a mode for each cycle of the carrier.
The sampler walks in the six parameters that are left, and the amplitudes are drawn afterwards.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

from . import geometry, polarisation
from .conditioning import Segment
from .errors import InputError
from .rule_cache import library_digest
from .settings import MAX_DELAY, Settings

# Columns of what `_project` returns. Each holds two numbers: plus and cross, or cosine and sine.
PATTERN, OVERLAP, NORM = 0, 1, 2
LANES = 16  # Nodes are padded to a multiple of this, so that no loop ends in scalar code.
# The error in ln L that is allowed for the template that the PSD hides most, or for a very loud burst its share of
# <s|s>. Such errors cannot make a false peak, and each fit measures the error at the true one.
WORST_ERROR, WORST_SHARE = 0.1, 1e-5
DEAF = 1e4  # Templates are safe where the PSD is within this factor of its lowest.


def _compiled(function: Callable[..., Any]) -> Any:
    """Numba's disk cache misses edits to a callee in another file, so name the entry after that file too."""
    function.__qualname__ += "_" + library_digest()
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return njit(**options)(function)


@_compiled
def _locate(theta: NDArray, state: tuple) -> tuple[float, float, float, float]:
    """The Earth-fixed direction of the source, and the geocentric time."""
    positions, halves, window = state[5:]
    axes = halves[int(theta[6] < 0)]
    time, along, azimuth = theta[2], theta[3], theta[4]
    sin, cos = rb.fast_sincos(azimuth)
    across = math.sqrt(max(0.0, 1 - along * along))
    x = across * (cos * axes[0, 0] + sin * axes[1, 0]) + along * axes[2, 0]
    y = across * (cos * axes[0, 1] + sin * axes[1, 1]) + along * axes[2, 1]
    z = across * (cos * axes[0, 2] + sin * axes[1, 2]) + along * axes[2, 2]
    time += x * positions[0, 0] + y * positions[0, 1] + z * positions[0, 2]
    # Wrapping keeps the geocentric time exactly uniform when the first detector's is.
    return x, y, z, time - 2 * window * math.floor(time / (2 * window) + 0.5)


@_compiled
def _project(f0: float, q: float, place: tuple[float, float, float, float], state: tuple) -> NDArray:
    """Each detector's antenna patterns, and its <s|h> and <h|h> for the two quadratures."""
    nodes, weights, grids, norm_weights, tensors, positions = state[:6]
    x, y, z, time = place
    height, width = math.sqrt(q / (2 * math.sqrt(math.pi) * f0)), q / f0
    cosine, sine = np.empty(nodes.size), np.empty(nodes.size)
    for k in range(nodes.size):
        near = rb.fast_exp(-0.5 * (width * (nodes[k] - f0)) ** 2)
        mirror = rb.fast_exp(-0.5 * (width * (nodes[k] + f0)) ** 2)
        cosine[k], sine[k] = height * (near + mirror), height * (near - mirror)

    # LAL's polarisation axes at psi = 0 point west and north. At a pole any longitude serves.
    radius = math.sqrt(x * x + y * y)
    cos, sin = (x / radius, y / radius) if radius > 0 else (1.0, 0.0)
    west, north = (sin, -cos, 0.0), (-cos * z, -sin * z, radius)
    out = np.empty((len(tensors), 3, 2))
    for d in range(len(tensors)):
        plus = cross = 0.0
        for i in range(3):
            for j in range(3):
                plus += tensors[d, i, j] * (west[i] * west[j] - north[i] * north[j])
                cross += tensors[d, i, j] * 2 * west[i] * north[j]
        arrival = time - (x * positions[d, 0] + y * positions[d, 1] + z * positions[d, 2])
        out[d, PATTERN, 0], out[d, PATTERN, 1] = plus, cross
        out[d, OVERLAP, 0] = rb.overlap(weights[d, 0], grids[d, 0], grids[d, 1], arrival, cosine)
        out[d, OVERLAP, 1] = rb.overlap(weights[d, 1], grids[d, 0], grids[d, 1], arrival, sine)
        out[d, NORM, 0], out[d, NORM, 1] = rb.norm(norm_weights[d], cosine), rb.norm(norm_weights[d], sine)
    return out


@_compiled
def _marginal(theta: NDArray, state: tuple) -> float:
    """The module docstring's ln L.

    M is singular for one detector and nearly so for two, so its determinant and adjugate are summed from
    squares (Cauchy-Binet), which cannot cancel.
    """
    p = _project(theta[0], theta[1], _locate(theta, state), state)
    variance = (theta[5] / 2) ** 2
    exponent, volume = 0.0, 1.0
    for k in range(2):
        plus = cross = 0.0
        for d in range(len(p)):
            plus += p[d, PATTERN, 0] * p[d, OVERLAP, k]
            cross += p[d, PATTERN, 1] * p[d, OVERLAP, k]
        form, determinant = plus**2 + cross**2, 1.0
        for d in range(len(p)):
            a, b, power = p[d, PATTERN, 0], p[d, PATTERN, 1], variance * max(p[d, NORM, k], 0.0)
            form += power * (a * cross - b * plus) ** 2
            determinant += power * (a * a + b * b)
            for e in range(d):
                area = a * p[e, PATTERN, 1] - b * p[e, PATTERN, 0]
                determinant += power * variance * max(p[e, NORM, k], 0.0) * area**2
        exponent += variance * form / determinant
        volume *= determinant
    return 0.5 * (exponent - math.log(volume))


@dataclass(frozen=True)
class Weighted:
    """A segment, and the quadrature weights that hold its data."""

    segment: Segment
    like: rb.ROQLikelihood


def weigh(rule: rb.Rule, segment: Segment, settings: Settings) -> Weighted:
    reach = settings.window + MAX_DELAY
    accuracy = max(WORST_ERROR, WORST_SHARE * segment.inner(segment.data, segment.data))
    try:
        return Weighted(segment, rb.ROQLikelihood(rule, segment.data, segment.psd, (-reach, reach), accuracy=accuracy))
    except ValueError as error:
        heard = segment.layout.frequencies[segment.psd <= DEAF * segment.psd.min()]
        raise InputError(
            f"{segment.detector}: the PSD (from {segment.psd_origin}) hides some templates too deeply for the "
            f"quadrature; keep --f0 well within {heard[0]:.0f} to {heard[-1]:.0f} Hz, or leave this detector out"
        ) from error


class NetworkLikelihood:
    """The marginal likelihood, in the form that `roq_burst.metropolis` takes.

    `arrival` is the time at the first detector, and `along` and `azimuth` are polar coordinates about the line
    to it from the second, so put those that hear the most first. `scale` is the prior's r.m.s. hrss.

    The coordinates cover half the sky, and a negative `side` picks the other half, so that twin modes are one
    move apart. If the signal is `timed` by two detectors or more, a direction's twin is its mirror image, which
    has the same delays. Otherwise it is the antipode, which has the same antenna patterns.
    """

    names = ("f0", "q", "arrival", "along", "azimuth", "scale", "side")
    kernel = staticmethod(_marginal)

    def __init__(
        self, rule: rb.Rule, parts: Sequence[Weighted], settings: Settings, gps: float, timed: bool = True
    ) -> None:
        self.segments, self.gps = [part.segment for part in parts], gps
        likes = [part.like for part in parts]
        tensors, positions = geometry.sites([segment.detector for segment in self.segments])
        axes = geometry.baseline_axes(positions)
        # Louder data gets a finer grid in time, so the tables can differ in length. The cosine quadrature
        # is real and the sine imaginary, so each needs only one part of the weights.
        linear, extra = len(rule.nodes), -len(rule.all_nodes) % LANES
        weights = np.zeros((len(likes), 2, max(len(like.weights) for like in likes), linear + -linear % LANES))
        for table, like in zip(weights, likes, strict=True):
            table[:, : len(like.weights), :linear] = like.weights.real, like.weights.imag
        self.state = (
            np.pad(rule.all_nodes, (0, extra), mode="edge"),
            weights,
            np.array([like.time_grid for like in likes]),
            np.array([np.pad(like.norm_weights, (0, extra)) for like in likes]),
            tensors,
            positions,
            np.array([axes, axes * [[1], [-1], [1]] if timed else -axes]),
            float(settings.window),
        )
        self.prior = {
            "f0": (*settings.f0, "log"),
            "q": (*settings.q, "log"),
            "arrival": (-settings.window, settings.window, "periodic"),
            "along": (-1.0, 1.0),
            "azimuth": (0.0, math.pi),
            "scale": (*settings.hrss, "log"),
            "side": (-1.0, 1.0),
        }

    def complete(self, theta: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
        """All nine physical parameters for each row of `theta`, by an exact draw of the amplitudes."""
        places = np.array([_locate(row, self.state) for row in np.ascontiguousarray(theta)])
        f0, q, width = theta[:, 0], theta[:, 1], theta[:, 5, None, None] / 2
        p = self._project_all(f0, q, places)
        pattern = p[:, :, PATTERN] * width
        precision = np.einsum("ndk,ndi,ndj->nkij", np.maximum(p[:, :, NORM], 0), pattern, pattern)
        values, vectors = np.linalg.eigh(precision)
        values = 1 + np.maximum(values, 0)
        pull = np.einsum("ndk,ndi,nkij->nkj", p[:, :, OVERLAP], pattern, vectors)
        draw = pull / values + rng.standard_normal(pull.shape) / np.sqrt(values)
        amplitudes = np.einsum("nkij,nkj->nik", vectors, draw) * width
        ra, dec = geometry.to_equatorial(places[:, :3], self.gps, places[:, 3])
        wave = polarisation.from_amplitudes(amplitudes, q, rng)
        return {"f0": f0, "q": q, **wave, "ra": ra, "dec": dec, "time_offset": places[:, 3]}

    def inner_products(self, samples: Mapping[str, NDArray]) -> tuple[NDArray, NDArray]:
        """<s|h> and <h|h>, shaped (samples, detectors), at physical parameters."""
        p, seen, _ = self._as_seen(samples)
        return np.sum(seen * p[:, :, OVERLAP], axis=2), np.sum(seen**2 * p[:, :, NORM], axis=2)

    def waveforms(self, samples: Mapping[str, NDArray]) -> NDArray:
        """Each sample's signal in each detector on all bins, from the library's model and not the kernel's."""
        _, seen, arrivals = self._as_seen(samples)
        f = self.segments[0].layout.frequencies
        out = np.empty((*arrivals.shape, f.size), complex)
        for n, d in np.ndindex(arrivals.shape):
            f0, q, (cos, sin) = samples["f0"][n], samples["q"][n], seen[n, d]
            amplitude = math.hypot(cos, sin) * math.sqrt(4 * math.sqrt(math.pi) * f0 / q)
            out[n, d] = rb.sine_gaussian_q(f, f0, q, float(arrivals[n, d]), amplitude, math.atan2(cos, sin))
        return out

    def _as_seen(self, samples: Mapping[str, NDArray]) -> tuple[NDArray, NDArray, NDArray]:
        """The projections, and each detector's two amplitudes and arrival time."""
        time = samples["time_offset"]
        direction = geometry.from_equatorial(samples["ra"], samples["dec"], self.gps, time)
        p = self._project_all(samples["f0"], samples["q"], np.column_stack([direction, time]))
        seen = p[:, :, PATTERN] @ polarisation.to_amplitudes(samples)
        return p, seen, time[:, None] - direction @ self.state[5].T

    def _project_all(self, f0: NDArray, q: NDArray, places: NDArray) -> NDArray:
        rows = zip(f0.tolist(), q.tolist(), map(tuple, places.tolist()), strict=True)
        return np.array([_project(*row, self.state) for row in rows])
