"""Moves of the direction and the polarisation, which all wavelets share.

Data fix the delay between two detectors, and the complex ratio of their responses. A step in direction alone spoils
that ratio. So most steps carry the ellipse e along: with F the two detectors' antenna patterns as a 2 × 2 matrix,

    e' ∝ T e,    T = F'⁻¹ diag(1, g) F,

where g makes up for the change of delay at the burst's mean frequency. On the Poincaré sphere of ellipses this map
has the Jacobian |det T|² / |T e|⁴.

A narrow-band burst fits at several delays, a cycle apart, and so on several islands of the sky. To pass between them, a
walker draws a direction from a map of where the chains have been. The wavelets' times are carried along too, so that
the burst's mean arrival over the network stays as it was.
"""

import math

import numpy as np

import roq_burst as rb
from roq_network.kernels.compiling import step

from .constants import SIGNAL_OWNER
from .likelihood import log_likelihood_from, patterns, project, squared, unit_ellipse
from .state import SKY_CELLS, Record, State
from .wavelet_moves import accepts, cell_at, draw_cell, log_uniform, normal

# Where each kind of move ends, on a line from 0 to 1.
RING, NEARBY, MIRROR, FROM_MAP, RATIO, ELLIPSE = 0.12, 0.3, 0.35, 0.6, 0.7, 0.8  # The rest change η.
CARRY_SHARE = 0.7  # Of moves in direction. An unpolarised burst does not need the ellipse carried along.


@step()
def move_sky(state: State, rng: np.random.Generator, beta: float, is_held: bool) -> None:
    """If the walker `is_held`, its wavelets' times stay as they are."""
    problem, walker = state.problem, state.walker
    old, new = state.views[walker.current], state.views[1 - walker.current]
    for i in range(3):
        new.direction[i] = old.direction[i]
    new.psi = old.psi
    new.ellipticity = old.ellipticity
    new.eta = old.eta
    snr, frequency = _loudness_and_frequency(state)
    finest = 1 / math.sqrt(1 + beta * snr**2)
    length = log_uniform(rng, finest / 2, 1.0)

    kind = rng.random() * (1.0 if problem.modes == 2 else ELLIPSE)
    log_hastings = 0.0
    if kind < RING:
        _turn(new.direction, problem.pole, 3 * length * normal(rng))
    elif kind < NEARBY:
        _scatter(rng, new.direction, length / 2)
    elif kind < MIRROR:
        _reflect(new.direction, problem.normal)
    elif kind < FROM_MAP:
        _draw_direction(state, rng, new.direction)
        log_hastings = _log_map_density(state, old.direction) - _log_map_density(state, new.direction)
    elif kind < RATIO:
        size = 2 * finest
        log_hastings = _carry_ellipse(problem, old, new, size * normal(rng), size * normal(rng))
    elif kind < ELLIPSE:
        new.psi = (old.psi + length * normal(rng)) % (math.pi / 2)
        new.ellipticity = 2 * _fold((old.ellipticity + 1) / 2 + length * normal(rng)) - 1
    else:
        new.eta = _fold(old.eta + math.sqrt(length * log_uniform(rng, finest, 1.0)) * normal(rng))
    moved = kind < FROM_MAP
    if moved and rng.random() < CARRY_SHARE:
        baseline = problem.baselines[problem.partner]
        delay = _dot(baseline, old.direction) - _dot(baseline, new.direction)
        log_hastings += _carry_ellipse(problem, old, new, 0.0, 2 * math.pi * frequency * delay)
    if not math.isfinite(log_hastings):  # The two detectors are aligned, or there is only one.
        return

    project(problem, new)
    shift = 0.0 if is_held else _time_shift(problem, old, new)
    if not _stays_in_window(state, shift):
        return
    for d in range(problem.detectors):  # The delays bear the shift until the move is accepted.
        new.delays[d] += shift
    log_l = log_likelihood_from(state, new, moved)
    if accepts(rng, beta * (log_l - walker.log_l) + new.log_prior - old.log_prior + log_hastings):
        walker.current = 1 - walker.current
        walker.log_l = log_l
        _shift_wavelets(state, new, shift)
    else:
        state.factor.factored = 0


@step()
def _time_shift(problem: Record, old: Record, new: Record) -> float:
    """Minus the mean change of delay, weighted by the detectors' shares of the power in both views.

    The move back has the opposite shift, and a shift has a Jacobian of 1.
    """
    shift = 0.0
    for d in range(problem.detectors):
        power = 0.0
        for p in range(2):
            power += squared(old.responses[d, p]) + squared(new.responses[d, p])
        shift -= problem.sensitivities[d] * power / 2 * (new.delays[d] - old.delays[d])
    return shift


@step()
def _stays_in_window(state: State, shift: float) -> bool:
    for k in range(state.walker.count):
        wavelet = state.wavelets[state.walker.order[k]]
        if wavelet.owner == SIGNAL_OWNER and abs(wavelet.time + shift) > state.problem.window:
            return False
    return True


@step()
def _shift_wavelets(state: State, view: Record, shift: float) -> None:
    """Pass a shift from the view's delays to the signal's wavelets. No time of arrival changes."""
    for d in range(state.problem.detectors):
        view.delays[d] -= shift
    for k in range(state.walker.count):
        wavelet = state.wavelets[state.walker.order[k]]
        if wavelet.owner == SIGNAL_OWNER:
            wavelet.time += shift


@step()
def sky_cell(problem: Record, direction: np.ndarray) -> tuple[int, int]:
    along = _dot(problem.pole, direction)
    azimuth = math.atan2(_dot(problem.normal, direction), _dot(problem.meridian, direction))
    return cell_at((along + 1) / 2, SKY_CELLS[0]), cell_at((azimuth / math.pi + 1) / 2, SKY_CELLS[1])


@step()
def _log_map_density(state: State, direction: np.ndarray) -> float:
    return math.log(state.sky_densities[sky_cell(state.problem, direction)])


@step()
def _draw_direction(state: State, rng: np.random.Generator, direction: np.ndarray) -> None:
    problem = state.problem
    cell = draw_cell(rng, state.sky_sums)
    along = 2 * (cell // SKY_CELLS[1] + rng.random()) / SKY_CELLS[0] - 1
    azimuth = math.pi * (2 * (cell % SKY_CELLS[1] + rng.random()) / SKY_CELLS[1] - 1)
    sin, cos = rb.fast_sincos(azimuth)
    across = math.sqrt(1 - along**2)
    for i in range(3):
        direction[i] = along * problem.pole[i] + across * (cos * problem.meridian[i] + sin * problem.normal[i])


@step()
def _loudness_and_frequency(state: State) -> tuple[float, float]:
    """Rough values of the signal's SNR and mean frequency, which no move of the sky changes."""
    power = moment = 0.0
    for k in range(state.walker.count):
        wavelet = state.wavelets[state.walker.order[k]]
        if wavelet.owner == SIGNAL_OWNER:
            power += wavelet.snr**2
            moment += wavelet.snr**2 * wavelet.f0
    return math.sqrt(power), moment / power


@step()
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@step()
def _fold(x: float) -> float:
    """Reflect into the range from 0 to 1."""
    return 1 - abs(x % 2 - 1)


@step()
def _turn(direction: np.ndarray, axis: np.ndarray, angle: float) -> None:
    """Rotate about a unit axis, by Rodrigues' formula."""
    sin, cos = rb.fast_sincos(angle)
    along = _dot(axis, direction) * (1 - cos)
    x, y, z = direction[0], direction[1], direction[2]
    direction[0] = cos * x + sin * (axis[1] * z - axis[2] * y) + along * axis[0]
    direction[1] = cos * y + sin * (axis[2] * x - axis[0] * z) + along * axis[1]
    direction[2] = cos * z + sin * (axis[0] * y - axis[1] * x) + along * axis[2]


@step()
def _scatter(rng: np.random.Generator, direction: np.ndarray, width: float) -> None:
    """The direction of the old one plus isotropic noise."""
    for i in range(3):
        direction[i] += width * normal(rng)
    length = math.sqrt(_dot(direction, direction))
    for i in range(3):
        direction[i] /= length


@step()
def _reflect(direction: np.ndarray, normal: np.ndarray) -> None:
    along = _dot(normal, direction)
    for i in range(3):
        direction[i] -= 2 * along * normal[i]


@step()
def _carry_ellipse(problem: Record, old: Record, new: Record, log_gain: float, phase: float) -> float:
    """Give `new` the ellipse T e, with g = exp(log_gain + i phase). Return ln of the Jacobian in (ψ, ellipticity)."""
    if problem.partner == 0:
        return math.nan
    here = np.int64(0)
    plus, cross = patterns(problem, here, old)
    other_plus, other_cross = patterns(problem, problem.partner, old)
    old_determinant = plus * other_cross - cross * other_plus
    sin, cos = rb.fast_sincos(phase)
    gain = rb.fast_exp(log_gain)
    u, v = unit_ellipse(old.psi, old.ellipticity)
    seen = plus * u + cross * v
    other_seen = (other_plus * u + other_cross * v) * complex(gain * cos, gain * sin)

    # The adjugate of F' serves for its inverse, since the length of T e does not matter.
    plus, cross = patterns(problem, here, new)
    other_plus, other_cross = patterns(problem, problem.partner, new)
    u = other_cross * seen - cross * other_seen
    v = plus * other_seen - other_plus * seen
    determinant = (plus * other_cross - cross * other_plus) * gain * old_determinant

    # Stokes parameters.
    power_u, power_v = (u * u.conjugate()).real, (v * v.conjugate()).real
    mixed = 2 * u.conjugate() * v
    intensity = power_u + power_v
    linear = math.sqrt((power_u - power_v) ** 2 + mixed.real**2)
    new.psi = math.atan2(mixed.real, power_u - power_v) / 4 % (math.pi / 2)
    new.ellipticity = mixed.imag / (intensity + linear)
    on_sphere = (determinant / intensity) ** 2
    return math.log(on_sphere * _stokes_slope(old.ellipticity) / _stokes_slope(new.ellipticity))


@step()
def _stokes_slope(ellipticity: float) -> float:
    """The derivative of the Stokes parameter V = 2ε / (1 + ε²), which is uniform on the sphere."""
    return 2 * (1 - ellipticity**2) / (1 + ellipticity**2) ** 2
