"""The likelihood of one sine-Gaussian in a network of detectors.

A signal is linear in four amplitudes (see `polarisation`). Given independent Gaussian priors of width σ, they
integrate out. The two quadratures are a real function and -i times one, so they are orthogonal under any PSD,
and the integral is a product of two, each over the plus and cross amplitudes:

    ln L = Σ ½ σ² bᵀ (1 + σ² M)⁻¹ b - ½ ln det(1 + σ² M),    b = Σ_d F_d <s|h>_d,    M = Σ_d F_d F_dᵀ <h|h>_d

where F_d = (F₊, F×). With the phase gone, the posterior no longer has a mode for each cycle of the carrier.
The sampler walks in the six parameters that are left, and the amplitudes are drawn afterwards.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
from roq_network.kernels.compiling import kernel, step
from roq_network.kernels.geometry import Direction, antenna_patterns, delay, sky_direction

F0, Q, ARRIVAL, ALONG, AZIMUTH, SCALE, SIDE = range(7)  # The sampler's coordinates, theta.
# What `_project` gives for each detector: a pair of antenna patterns, and a pair of each inner product.
PATTERN, OVERLAP, NORM = range(3)
PLUS, CROSS = range(2)
COSINE, SINE = range(2)


class State(NamedTuple):
    """What the kernels read. It reaches them as a plain tuple, which Numba passes faster and can cache."""

    tables: tuple  # From `roq_burst.join_tables`, as is the number of parts.
    parts: int
    tensors: NDArray
    positions: NDArray
    sky_axes: NDArray  # (2, 3, 3): for each half of the sky
    window: float


@step(sums=False)
def _locate(theta: NDArray, packed: tuple) -> tuple[Direction, float]:
    """The Earth-fixed direction of the source, and the geocentric time."""
    state = State(*packed)
    direction = sky_direction(state.sky_axes[int(theta[SIDE] < 0)], theta[ALONG], theta[AZIMUTH])
    time = theta[ARRIVAL] - delay(state.positions[0], direction)
    # Wrapping keeps the geocentric time exactly uniform when the first detector's is.
    period = 2 * state.window
    return direction, time - period * math.floor(time / period + 0.5)


@step(sums=False)
def _project(f0: float, q: float, direction: Direction, time: float, packed: tuple, out: NDArray) -> None:
    """Write each detector's antenna patterns, and its <s|h> and <h|h> for the two quadratures."""
    state = State(*packed)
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
        out[d, PATTERN, PLUS], out[d, PATTERN, CROSS] = antenna_patterns(state.tensors[d], direction)
        arrival = time + delay(state.positions[d], direction)
        own = part + d * state.parts
        out[d, OVERLAP, COSINE] = rb.part_overlap(tables, own, arrival, cosine).real
        out[d, OVERLAP, SINE] = rb.part_overlap(tables, own, arrival, sine).imag  # The quadrature is -i sine.
        out[d, NORM, COSINE] = rb.part_norm(tables, own, cosine)
        out[d, NORM, SINE] = rb.part_norm(tables, own, sine)


@kernel(allocates=True)
def locate_all(thetas: NDArray, packed: tuple) -> tuple[NDArray, NDArray]:
    directions = np.empty((len(thetas), 3))
    times = np.empty(len(thetas))
    for n in range(len(thetas)):
        (directions[n, 0], directions[n, 1], directions[n, 2]), times[n] = _locate(thetas[n], packed)
    return directions, times


@kernel(allocates=True)
def project_all(f0: NDArray, q: NDArray, directions: NDArray, times: NDArray, packed: tuple) -> NDArray:
    out = np.empty((len(times), len(State(*packed).tensors), 3, 2))
    for n in range(len(times)):
        _project(f0[n], q[n], (directions[n, 0], directions[n, 1], directions[n, 2]), times[n], packed, out[n])
    return out


@kernel(allocates=True)
def log_marginal(theta: NDArray, packed: tuple) -> float:
    """The module docstring's ln L.

    M is singular for one detector and nearly so for two, so its determinant and adjugate are summed from
    squares (Cauchy-Binet), which cannot cancel.
    """
    direction, time = _locate(theta, packed)
    seen = np.empty((len(State(*packed).tensors), 3, 2))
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
