"""The likelihood of one sine-Gaussian in a network of detectors.

A signal is linear in four amplitudes (see `polarisation`). Given independent Gaussian priors of width σ, they
integrate out. The two quadratures are a real function and -i times one, so they are orthogonal under any PSD,
and the integral is a product of two, each over the plus and cross amplitudes:

    ln L = Σ ½ σ² bᵀ (1 + σ² M)⁻¹ b - ½ ln det(1 + σ² M),    b = Σ_d F_d <s|h>_d,    M = Σ_d F_d F_dᵀ <h|h>_d

where F_d = (F₊, F×). With the phase gone, the posterior no longer has a mode for each cycle of the carrier.
The sampler walks in the six parameters that are left, and the amplitudes are drawn afterwards.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
import roq_network as rn

from ...compiling import compiled
from ...settings import Settings
from ..weights import WeightedSegment
from . import polarisation

F0, Q, ARRIVAL, ALONG, AZIMUTH, SCALE, SIDE = range(7)  # The sampler's coordinates, theta.
# What `_project` gives for each detector: a pair of antenna patterns, and a pair of each inner product.
PATTERN, OVERLAP, NORM = range(3)
PLUS, CROSS = range(2)
COSINE, SINE = range(2)

# A step of the kernel. It allocates nothing, so it goes without Numba's reference counts, which would double its cost.
_step = rb._compiled_step()

Direction = tuple[float, float, float]


class _State(NamedTuple):
    """What the kernels read. It reaches them as a plain tuple, which Numba passes faster and can cache."""

    tables: tuple  # From `roq_network.join_tables`, as is the number of parts.
    parts: int
    tensors: NDArray
    positions: NDArray
    sky_axes: NDArray  # (2, 3, 3): for each half of the sky
    window: float


@_step
def _locate(theta: NDArray, packed: tuple) -> tuple[Direction, float]:
    """The Earth-fixed direction of the source, and the geocentric time."""
    state = _State(*packed)
    direction = rn.sky_direction(state.sky_axes[int(theta[SIDE] < 0)], theta[ALONG], theta[AZIMUTH])
    time = theta[ARRIVAL] - rn.delay(state.positions[0], direction)
    # Wrapping keeps the geocentric time exactly uniform when the first detector's is.
    period = 2 * state.window
    return direction, time - period * math.floor(time / period + 0.5)


@_step
def _project(f0: float, q: float, direction: Direction, time: float, packed: tuple, out: NDArray) -> None:
    """Write each detector's antenna patterns, and its <s|h> and <h|h> for the two quadratures."""
    state = _State(*packed)
    tables = state.tables
    point = rb._scratch(3)
    point[0], point[1], point[2] = f0, q, 0.0  # Each part holds every phase.
    part = rb.find_part(tables, point)
    nodes = rb.part_nodes(tables, part)
    height = math.sqrt(q / (2 * math.sqrt(math.pi) * f0))
    inverse_width = q / f0
    cosine = rb._scratch(nodes.size)
    sine = rb._scratch(nodes.size)
    for k in range(nodes.size):
        near = rb.fast_exp(-0.5 * (inverse_width * (nodes[k] - f0)) ** 2)
        mirror = rb.fast_exp(-0.5 * (inverse_width * (nodes[k] + f0)) ** 2)
        cosine[k] = height * (near + mirror)
        sine[k] = height * (near - mirror)

    for d in range(len(state.tensors)):
        out[d, PATTERN, PLUS], out[d, PATTERN, CROSS] = rn.antenna_patterns(state.tensors[d], direction)
        arrival = time + rn.delay(state.positions[d], direction)
        own = part + d * state.parts
        out[d, OVERLAP, COSINE] = rb.part_overlap(tables, own, arrival, cosine).real
        out[d, OVERLAP, SINE] = rb.part_overlap(tables, own, arrival, sine).imag  # The quadrature is -i sine.
        out[d, NORM, COSINE] = rb.part_norm(tables, own, cosine)
        out[d, NORM, SINE] = rb.part_norm(tables, own, sine)


@compiled
def _locate_all(thetas: NDArray, packed: tuple) -> tuple[NDArray, NDArray]:
    directions = np.empty((len(thetas), 3))
    times = np.empty(len(thetas))
    for n in range(len(thetas)):
        (directions[n, 0], directions[n, 1], directions[n, 2]), times[n] = _locate(thetas[n], packed)
    return directions, times


@compiled
def _project_all(f0: NDArray, q: NDArray, directions: NDArray, times: NDArray, packed: tuple) -> NDArray:
    out = np.empty((len(times), len(_State(*packed).tensors), 3, 2))
    for n in range(len(times)):
        _project(f0[n], q[n], (directions[n, 0], directions[n, 1], directions[n, 2]), times[n], packed, out[n])
    return out


@compiled
def _marginal(theta: NDArray, packed: tuple) -> float:
    """The module docstring's ln L.

    M is singular for one detector and nearly so for two, so its determinant and adjugate are summed from
    squares (Cauchy-Binet), which cannot cancel.
    """
    direction, time = _locate(theta, packed)
    seen = np.empty((len(_State(*packed).tensors), 3, 2))
    _project(theta[F0], theta[Q], direction, time, packed, seen)
    variance = (theta[SCALE] / 2) ** 2
    exponent = 0.0
    volume = 1.0
    for quadrature in range(2):
        b_plus = b_cross = 0.0
        for d in range(len(seen)):
            b_plus += seen[d, PATTERN, PLUS] * seen[d, OVERLAP, quadrature]
            b_cross += seen[d, PATTERN, CROSS] * seen[d, OVERLAP, quadrature]
        form = b_plus**2 + b_cross**2  # Becomes bᵀ adj(1 + σ² M) b.
        determinant = 1.0
        for d in range(len(seen)):
            plus, cross = seen[d, PATTERN, PLUS], seen[d, PATTERN, CROSS]
            power = variance * max(seen[d, NORM, quadrature], 0.0)
            determinant += power * (plus * plus + cross * cross)
            across = 0.0  # F_d × b, without d's own term: that is zero, and `power` would magnify its rounding.
            for e in range(len(seen)):
                area = plus * seen[e, PATTERN, CROSS] - cross * seen[e, PATTERN, PLUS]
                if e != d:
                    across += area * seen[e, OVERLAP, quadrature]
                if e < d:
                    determinant += power * variance * max(seen[e, NORM, quadrature], 0.0) * area**2
            form += power * across**2
        exponent += variance * form / determinant
        volume *= determinant
    return 0.5 * (exponent - math.log(volume))


class _AsSeen(NamedTuple):
    """Samples in each detector: what `_project` gives, the two quadratures' amplitudes, and the arrival time."""

    projections: NDArray
    amplitudes: NDArray
    arrivals: NDArray


class MarginalLikelihood:
    """The marginal likelihood, in the form that `roq_burst.metropolis` takes.

    `arrival` is the time at the first detector, and `along` and `azimuth` are polar coordinates about the line
    to it from the second, so put those with the highest SNR first. `scale` is the prior's r.m.s. hrss.

    The coordinates cover half the sky, and a negative `side` picks the other half, so that twin modes are one
    move apart. If the signal is `timed` by two sites or more, a direction's twin is its mirror image, which
    has the same delays. Otherwise it is the antipode, which has the same antenna patterns.
    """

    names = ("f0", "q", "arrival", "along", "azimuth", "scale", "side")
    kernel = staticmethod(_marginal)

    def __init__(self, parts: Sequence[WeightedSegment], settings: Settings, gps: float, timed: bool = True) -> None:
        self.segments = [part.segment for part in parts]
        self.gps = gps
        tensors, self.positions = rn.sites([segment.detector for segment in self.segments])
        axes = rn.baseline_axes(self.positions)
        twin_axes = axes * [[1], [-1], [1]] if timed else -axes
        state = _State(
            *rn.join_tables([part.like for part in parts]),
            tensors=tensors,
            positions=self.positions,
            sky_axes=np.array([axes, twin_axes]),
            window=float(settings.window),
        )
        self.state = tuple(state)
        self.prior = {
            "f0": (*settings.f0, "log"),
            "q": (*settings.q, "log"),
            "arrival": (-settings.window, settings.window, "periodic"),
            "along": (-1.0, 1.0),
            "azimuth": (0.0, math.pi),
            "scale": (*settings.hrss, "log"),
            "side": (-1.0, 1.0),
        }

    def physical_samples(self, theta: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
        """All nine physical parameters for each row of `theta`, by an exact draw of the amplitudes."""
        directions, times = _locate_all(np.ascontiguousarray(theta), self.state)
        f0, q = theta[:, F0], theta[:, Q]
        amplitudes = _draw_amplitudes(self._project_all(f0, q, directions, times), theta[:, SCALE], rng)
        ra, dec = rn.to_equatorial(directions, self.gps, times)
        wave = polarisation.from_amplitudes(amplitudes, q, rng)
        return {"f0": f0, "q": q, **wave, "ra": ra, "dec": dec, "time_offset": times}

    def inner_products(self, samples: Mapping[str, NDArray]) -> tuple[NDArray, NDArray]:
        """<s|h> and <h|h>, shaped (samples, detectors), at physical parameters."""
        seen = self._as_seen(samples)
        overlaps = np.sum(seen.amplitudes * seen.projections[:, :, OVERLAP], axis=2)
        norms = np.sum(seen.amplitudes**2 * seen.projections[:, :, NORM], axis=2)
        return overlaps, norms

    def waveforms(self, samples: Mapping[str, NDArray]) -> NDArray:
        """Each sample's signal in each detector on all bins, from the library's model and not the kernel's."""
        seen = self._as_seen(samples)
        f = self.segments[0].layout.frequencies
        out = np.empty((*seen.arrivals.shape, f.size), complex)
        for n, d in np.ndindex(seen.arrivals.shape):
            f0, q = samples["f0"][n], samples["q"][n]
            cos, sin = seen.amplitudes[n, d]
            amplitude = math.hypot(cos, sin) * math.sqrt(4 * math.sqrt(math.pi) * f0 / q)
            out[n, d] = rb.sine_gaussian_q(f, f0, q, float(seen.arrivals[n, d]), amplitude, math.atan2(cos, sin))
        return out

    def _as_seen(self, samples: Mapping[str, NDArray]) -> _AsSeen:
        times = samples["time_offset"]
        directions = rn.from_equatorial(samples["ra"], samples["dec"], self.gps, times)
        projections = self._project_all(samples["f0"], samples["q"], directions, times)
        amplitudes = projections[:, :, PATTERN] @ polarisation.to_amplitudes(samples)
        return _AsSeen(projections, amplitudes, arrivals=times[:, None] - directions @ self.positions.T)

    def _project_all(self, f0: NDArray, q: NDArray, directions: NDArray, times: NDArray) -> NDArray:
        return _project_all(*(np.array(values, float) for values in (f0, q, directions, times)), self.state)


def _draw_amplitudes(projections: NDArray, scale: NDArray, rng: np.random.Generator) -> NDArray:
    """A draw from the Gaussian of mean σ² (1 + σ² M)⁻¹ b and covariance σ² (1 + σ² M)⁻¹, in M's eigenvectors.

    The indices are n for samples, d for detectors, k for quadratures, and i and j for polarisations.
    """
    sigma = scale[:, None, None] / 2
    pattern = projections[:, :, PATTERN] * sigma
    scaled_m = np.einsum("ndk,ndi,ndj->nkij", np.maximum(projections[:, :, NORM], 0), pattern, pattern)
    values, vectors = np.linalg.eigh(scaled_m)
    precision = 1 + np.maximum(values, 0)
    scaled_b = np.einsum("ndk,ndi,nkij->nkj", projections[:, :, OVERLAP], pattern, vectors)
    draw = scaled_b / precision + rng.standard_normal(scaled_b.shape) / np.sqrt(precision)
    return np.einsum("nkij,nkj->nik", vectors, draw) * sigma
