"""Reduced order quadratures (ROQ) for gravitational-wave parameter estimation.

The method is that of Canizares, Field, Gair and Tiglio, Phys. Rev. D 87, 124005 (2013). It replaces a likelihood
over N frequency bins by one over m << N of them::

    rule = build_rule(model, f, bounds)                 # stages 1 and 2, offline: a basis, then its nodes
    like = ROQLikelihood(rule, data, psd, tc_range)     # stage 3, start-up: the weights
    chain = metropolis(like, prior, steps)              # stage 4, online: the posterior

Part I is the paper, from top to bottom, and works when the rest is cut off. Equations have the numbers that they have
in the paper's arXiv source.

    =======  ===========================================  ===========================  =======================
    stage    in the paper                                 in Part I                    built on it later
    =======  ===========================================  ===========================  =======================
    model    the sine-Gaussian, Eqs. (7) to (9)           `sine_gaussian`              any model
             the inner product, Eqs. (4) and (21)         `inner_product`
    1        the greedy basis, Algorithm 1                `greedy_basis`               `streamed_basis`
    2        the nodes, Algorithm 2                       `empirical_interpolation`    `build_rule`
    3        the weights, Eqs. (22) to (24)               `roq_weights`                `ROQLikelihood`
             the likelihood, Eqs. (25) and (31)           `PaperLikelihood`            `ROQLikelihood`
    4        the chain, Eq. (35)                          `fisher_metropolis`          `metropolis`
    =======  ===========================================  ===========================  =======================

Part II has rules for any model, which are validated or local, and the likelihoods on them: `ROQLikelihood` for one
waveform, and `SumLikelihood` for a sum of components. Part III has the adaptive sampler, the evidence and the
diagnostics. Part IV has files, and all that leans on Numba's internals.

Transforms are NumPy's, so ``data = np.fft.rfft(strain) / fs``, and <a|b> = 4 df Re sum a b* / S, with S one-sided
and half weight at 0 Hz. The file stands alone. It is part of roq-burst, under the MIT licence.
"""

import bisect
import contextlib
import functools
import hashlib
import inspect
import itertools
import json
import math
import os
import pickle
import pkgutil
import re
import shutil
import sys
import threading
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, NamedTuple

import numba
import numba.cloudpickle
import numpy as np
import scipy.fft
import scipy.special
from numba.extending import intrinsic, is_jitted, overload, register_jitable
from numpy.typing import ArrayLike, NDArray

__version__ = "0.2.0"

# ======================================================================================================================
# PART I. THE PAPER
# ======================================================================================================================

__all__ = [
    "MAX_BYTES",
    "Interpolant",
    "PaperLikelihood",
    "ReducedBasis",
    "empirical_interpolation",
    "fisher_metropolis",
    "gaussian_noise",
    "greedy_basis",
    "inner_product",
    "roq_weights",
    "sine_gaussian",
    "sine_gaussian_norm",
    "sine_gaussian_time",
]

_Array = NDArray[Any]
_Function = Callable[..., Any]

MAX_BYTES = 4e9  # A job that needs a larger array is refused. Raise it on a machine that has the memory.

_MAX_ANGLE = 8e8  # A phase beyond this has lost half of its digits.

_KERNELS: list[tuple[Any, bool]] = []  # Part IV caches these on disk, and tunes them. They work without that.


def _options(sums: bool, inline: bool) -> dict[str, Any]:
    """Numba's options. `sums` lets it reorder additions, which a sum needs to be vectorised.

    Plain ``fastmath=True`` would hide NaN and -inf, so the flags are picked one by one.
    """
    flags = {"contract", "reassoc", "nsz"} if sums else {"contract"}
    return {"nogil": True, "error_model": "numpy", "fastmath": flags, "forceinline": inline}


def _njit(sums: bool = False, inline: bool = False, allocates: bool = False) -> _Function:
    """``numba.njit``, for a kernel that Python calls. One that makes or returns an array must say that it allocates."""

    def decorate(function: _Function) -> Any:
        kernel = numba.njit(**_options(sums, inline))(function)
        _KERNELS.append((kernel, allocates))
        return kernel

    return decorate


def _inlined(sums: bool = False) -> _Function:
    """For a step that is compiled into the kernels that call it. It stays a plain function too."""
    return register_jitable(**_options(sums, inline=True))


# ---- The waveform ----------------------------------------------------------------------------------------------------


def sine_gaussian_time(
    t: ArrayLike, alpha: float, f0: float, tc: float = 0.0, amplitude: float = 1.0, phase: float = 0.0
) -> _Array:
    """The paper's burst, Eq. (7): h(t) = A exp(-(t - tc)^2 / 2 alpha^2) sin(2 pi f0 (t - tc) + phase)."""
    _check_sine_gaussian(alpha, f0, tc, amplitude, phase)
    lag = _numbers(t, "t") - tc
    return amplitude * np.exp(-0.5 * (lag / alpha) ** 2) * np.sin(2 * np.pi * f0 * lag + phase)


def sine_gaussian(
    f: ArrayLike, alpha: float, f0: float, tc: float = 0.0, amplitude: float = 1.0, phase: float = 0.0
) -> _Array:
    """The Fourier transform of A exp(-(t - tc)^2 / 2 alpha^2) sin(2 pi f0 (t - tc) + phase), the paper's Eq. (7)."""
    _check_sine_gaussian(alpha, f0, tc, amplitude, phase)
    grid = _frequencies(f, tc)
    h = _sine_gaussian(grid.ravel(), float(alpha), float(f0), float(tc), float(amplitude), float(phase))
    return h.reshape(grid.shape)


@_njit(allocates=True)
def _sine_gaussian(f: _Array, alpha: float, f0: float, tc: float, amplitude: float, phase: float) -> _Array:
    h = np.empty(f.size, np.complex128)
    sin, cos = math.sin(phase), math.cos(phase)
    _gaussian_spectrum(np.abs(f), alpha, f0, sin, cos, h.view(np.float64), math.exp, math.expm1)
    _scale_and_delay(f, tc, amplitude, h.view(np.float64))
    return h


@_inlined()
def _gaussian_spectrum(
    f: _Array, alpha: float, f0: float, sin: float, cos: float, h: _Array, exp: _Function, expm1: _Function
) -> None:
    """Write the transform at f >= 0 into h, as (real, imaginary) pairs, given the sine and cosine of the phase.

        h = alpha sqrt(pi / 2) [sin(phase) (G(f - f0) + G(f + f0)) - i cos(phase) (G(f - f0) - G(f + f0))]

    At phase 0 this is the paper's Eq. (9), which as printed is -2 times too large, and whose sinh overflows. The
    exponentials are arguments, so that Part II can pass faster ones.
    """
    height = alpha * math.sqrt(math.pi / 2)
    for k in range(f.size):
        peak, mirror = _two_gaussians(f[k], alpha, f0, exp, expm1)
        h[2 * k] = height * sin * peak * (2 + mirror)
        h[2 * k + 1] = height * cos * peak * mirror


@_inlined()
def _two_gaussians(f: float, alpha: float, f0: float, exp: _Function, expm1: _Function) -> tuple[float, float]:
    """G(f - f0) and G(f + f0) / G(f - f0) - 1, with G(x) = exp(-2 pi^2 alpha^2 x^2). Neither can overflow."""
    rate = -2 * math.pi**2 * alpha * alpha
    return exp(rate * ((f - f0) * (f - f0))), expm1(4 * rate * f0 * f)


@_njit(inline=True)
def _scale_and_delay(f: _Array, tc: float, amplitude: float, h: _Array) -> None:
    """h(f) -> A h(f) exp(-2 pi i f tc), which is Eq. (8) in NumPy's sign. A real signal has h(-f) = h(f)*."""
    for k in range(f.size):
        h[2 * k] *= amplitude
        h[2 * k + 1] *= -amplitude if f[k] < 0 else amplitude
    for k in range(f.size if tc != 0 else 0):
        angle = 2 * math.pi * tc * f[k]
        sin, cos = math.sin(angle), math.cos(angle)
        real, imaginary = h[2 * k], h[2 * k + 1]
        h[2 * k] = real * cos + imaginary * sin
        h[2 * k + 1] = imaginary * cos - real * sin


def sine_gaussian_norm(alpha: float, f0: float, *, amplitude: float = 1.0, phase: float = 0.0) -> float:
    """<h|h> of `sine_gaussian` over all frequencies, for S = 1: A^2 alpha sqrt(pi) (1 - cos(2 phase) exp(-Q^2))."""
    _check_sine_gaussian(alpha, f0, 0.0, amplitude, phase)
    return float(amplitude**2 * _gaussian_norm(float(alpha), float(f0), math.sin(phase)))


@_inlined()
def _gaussian_norm(alpha: float, f0: float, sin: float) -> float:
    """The same, written so that nothing cancels. At phase 0 it is Eq. (32), which as printed is 4 times too large."""
    q = 2 * math.pi * f0 * alpha
    exp_less_one = math.expm1(-q * q)
    return alpha * math.sqrt(math.pi) * (2 * sin * sin * (1 + exp_less_one) - exp_less_one)


# ---- The inner product, and noise ------------------------------------------------------------------------------------


def _bin_weights(f: _Array, psd: ArrayLike) -> _Array:
    """4 df / S in each bin. The bin at 0 Hz has no mirror image at negative frequency, so it has half weight."""
    return np.where(f == 0, 2.0, 4.0) * (f[-1] - f[0]) / (f.size - 1) / _psd_on(f, psd)


def inner_product(a: ArrayLike, b: ArrayLike, f: ArrayLike, psd: ArrayLike = 1.0) -> Any:
    """<a|b> = 4 df Re sum a b* / S, the paper's Eq. (21). The square root of <h|h> is the SNR of h.

    Parameters
    ----------
    a, b : Transforms on `f`, such as ``np.fft.rfft(strain) / fs``. Rows of them give an array of products.
    f : Evenly spaced frequencies. A bin at 0 Hz has half weight.
    psd : The one-sided S: a number, or an array on `f`. inf drops a bin.
    """
    grid = _grid(f)
    products = _series(a, "a", grid.size) * _series(b, "b", grid.size).conj()
    return np.sum(products.real * _bin_weights(grid, psd), axis=-1)


def gaussian_noise(f: ArrayLike, psd: ArrayLike = 1.0, seed: Any = None) -> _Array:
    """The transform n of one draw of stationary Gaussian noise, such that <n|h> has the variance <h|h> for any h.

    Parameters
    ----------
    f, psd : As for `inner_product`. A bin that the PSD drops gets no noise.
    seed : A whole number or a NumPy generator. If it is left out, each call gives another draw.
    """
    grid = _grid(f)
    weights = _bin_weights(grid, psd)
    real, imaginary = np.random.default_rng(seed).standard_normal((2, grid.size))
    imaginary[grid == 0] = 0
    return (real + 1j * imaginary) / np.sqrt(np.where(weights > 0, weights, math.inf))


# ---- Stage 1, offline: the greedy basis ------------------------------------------------------------------------------

_ROUNDING = 1e-28  # A squared residual of a unit vector below this is rounding error.


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """The result of `greedy_basis`.

    Attributes
    ----------
    basis : The orthonormal vectors e_i, as rows.
    indices : The training row that each was made from.
    errors : The largest squared projection error after each pick: sigma_m of the paper's Eq. (6).
    """

    basis: _Array
    indices: _Array
    errors: _Array


def _greedy(rows: _Array, given: _Array, tol: float, limit: int, first: int | None = None) -> ReducedBasis:
    """The paper's Algorithm 1: add the worst represented row to the basis, until none is off by more than tol.

        sigma_m = max_h |h - P_m h|^2,    where P_m h = sum_i <e_i|h> e_i.

    The first pick is the row `first`, if there is one. The basis starts as the `given` vectors, of which the paper has
    none, and may grow to `limit`. `rows` is overwritten.
    """
    m = len(given)
    capacity = max(m, min(limit, m + len(rows), rows.shape[1]))
    basis = np.empty((capacity, rows.shape[1]), rows.dtype)
    basis[:m] = given
    errors = _exact_projection_errors(rows, basis[:m])
    last_exact = errors.max()
    picks: list[int] = []
    sigma: list[float] = []
    while errors.max() > tol and m < capacity:
        pick = _worst_row(errors, last_exact) if picks or first is None else first
        basis[m] = _orthonormalise(rows[pick], basis[:m])
        _project(rows, basis[m], errors)
        m += 1
        if errors.max() < 1e-8 * last_exact:  # Half the digits have cancelled.
            errors = _exact_projection_errors(rows, basis[:m])
            last_exact = errors.max()
        picks.append(pick)
        sigma.append(errors.max())
    return ReducedBasis(basis[:m], np.array(picks, dtype=int), np.array(sigma))


def greedy_basis(training: ArrayLike, tol: float = 1e-12) -> ReducedBasis:
    """The greedy reduced basis of a training set: the paper's Algorithm 1.

    Parameters
    ----------
    training : One waveform in each row, real or complex, and of any scale. The first non-zero row is the seed.
    tol : It stops when no row, scaled to unit norm, has a squared projection error above this, or above rounding
        error (1e-28) if that comes first.
    """
    tol = _tolerance(tol)
    rows = _unit_rows(_matrix(training, "training").copy())
    _require(rows.any(), "every training waveform is zero")
    return _greedy(rows, rows[:0], max(tol, _ROUNDING), len(rows), first=int(rows.any(axis=1).argmax()))


def _worst_row(errors: _Array, last_exact: float) -> int:
    """Of rows that tie but for rounding, the first. Otherwise the picks would depend on BLAS's threads."""
    worst = errors.max()
    rounding = 1e-9 * worst + 1e-14 * (last_exact + math.sqrt(worst))
    return int(np.argmax(errors >= worst - min(rounding, worst / 2)))


def _orthonormalise(row: _Array, basis: _Array) -> _Array:
    """Gram-Schmidt, twice over: one pass leaves a nearly dependent vector skew."""
    vector = row.copy()
    for _ in range(2):
        vector -= (basis @ vector.conj()).conj() @ basis
    return vector / np.linalg.norm(vector)


@_njit(sums=True)
def _project(rows: _Array, vector: _Array, errors: _Array) -> None:
    """Lower each row's squared error by |<e|h>|^2, its projection on one more basis vector."""
    for i in range(rows.shape[0]):
        c = 0 * vector[0]
        for k in range(vector.size):
            c += np.conj(vector[k]) * rows[i, k]
        errors[i] -= c.real * c.real + c.imag * c.imag


def _exact_projection_errors(rows: _Array, basis: _Array) -> _Array:
    """Replace each row h by h - P h, and return its squared norm."""
    if len(basis):
        for block in np.array_split(rows, len(rows) // 4096 + 1):
            block -= (block @ basis.conj().T) @ basis
    return _squared_norms(rows)


def _squared_norms(rows: _Array) -> _Array:
    parts = np.ascontiguousarray(rows).view(float)
    return np.einsum("ij,ij->i", parts, parts)


def _unit_rows(rows: _Array) -> _Array:
    """Rows of unit norm, in double precision. The argument may be overwritten."""
    rows = np.ascontiguousarray(rows, dtype=complex if rows.dtype.kind == "c" else float)
    _require(_normalise(rows.view(float)), "a waveform holds NaN or infinity")
    return rows


@_njit(sums=True)
def _normalise(rows: _Array) -> bool:
    """Scale real rows to unit norm, and flush tails that would slow BLAS. Return whether all were finite."""
    for i in range(rows.shape[0]):
        for _ in range(3):
            total = 0.0
            for k in range(rows.shape[1]):
                total += rows[i, k] * rows[i, k]
            if 1e-200 < total < 1e200:
                break
            for k in range(rows.shape[1]):  # Bring the squares into range.
                rows[i, k] *= 1e150 if total < 1 else 1e-150
        if not total < 1e200:
            return False
        scale = 1 / math.sqrt(total) if total > 0 else 0.0
        for k in range(rows.shape[1]):
            value = rows[i, k] * scale
            rows[i, k] = value if abs(value) > 1e-100 else 0.0
    return True


# ---- Stage 2, offline: empirical interpolation -----------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class Interpolant:
    """An empirical interpolant: ``h[indices] @ matrix`` approximates h, as in the paper's Eq. (19).

    Attributes
    ----------
    indices : The bins of the m nodes F_k.
    matrix : (m, N). Row k is B_k(f) = sum_j e_j(f) (A^-1)_jk, which is 1 at F_k and 0 at the other nodes.
    """

    indices: _Array
    matrix: _Array

    @functools.cached_property
    def lebesgue(self) -> float:
        """The Lebesgue constant of Eq. (20): in norm, interpolation errs at most so many times projection."""
        return math.sqrt(np.linalg.eigvalsh(self.matrix @ self.matrix.conj().T)[-1])

    def _residuals(self, rows: _Array) -> _Array:
        return rows - rows[:, self.indices] @ self.matrix


def empirical_interpolation(basis: ArrayLike) -> Interpolant:
    """The empirical interpolant of any basis (m, N) with independent rows: the paper's Algorithm 2."""
    rows = _matrix(basis, "basis")
    _require(len(rows) <= rows.shape[1], f"the basis has shape {rows.shape}; its vectors must be the rows")
    _check_memory(16 * rows.size, "the interpolant")
    return _interpolant(rows)


def _interpolant(basis: _Array, reuse: Sequence[int] | _Array = ()) -> Interpolant:
    """The interpolant through the nodes of Algorithm 2.

    A node among `reuse` comes for free, so it is taken if the error there is a fifth of the largest.
    """
    rows = _unit_rows(basis.copy())
    preference = np.ones(basis.shape[1])
    preference[list(reuse)] = 5**2
    nodes = np.zeros(len(basis), np.int64)
    dependent = _select_nodes(rows, preference, nodes)
    _require(dependent < 0, f"row {dependent} of the basis is zero or depends on the rows before it")
    return _through_nodes(rows, nodes)


@_njit()
def _select_nodes(basis: _Array, preference: _Array, nodes: _Array) -> int:
    """The paper's Algorithm 2: put each node where the nodes so far interpolate the next basis vector worst.

        r_j = e_j - I_(j-1)[e_j],    F_j = argmax |r_j(f)|.

    Each e_j is replaced by r_j / r_j(F_j). That spans the same space and is zero at the earlier nodes, so the next
    interpolant needs no matrix solved. `preference` multiplies |r_j|^2, and is 1 in the paper. Return the first
    row that depends on those before it, or -1.
    """
    for j in range(basis.shape[0]):
        residual = basis[j]
        for i in range(j):
            earlier = basis[i]
            coefficient = residual[nodes[i]]
            for k in range(residual.size):
                residual[k] -= coefficient * earlier[k]
            residual[nodes[i]] = 0
        largest = 0.0
        for k in range(residual.size):
            size = preference[k] * (residual[k].real ** 2 + residual[k].imag ** 2)
            if size > largest:
                largest = size
                nodes[j] = k
        if largest < _ROUNDING:
            return j
        scale = 1 / residual[nodes[j]]
        for k in range(residual.size):
            residual[k] *= scale
    return -1


def _through_nodes(basis: _Array, nodes: _Array) -> Interpolant:
    """B = e A^-1 for the matrix A_kj = e_j(F_k) of Eq. (18). Any basis of the same space gives the same B.

    The basis is overwritten.
    """
    at_nodes = basis[:, nodes]
    for first in range(0, basis.shape[1], 2**13):  # All the bins at once would need three copies.
        basis[:, first : first + 2**13] = np.linalg.solve(at_nodes, basis[:, first : first + 2**13])
    basis[:, nodes] = np.eye(len(nodes))
    return Interpolant(nodes, basis)


# ---- Stage 3, start-up: the weights ----------------------------------------------------------------------------------


def roq_weights(interpolant: Interpolant, data: ArrayLike, bin_weights: ArrayLike = 1.0) -> _Array:
    """The data-specific weights omega of the paper's Eqs. (22) to (24).

    Put the interpolant h = sum_k h(F_k) B_k into a sum over the bins n, and do that sum first::

        sum_n bin_weights_n data_n* h_n = sum_k omega_k h(F_k),    omega_k = sum_n bin_weights_n data_n* B_k(f_n).

    So ``omega @ h[interpolant.indices]`` stands for the whole sum. Nothing is asked of the grid, which may be uneven,
    or in time: for noise of any covariance C, pass C^-1 s as `data`.

    Parameters
    ----------
    interpolant : From `empirical_interpolation`.
    data : A value for each bin. Rows of data give rows of weights.
    bin_weights : A number, or one for each bin. With 4 df / S, the real part of the sum is <s|h>.
    """
    _require(isinstance(interpolant, Interpolant), "interpolant must come from empirical_interpolation")
    bins = interpolant.matrix.shape[1]
    factors = _series(bin_weights if np.ndim(bin_weights) else np.full(bins, bin_weights), "bin_weights", bins)
    weighted_data = factors * _series(data, "data", bins).conj()
    return np.einsum("kn,...n->...k", interpolant.matrix, weighted_data)  # BLAS's bits would depend on its threads.


# ---- Stage 3, online: the likelihood ---------------------------------------------------------------------------------


@_inlined(sums=True)
def _quadrature(weights: _Array, h: _Array) -> Any:
    """The paper's Eq. (25): sum_k omega_k h(F_k), whose real part is <s|h>."""
    total = 0 * weights[0] * h[0]
    for k in range(weights.size):
        total += weights[k] * h[k]
    return total


@_inlined(sums=True)
def _norm(norm_weights: _Array, h: _Array) -> float:
    """<h|h> = sum_k q_k |h(F_k)|^2, the quadrature for the norm that the paper's Sec. V D suggests."""
    total = 0.0
    for k in range(h.size):
        total += norm_weights[k] * (h[k].real * h[k].real + h[k].imag * h[k].imag)
    return total


@_inlined()
def _log_likelihood(s_h: float, h_h: float, amplitude: float) -> float:
    """log L = A <s|h> - A^2 <h|h> / 2. This is -chi^2 / 2 of Eqs. (2) and (31), less the constant <s|s> / 2."""
    return amplitude * (s_h - 0.5 * amplitude * h_h)


@_njit(allocates=True)
def _paper_kernel(theta: _Array, state: Any) -> float:
    limits, nodes, weights, quadratic_nodes, norm_weights, white_psd = state
    alpha, f0, tc, amplitude = theta[0], theta[1], theta[2], theta[3]
    if _uniform_prior(theta, limits) < 0:
        return -math.inf
    s_h = _quadrature(weights, _sine_gaussian(nodes, alpha, f0, tc, 1.0, 0.0)).real
    if quadratic_nodes.size:
        h_h = _norm(norm_weights, _sine_gaussian(quadratic_nodes, alpha, f0, 0.0, 1.0, 0.0))
    else:
        h_h = _gaussian_norm(alpha, f0, 0.0) / white_psd
    return _log_likelihood(s_h, h_h, amplitude)


class PaperLikelihood:
    """The sine-Gaussian's likelihood as the paper has it, on interpolants of your own. `ROQLikelihood` does more.

    The waveform is shifted to tc at the nodes (Sec. V C). On noisy data that is accurate only if the training set had
    such shifts too.

    Parameters
    ----------
    linear : The interpolant of h.
    f, data, psd : The frequencies, ``np.fft.rfft(strain) / fs`` on them, and the one-sided PSD. inf drops a bin.
    bounds : ``(low, high)`` or a number, for each of alpha, f0, tc and amplitude. Outside them log L is -inf.
    quadratic : The interpolant of |h|^2, from the basis of ``abs(training) ** 2``. Without it, <h|h> is the closed form
        of Eq. (32), which needs white noise and a band that holds all of the waveform.
    accuracy : The `error` above which to refuse.

    Attributes
    ----------
    names, kernel, state : What a sampler needs: ``kernel(theta, state)`` is log L, for theta in the order of `names`.
    error : The largest error in log L at the corners of `bounds`, and at 200 random points within them.
    """

    names = ("alpha", "f0", "tc", "amplitude")

    def __init__(
        self,
        linear: Interpolant,
        f: ArrayLike,
        data: ArrayLike,
        psd: ArrayLike,
        bounds: Mapping[str, Any],
        quadratic: Interpolant | None = None,
        accuracy: float = 0.1,
    ) -> None:
        self._f = f = _grid(f)
        self._data = _series(data, "data", f.size)
        _require(self._data.ndim == 1, f"data must be one spectrum, not {self._data.shape}")
        self._psd = _psd_on(f, psd)
        limits = _limits(self.names, bounds, "bounds")
        self.bounds = dict(zip(self.names, map(tuple, limits.tolist()), strict=True))

        weights = roq_weights(linear, self._data, _bin_weights(f, psd)).astype(complex)
        quadratic_nodes = norm_weights = np.zeros(0)
        if quadratic is None:
            _require(self._psd.min() == self._psd.max(), "the noise is not white, so <h|h> needs quadratic=")
        else:
            norm_weights = roq_weights(quadratic, np.ones(f.size), _bin_weights(f, psd)).real.copy()
            quadratic_nodes = f[quadratic.indices]
        self.kernel = _paper_kernel
        self.state = (limits, f[linear.indices], weights, quadratic_nodes, norm_weights, float(self._psd.min()))

        within = np.random.default_rng(0).uniform(limits[:, 0], limits[:, 1], (200, 4))
        trials = [*itertools.product(*limits), *within]
        self.error = float(np.max([abs(self(theta) - self.on_all_bins(theta)) for theta in trials]))
        cure = "train on waveforms from all over the bounds, tc included, more densely or to a smaller tol"
        cure += "; or, if f cuts them off, give quadratic=" if quadratic is None else ""
        _require(self.error <= accuracy, f"the quadrature is off by {self.error:.2g} in log L; {cure}")

    def __call__(self, theta: ArrayLike) -> float:
        """log L at one point, by the quadrature."""
        return self.kernel(_point(theta, self.names), self.state)

    def on_all_bins(self, theta: ArrayLike) -> float:
        """log L = <s|h> - <h|h> / 2 at one point, without the quadrature."""
        h = sine_gaussian(self._f, *_point(theta, self.names))
        return float(inner_product(self._data - h / 2, h, self._f, self._psd))

    def fisher(self, theta: ArrayLike) -> _Array:
        """The Fisher matrix <dh/dtheta_j|dh/dtheta_k> at one point."""

        def templates(shapes: _Array) -> _Array:
            return np.array([sine_gaussian(self._f, alpha, f0) for alpha, f0 in shapes])

        bin_weights = _bin_weights(self._f, self._psd)
        return _fisher_matrix(templates, self._f, bin_weights, _point(theta, self.names), lowest=np.zeros(2))


def _fisher_matrix(templates: _Function, f: _Array, bin_weights: _Array, theta: _Array, lowest: _Array) -> _Array:
    """By finite differences, for theta = (shape..., tc, amplitude). No shape below `lowest` is asked for."""
    shape, amplitude = theta[:-2], theta[-1]
    steps = 1e-7 * np.where(shape != 0, np.abs(shape), 1.0)
    moved = shape + np.diag(np.where(shape - steps > lowest, -steps, steps))
    h, *others = templates(np.vstack([shape, moved]))
    by_shape = amplitude * (np.array(others) - h) / (moved.diagonal() - shape)[:, None]
    by_tc = -2j * np.pi * f * amplitude * h
    slopes = np.vstack([by_shape, by_tc, h])
    return ((slopes * bin_weights) @ slopes.conj().T).real


# ---- Stage 4, online: the Metropolis chain ---------------------------------------------------------------------------


def fisher_metropolis(
    like: Any, prior: Mapping[str, Any], steps: int, seed: Any = None, *, start: Mapping[str, float]
) -> dict[str, _Array]:
    """The paper's sampler (Sec. VI): Gaussian steps whose covariance is the inverse of the Fisher matrix at `start`.

    It returns each parameter's samples by name. It neither searches nor judges convergence, as `metropolis` does.

    Parameters
    ----------
    like : Anything with `names`, `state`, an ``@njit`` ``kernel(theta, state)`` for log L, and ``fisher(theta)``.
    prior : For each name ``(low, high)``, over which it is uniform, or a number to hold it fixed.
    steps : The length of the chain.
    seed : A whole number or a NumPy generator.
    start : A value for each free parameter, near the posterior's peak.
    """
    _require(is_jitted(like.kernel) or not is_jitted(_uniform_prior), "the likelihood's kernel must be @njit")
    _require(isinstance(start, Mapping), "start must map each free parameter's name to a value")
    limits = _limits(like.names, prior, "prior")
    for name, (low, high) in zip(like.names, limits, strict=True):
        least, most = getattr(like, "bounds", {}).get(name, (low, high))
        _require(least <= low and high <= most, f"the prior of {name} is wider than the likelihood's bounds")
    fixed = {name: low for name, (low, high) in zip(like.names, limits, strict=True) if low == high}
    x = _limits(like.names, fixed | dict(start), "start")[:, 0].copy()
    can_start = _uniform_prior(x, limits) == 0 and math.isfinite(like.kernel(x, like.state))
    _require(can_start, f"the posterior is zero or NaN at the start, {_describe(like.names, x)}")
    steps = _count(steps, "steps")
    _check_memory(16 * steps * x.size, "the chain")

    factor = _fisher_proposal(like.fisher(x), limits)
    rng = np.random.default_rng(seed)
    z = rng.standard_normal(x.size)
    samples = np.empty((steps, x.size))
    log_l = np.empty(steps)
    accepted = _metropolis_chain(like.kernel, like.state, _uniform_prior, limits, factor, rng, z, x, samples, log_l)
    _require(accepted >= 0, f"the likelihood is NaN or +inf at {_describe(like.names, x)}")
    if accepted < steps // 20:
        warnings.warn(f"only {accepted} of {steps} steps were accepted; start nearer to the peak", stacklevel=2)
    return dict(zip(like.names, samples.T, strict=True))


def _fisher_proposal(fisher: _Array, limits: _Array) -> _Array:
    """The lower triangular C such that C C^T is the inverse of the Fisher matrix. Fixed parameters get rows of zeros.

    The prior's own variance, width^2 / 12, keeps the steps finite in a direction that the data do not measure.
    """
    widths = limits[:, 1] - limits[:, 0]
    information = _numbers(fisher, "the Fisher matrix") * np.outer(widths, widths) + 12 * np.eye(widths.size)
    return widths[:, None] * np.linalg.cholesky(np.linalg.inv(information))


@_njit()
def _metropolis_chain(
    kernel: _Function,
    state: Any,
    log_prior: _Function,
    limits: _Array,
    factor: _Array,
    rng: np.random.Generator,
    z: _Array,
    x: _Array,
    samples: _Array,
    log_l: _Array,
) -> int:
    """Fill `samples` and `log_l` with a chain from x, which follows it. Each step proposes y = x + C z for normal z.

    Return the number of accepted steps; or -1 at a point where the posterior is NaN or +inf, which is left in x.
    """
    log_l_x = kernel(x, state)
    log_prior_x = log_prior(x, limits)
    accepted = 0
    for step in range(log_l.size):
        y = samples[step]
        for i in range(x.size):
            jump = 0.0
            for j in range(i + 1):
                jump += factor[i, j] * z[j]
            y[i] = x[i] + jump
        log_prior_y = log_prior(y, limits)
        log_l_y = kernel(y, state) if log_prior_y > -math.inf else 0.0
        log_r = -rng.standard_exponential()
        for i in range(x.size):  # Drawn here, the next step's z overlaps in the processor with the kernel's last work.
            z[i] = rng.standard_normal()
        if not log_l_y + log_prior_y < math.inf:
            _copy(y, x)
            return -1
        if _is_accepted(log_r, log_l_y - log_l_x, log_prior_y - log_prior_x, 0.0):
            _copy(y, x)
            log_l_x = log_l_y
            log_prior_x = log_prior_y
            accepted += 1
        else:
            _copy(x, y)
        log_l[step] = log_l_x
    return accepted


@_inlined()
def _is_accepted(log_r: float, log_l_ratio: float, log_prior_ratio: float, log_hastings: float) -> bool:
    """The paper's Eq. (35), for y proposed from x with the density q(y|x), and r uniform on (0, 1).

    Move to y if r < (L(y) / L(x)) (prior(y) / prior(x)) (q(x|y) / q(y|x)). A Gaussian jump has q(x|y) = q(y|x).
    """
    return log_r < log_l_ratio + log_prior_ratio + log_hastings


@_njit()
def _uniform_prior(theta: _Array, limits: _Array) -> float:
    """0 within the limits, which are a (low, high) for each parameter, and -inf beyond them."""
    for i in range(theta.size):
        if not limits[i, 0] <= theta[i] <= limits[i, 1]:
            return -math.inf
    return 0.0


@_inlined()
def _copy(source: _Array, target: _Array) -> None:
    for i in range(source.size):
        target[i] = source[i]


# ---- Input checks ----------------------------------------------------------------------------------------------------


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise ValueError(message)


class _TooLarge(ValueError, MemoryError):
    """Bad input, which a caller can tell from other kinds as a MemoryError."""


def _check_memory(size: float, what: str) -> None:
    if not size <= MAX_BYTES:
        raise _TooLarge(f"{what} would take {size / 1e9:.3g} GB; MAX_BYTES is {MAX_BYTES / 1e9:g} GB")


def _describe(names: Sequence[str], point: _Array) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in zip(names, point, strict=False))


def _count(value: Any, name: str, least: int = 1) -> int:
    whole = isinstance(value, int | float | np.integer | np.floating) and float(value).is_integer()
    _require(whole and value >= least, f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def _numbers(values: Any, name: str, dtype: type = float) -> _Array:
    """A fresh array of finite numbers."""
    _require(not np.ma.is_masked(values), f"{name} has masked values; fill them")
    array = np.asarray(values)
    kinds, words = ("iufc", "numbers") if dtype is complex else ("iuf", "real numbers")
    if array.dtype.kind not in kinds:
        raise ValueError(f"{name} must hold {words}, not {array.dtype}")
    _require(np.isfinite(array).all(), f"{name} holds NaN or infinity")
    return np.array(array, dtype=dtype, order="C")


def _series(values: Any, name: str, bins: int) -> _Array:
    """Real or complex numbers, with one for each bin on their last axis."""
    array = _numbers(values, name, complex if np.iscomplexobj(values) else float)
    _require(array.shape[-1:] == (bins,), f"{name} has shape {array.shape}, but there are {bins} bins")
    return array


def _point(theta: ArrayLike, names: Sequence[str]) -> _Array:
    point = _numbers(theta, "theta")
    _require(point.shape == (len(names),), f"theta must hold {names}")
    return point


def _matrix(values: ArrayLike, name: str) -> _Array:
    _require(not isinstance(values, ReducedBasis), f"{name} must be an array; pass the result's .basis")
    array = np.asarray(values)
    _require(array.dtype.kind in "iufc", f"{name} must hold numbers, not {array.dtype}")
    _require(array.ndim == 2 and array.size, f"{name} must have one waveform per row, not shape {array.shape}")
    return array


def _tolerance(tol: float) -> float:
    _require(_numbers(tol, "tol").ndim == 0 and 0 < tol < 1, f"tol must lie between 0 and 1, not {tol}")
    return float(tol)


def _interval(pair: Any, name: str, may_be_a_point: bool = False) -> tuple[float, float]:
    _require(isinstance(pair, Sequence | np.ndarray) and np.shape(pair) == (2,), f"{name} must be (low, high)")
    low, high = _numbers(pair, name).tolist()
    _require(low <= high, f"{name} is reversed: ({low:g}, {high:g}); give (low, high)")
    _require(may_be_a_point or low < high, f"{name} is empty: low and high are both {low:g}")
    return low, high


def _range_or_number(entry: Any, name: str) -> tuple[float, float]:
    is_number = not isinstance(entry, tuple | list) and np.ndim(entry) == 0
    return _interval((entry, entry) if is_number else entry, name, may_be_a_point=True)


def _limits(names: Sequence[str], ranges: Mapping[str, Any], label: str) -> _Array:
    """A row (low, high) for each name."""
    _require(isinstance(ranges, Mapping), f"{label} must map each of {', '.join(names)} to (low, high) or a number")
    _require(set(ranges) == set(names), f"{label} must have {', '.join(names)}, and has {', '.join(ranges)}")
    return np.array([_range_or_number(ranges[name], f"{label}[{name!r}]") for name in names])


def _check_parameters(values: Mapping[str, Any], positive: Sequence[str], non_negative: Sequence[str]) -> None:
    """Refuse what a waveform is not defined for."""
    for name, value in values.items():
        if not (isinstance(value, float | int) and math.isfinite(value)):
            _require(_numbers(value, name).ndim == 0, f"{name} must be one number")
        if (name in positive and value <= 0) or (name in non_negative and value < 0):
            raise ValueError(f"{name} must be positive, not {value}")


def _check_sine_gaussian(alpha: float, f0: float, tc: float, amplitude: float, phase: float) -> None:
    _check_parameters({"alpha": alpha, "f0": f0, "tc": tc, "amplitude": amplitude, "phase": phase}, ["alpha"], ["f0"])


def _frequencies(f: ArrayLike, tc: float) -> _Array:
    """Frequencies of any shape, at which a delay of tc can be applied."""
    grid = _numbers(f, "f")
    if tc != 0 and 2 * math.pi * abs(tc) * np.abs(grid).max(initial=0) > _MAX_ANGLE:
        raise ValueError(f"tc={tc} is too large: count it from the segment's start, not as a GPS time")
    return grid


def _grid(f: ArrayLike) -> _Array:
    """Evenly spaced frequencies."""
    _check_memory(16 * np.size(f), "one waveform on f")
    grid = _numbers(f, "f")
    _require(grid.ndim == 1 and grid.size > 1, f"f must be a row of two or more frequencies, not {grid.shape}")
    step = (grid[-1] - grid[0]) / (grid.size - 1)
    _require(step > 0 and grid[0] >= 0, "f must increase, from 0 Hz or above; use np.fft.rfftfreq")
    even = np.abs(grid - np.linspace(grid[0], grid[-1], grid.size)).max() <= 1e-9 * step + 1e-15 * grid[-1]
    _require(even, "f must be evenly spaced, in double precision; to drop bins, set their PSD to inf")
    return grid


def _duration(f: _Array) -> float:
    """The length of the segment, 1 / df."""
    return float((f.size - 1) / (f[-1] - f[0]))


def _psd_on(f: _Array, psd: ArrayLike) -> _Array:
    """The PSD in double precision. A series in units of 1 / sqrt(Hz), such as gwpy makes, is an ASD."""
    noise = np.asarray(psd)
    _require(noise.dtype.kind in "iuf" and not np.ma.is_masked(psd), "psd must be real numbers on the grid f")
    _require(noise.shape in ((), f.shape), f"psd has shape {noise.shape} but there are {f.size} frequencies")
    bad = np.broadcast_to(~(noise > 0), f.shape)
    _require(not bad.any(), f"psd must be positive, but is NaN or not at {f[bad.argmax()]:g} Hz; inf drops a bin")
    _require(np.isfinite(noise).any(), "psd is inf at every frequency")
    return noise.astype(float) ** 2 if _power_of_seconds(psd) == 0.5 else noise.astype(float)


def _power_of_seconds(series: Any) -> float | None:
    """The power of time in an astropy unit: 1 for strain / Hz. None if the series has no such unit."""
    unit: Any = getattr(series, "unit", None)
    if not hasattr(unit, "decompose"):
        return None
    with contextlib.suppress(ValueError):  # A unit that astropy does not know.
        parts = unit.decompose()
        return float(sum(power for base, power in zip(parts.bases, parts.powers, strict=True) if base.name == "s"))
    return None


# End of Part I. Cut the file here, and what is above is a working module.

# ======================================================================================================================
# PART II. RULES FOR ANY MODEL, AND THE LIKELIHOODS ON THEM
# ======================================================================================================================

__all__ += [
    "FullLikelihood",
    "Part",
    "ROQLikelihood",
    "Rule",
    "RuleWarning",
    "SumLikelihood",
    "build_rule",
    "damped_sinusoid",
    "fast_exp",
    "fast_sincos",
    "find_part",
    "gaussian_pulse",
    "join_tables",
    "part_nodes",
    "part_norm",
    "part_overlap",
    "range_penalty",
    "sine_gaussian_q",
    "streamed_basis",
]

_Path = str | os.PathLike[str]
_STACK = 2048  # Arrays of up to so many numbers stay off the heap, which would add a fifth to a step.


def _cached_if_hashable(make: _Function) -> _Function:
    """Keep what is compiled for a user's function, if that function can be hashed."""
    cached = functools.lru_cache(maxsize=32)(make)

    def lookup(*key: Any) -> Any:
        try:
            hash(key)
        except TypeError:
            return make(*key)
        return cached(*key)

    return lookup


# ---- Exponentials and sines that vectorise ---------------------------------------------------------------------------
# Numba has no vector exp or sin without Intel's SVML. These are polynomials without branches, which LLVM vectorises.

_ROUND = 1.5 * 2.0**52  # Adding this rounds to an integer, and leaves it in the low bits.
_HALF_PI = (1.5707963705062866, -4.371138828673793e-08, -1.7151244994428829e-15)  # In parts, whose multiples are exact.
_LN2 = math.log(2)
_LN2_IN_PARTS = (0.6931471803691238, 1.9082149292705877e-10)
# (exp(r) - 1) / r for |r| < ln 2 / 2. Cut off as a Chebyshev series, it needs two terms fewer than Taylor's.
_TAYLOR = np.polynomial.Polynomial([1 / math.factorial(n) for n in range(1, 16)])
_CHEBYSHEV = _TAYLOR.convert([-_LN2 / 2, _LN2 / 2], np.polynomial.Chebyshev).truncate(10)
_EXP = tuple(_CHEBYSHEV.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())
_EXP_ODD, _EXP_EVEN = _EXP[::2], _EXP[1::2]
_SIN = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7, -1, -1))
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1))


@_inlined()
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    """A polynomial, with its highest coefficient first."""
    total = coefficients[0]
    for n in range(1, len(coefficients)):
        total = total * x + coefficients[n]
    return total


@_inlined()
def _power_and_fraction(x: float) -> tuple[float, float]:
    """exp(x) as power (1 + fraction), for x < 709. power is a power of two, or 0 on underflow."""
    x = -1023 * _LN2 if x < -1023 * _LN2 else x
    rounded = x * (1 / _LN2) + (_ROUND + 1023)  # Its low bits are the biased exponent of the power.
    power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
    r = x - (rounded - (_ROUND + 1023)) * _LN2
    square = r * r  # The processor works on the even and the odd terms at the same time.
    return power, r * _horner(_EXP_EVEN, square) + square * _horner(_EXP_ODD, square)


@_inlined()
def _exp(x: float) -> float:
    power, fraction = _power_and_fraction(x)
    return power + power * fraction


@_inlined()
def _expm1(x: float) -> float:
    power, fraction = _power_and_fraction(x)
    return (power - 1) + power * fraction


@_inlined()
def _sincos(x: float) -> tuple[float, float]:
    """(sin x, cos x) to 1e-14. Both are NaN beyond |x| = _MAX_ANGLE."""
    x = x if abs(x) <= _MAX_ANGLE else math.nan
    rounded = x * (2 / math.pi) + _ROUND
    quadrant = np.float64(rounded).view(np.int64)
    k = rounded - _ROUND
    remainder = ((x - k * _HALF_PI[0]) - k * _HALF_PI[1]) - k * _HALF_PI[2]
    sin = remainder * _horner(_SIN, remainder * remainder)
    cos = _horner(_COS, remainder * remainder)
    if quadrant & 1:
        sin, cos = cos, -sin
    return (-sin, -cos) if quadrant & 2 else (sin, cos)


@_njit(inline=True)
def fast_exp(x: float) -> float:
    """exp(x) to 1e-14, for loops in compiled models. Results under 2.3e-308 are flushed to zero."""
    capped = 711.0 if x > 711.0 else float(x)
    k = (capped * (1 / _LN2) + _ROUND) - _ROUND
    remainder = (capped - k * _LN2_IN_PARTS[0]) - k * _LN2_IN_PARTS[1]
    # 2^k itself may overflow where exp(x) does not, so a factor of 16 is held back.
    power = _power_and_fraction((k - 4 if k > 0 else k) * _LN2)[0]
    held_back = 16.0 if k > 0 else 1.0
    return 0.0 if x < -708.39 else power * (1 + remainder * _horner(_EXP, remainder)) * held_back


@_njit(inline=True)
def fast_sincos(x: float) -> tuple[float, float]:
    """(sin x, cos x) to 1e-14, for loops in compiled models. Both are NaN beyond |x| = 8e8."""
    return _sincos(float(x))


# ---- Models ----------------------------------------------------------------------------------------------------------
# Any function model(f, p1, p2, ...) is a model, and needs nothing from this section. A built-in family is faster,
# since it writes straight into the likelihood's own memory. To add one, copy `damped_sinusoid` and its spectrum.


@dataclass(frozen=True, eq=False)
class _Family:
    """All that the module knows of a built-in waveform.

    Attributes
    ----------
    function : The public model. Its parameters other than f, tc and amplitude are its *shape*.
    spectrum : ``spectrum(f, shape, h)`` writes the waveform at f >= 0, for tc = 0 and unit amplitude, into h as
        (real, imaginary) pairs. `shape` is an array in the function's order, and may lack parameters that have
        defaults, at its end.
    positive, non_negative : Parameters that are only defined above 0, or from 0 up.
    unit, real_spectrum : 1 or 1j, if the waveform is that times a real function while its optional parameters keep
        their defaults; and ``real_spectrum(f, shape, h)``, which writes that function. It halves the work, which is
        why it is not `spectrum` itself. `verify` holds the two equal.
    closed_norm : ``closed_norm(shape)`` is <h|h> for S = 1, if there is a formula.
    """

    function: _Function
    spectrum: _Function
    positive: tuple[str, ...] = ()
    non_negative: tuple[str, ...] = ()
    unit: complex | None = None
    real_spectrum: Any = None
    closed_norm: _Function | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """By name: a notebook's function is pickled with all that it calls, and compiled code cannot be."""
        return pkgutil.resolve_name, (f"{__name__}:{self.function.__name__}.family",)

    @functools.cached_property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(p.name for p in _parameters(self.function) if p.name not in _EXTRINSIC)

    @functools.cached_property
    def _write_rows(self) -> Any:
        spectrum = self.spectrum

        def write_rows(f: _Array, shapes: _Array, rows: _Array) -> None:
            for n in range(shapes.shape[0]):
                spectrum(f, shapes[n], rows[n])

        return _cached_kernel(_variant(write_rows, self.function.__name__))

    def rows(self, f: _Array, shapes: _Array) -> _Array:
        """The waveform at f >= 0 for each row of shapes, with tc = 0 and unit amplitude."""
        rows = np.empty((len(shapes), f.size), complex)
        self._write_rows(np.ascontiguousarray(f), np.ascontiguousarray(shapes), rows.view(float))
        return rows

    def verify(self, f: _Array, shape: _Array, real: bool) -> None:
        """Catch the slips of a new family, which would give a wrong likelihood in silence."""
        name = self.function.__name__
        h = self.rows(f, shape[None])[0]
        public = self.function(f, **dict(zip(self.shape_names, shape, strict=False)))
        _require(
            _agree(public, h, np.abs(h).max()), f"{name} is not its own spectrum: it must call _waveform({name!r})"
        )
        if real:
            halved = np.full(f.size, math.nan)
            self.real_spectrum(f, shape, halved)
            cure = "its real_spectrum must be its spectrum over that"
            _require(_agree(halved * self.unit, h, np.abs(h).max()), f"{name} has unit={self.unit}, so {cure}")


_EXTRINSIC = ("tc", "amplitude")  # The library applies these to any model.
_FAMILIES: dict[str, _Family] = {}


def _built_in(spectrum: _Function, **facts: Any) -> Callable[[_Function], _Function]:
    """Enter a model in _FAMILIES, with the fields of its `_Family`."""

    def register(function: _Function) -> _Function:
        _FAMILIES[function.__name__] = vars(function)["family"] = _Family(function, spectrum, **facts)
        return function if function is sine_gaussian else register_jitable(function)  # Compiled code can call it.

    return register


def _waveform(name: str, f: ArrayLike, shape: tuple[float, ...], tc: float, amplitude: float) -> _Array:
    """The waveform of the family of this name, with its arguments checked."""
    family = _FAMILIES[name]
    values = dict(zip((*family.shape_names, *_EXTRINSIC), (*shape, tc, amplitude), strict=True))
    _check_parameters(values, family.positive, family.non_negative)
    grid = _frequencies(f, tc)
    h = family.rows(np.abs(grid.ravel()), np.array([shape], float))[0]
    _scale_and_delay(grid.ravel(), float(tc), float(amplitude), h.view(float))
    return h.reshape(grid.shape)


@overload(_waveform, prefer_literal=True)
def _compiled_waveform(name: Any, f: Any, shape: Any, tc: Any, amplitude: Any) -> Any:
    """What `_waveform` means inside a user's compiled model."""
    if not hasattr(name, "literal_value"):
        return None
    spectrum = _FAMILIES[name.literal_value].spectrum

    def waveform(name: Any, f: Any, shape: Any, tc: Any, amplitude: Any) -> Any:
        h = np.empty(f.size, np.complex128)
        spectrum(np.abs(f), np.array(shape, np.float64), h.view(np.float64))
        _scale_and_delay(f, float(tc), float(amplitude), h.view(np.float64))
        return h

    return waveform


@_inlined()
def _sin_cos_phase(shape: _Array, place: int) -> tuple[float, float]:
    """The sine and cosine of the optional phase, which is shape[place] if the shape is that long."""
    if shape.size <= place or shape[place] == 0:
        return 0.0, 1.0
    return math.sin(shape[place]), math.cos(shape[place])


@_inlined()
def _no_closed_norm(shape: _Array) -> float:
    return math.nan


# ---- The paper's sine-Gaussian


@_inlined()
def _sine_gaussian_spectrum(f: _Array, shape: _Array, h: _Array) -> None:
    sin, cos = _sin_cos_phase(shape, 2)
    _gaussian_spectrum(f, shape[0], shape[1], sin, cos, h, _exp, _expm1)


@_inlined()
def _real_sine_gaussian(f: _Array, shape: Any, h: _Array) -> None:
    alpha, f0 = shape[0], shape[1]
    for k in range(f.size):
        peak, mirror = _two_gaussians(f[k], alpha, f0, _exp, _expm1)
        h[k] = alpha * math.sqrt(math.pi / 2) * peak * mirror


@_inlined()
def _sine_gaussian_norm(shape: _Array) -> float:
    return _gaussian_norm(shape[0], shape[1], _sin_cos_phase(shape, 2)[0])


_built_in(
    _sine_gaussian_spectrum,
    positive=("alpha",),
    non_negative=("f0",),
    unit=1j,
    real_spectrum=_real_sine_gaussian,
    closed_norm=_sine_gaussian_norm,
)(sine_gaussian)


@overload(sine_gaussian, strict=False)
def _sine_gaussian_in_a_kernel(*types: Any, **named_types: Any) -> _Function:
    """Compiled code can call `sine_gaussian` too, as it can the other families."""
    return lambda f, alpha, f0, tc=0.0, amplitude=1.0, phase=0.0: _waveform(
        "sine_gaussian", f, (alpha, f0, phase), tc, amplitude
    )


# ---- The same by its quality factor


@_inlined()
def _sine_gaussian_q_spectrum(f: _Array, shape: _Array, h: _Array) -> None:
    f0, q = shape[0], shape[1]
    sin, cos = _sin_cos_phase(shape, 2)
    _gaussian_spectrum(f, q / (2 * math.pi * f0), f0, sin, cos, h, _exp, _expm1)


@_inlined()
def _real_sine_gaussian_q(f: _Array, shape: _Array, h: _Array) -> None:
    f0, q = shape[0], shape[1]
    _real_sine_gaussian(f, (q / (2 * math.pi * f0), f0), h)


@_inlined()
def _sine_gaussian_q_norm(shape: _Array) -> float:
    f0, q = shape[0], shape[1]
    return _gaussian_norm(q / (2 * math.pi * f0), f0, _sin_cos_phase(shape, 2)[0])


@_built_in(
    _sine_gaussian_q_spectrum,
    positive=("f0", "q"),
    unit=1j,
    real_spectrum=_real_sine_gaussian_q,
    closed_norm=_sine_gaussian_q_norm,
)
def sine_gaussian_q(
    f: ArrayLike, f0: float, q: float, tc: float = 0.0, amplitude: float = 1.0, phase: float = 0.0
) -> _Array:
    """`sine_gaussian` with the quality factor q = 2 pi f0 alpha, as in LAL and bilby."""
    return _waveform("sine_gaussian_q", f, (f0, q, phase), tc, amplitude)


# ---- The Gaussian pulse, which is a sine-Gaussian with f0 = 0 and a phase of pi / 2


@_inlined()
def _gaussian_pulse_spectrum(f: _Array, shape: _Array, h: _Array) -> None:
    _gaussian_spectrum(f, shape[0], 0.0, 1.0, 0.0, h, _exp, _expm1)


@_inlined()
def _real_gaussian_pulse(f: _Array, shape: _Array, h: _Array) -> None:
    alpha = shape[0]
    for k in range(f.size):
        h[k] = alpha * math.sqrt(2 * math.pi) * _two_gaussians(f[k], alpha, 0.0, _exp, _expm1)[0]


@_inlined()
def _gaussian_pulse_norm(shape: _Array) -> float:
    return _gaussian_norm(shape[0], 0.0, 1.0)


@_built_in(
    _gaussian_pulse_spectrum,
    positive=("alpha",),
    unit=1,
    real_spectrum=_real_gaussian_pulse,
    closed_norm=_gaussian_pulse_norm,
)
def gaussian_pulse(f: ArrayLike, alpha: float, tc: float = 0.0, amplitude: float = 1.0) -> _Array:
    """The Fourier transform of A exp(-(t - tc)^2 / 2 alpha^2)."""
    return _waveform("gaussian_pulse", f, (alpha,), tc, amplitude)


# ---- The damped sinusoid


@_inlined()
def _damped_sinusoid_spectrum(f: _Array, shape: _Array, h: _Array) -> None:
    """h = (w0 cos(phase) + s sin(phase)) / (s^2 + w0^2), where s = pi f0 / q + 2 pi i f and w0 = 2 pi f0."""
    f0, q = shape[0], shape[1]
    sin, cos = _sin_cos_phase(shape, 2)
    w0 = 2 * math.pi * f0
    decay = math.pi * f0 / q
    for k in range(f.size):
        w = 2 * math.pi * f[k]
        numerator = complex(w0 * cos + decay * sin, w * sin)
        denominator = complex(decay * decay + (w0 - w) * (w0 + w), 2 * decay * w)
        product = numerator * denominator.conjugate()  # A complex division would not vectorise.
        scale = 1 / (denominator.real**2 + denominator.imag**2)
        h[2 * k] = product.real * scale
        h[2 * k + 1] = product.imag * scale


@_built_in(_damped_sinusoid_spectrum, positive=("f0", "q"))
def damped_sinusoid(
    f: ArrayLike, f0: float, q: float, tc: float = 0.0, amplitude: float = 1.0, phase: float = 0.0
) -> _Array:
    """The Fourier transform of A exp(-pi f0 (t - tc) / q) sin(2 pi f0 (t - tc) + phase), from t = tc on."""
    return _waveform("damped_sinusoid", f, (f0, q, phase), tc, amplitude)


# ---- Any model, built in or not


class _Model:
    """A waveform function with its intrinsic parameters named, so that it can be called as ``model(f, point)``.

    `shape` is that of its result at one frequency: () for one waveform, and for a sum (components,) or
    (channels, components). A sum's rule is trained on pairs of its components, which one more coordinate chooses.
    """

    def __init__(self, function: _Function, names: tuple[str, ...], shape: tuple[int, ...] = ()) -> None:
        self.function = function
        self.names = names
        self.shape = shape
        self.channels, self.components = (1, 1, *shape)[-2:]
        self.label = getattr(function, "__name__", type(function).__name__)
        self.family = _family_of(function, names)
        self.call = _positional_call(function, names)

    def __reduce__(self) -> tuple[Any, ...]:
        # A built-in one goes by name, even in a notebook. Numba's copy of cloudpickle takes lambdas and closures too.
        dumps = pickle.dumps if self.family else numba.cloudpickle.dumps
        return _unpickle_model, (dumps(self.function), self.names, self.shape)

    @functools.cached_property
    def unit(self) -> complex | None:
        """1 or 1j, if every waveform is known to be that times a real function."""
        optional = any(p.name in self.names and p.default is not p.empty for p in _parameters(self.function))
        return self.family.unit if self.family and not optional else None

    @property
    def is_compiled(self) -> bool:
        """Whether a kernel can call it without going back to Python."""
        return self.family is not None or _is_compiled(self.function)

    def __call__(self, f: _Array, point: _Array, needed: Any = True) -> _Array:
        """The waveform, checked. Where it is not `needed` it may be anything."""
        h = np.asarray(self.call(f.copy(), point.copy()))  # A model may write to its arguments.
        if h.ndim > 1 and h.shape[-1] == f.size and not self.shape:
            fault = f"shape {h.shape}: a sum, which is for build_rule and SumLikelihood,"
        elif h.shape != (*self.shape, f.size) or h.dtype.kind not in "iufc":
            fault = f"shape {h.shape} and type {h.dtype} for {f.size} frequencies"
        elif not np.isfinite(h).all(where=needed):
            fault = f"NaN or infinity, first at {f[np.nonzero(~np.isfinite(h) & needed)[-1].min()]:g} Hz,"
        else:
            return np.array(h, dtype=complex)
        raise ValueError(f"the model {self.label} returned {fault} at {_describe(self.names, point)}")

    def rows(self, f: _Array, points: _Array) -> _Array:
        """The waveform at each of many points, which lie within bounds that have been checked."""
        if self.family:
            return self.family.rows(f, points)
        rows = np.empty((len(points), f.size), complex)
        for row, point in zip(rows, points, strict=True):
            row[:] = self._pair(self(f, point), point[-1]) if self.shape else self(f, point)
        return rows

    def _pair(self, h: _Array, choice: float) -> _Array:
        """h_j + exp(i angle) h_k / 2 for two unit-norm components of one channel, as a choice from 0 to 1 picks them.

        These span every component, and their squared moduli every product h_j h_k*. With the half, none can cancel.
        """
        pairs = (self.channels, self.components, self.components)
        number, turns = divmod(choice * (math.prod(pairs) - 1e-3), 1)
        channel, j, k = np.unravel_index(int(number), pairs)
        first, second = _unit_rows(h.reshape(*pairs[:2], -1)[channel, [j, k]])
        return first + np.exp(2j * np.pi * turns) * second / 2

    def box(self, ranges: Mapping[str, Any]) -> _Array:
        """The coordinates that its rule is trained over, in two rows: the low of each, and its high."""
        choice = [(0.0, 1.0)] if self.shape else []
        return np.array([*(ranges[name] for name in self.names), *choice]).T

    def as_it_answers(self, f: _Array, ranges: Mapping[str, Any]) -> "_Model":
        """With the `shape` that a call shows."""
        shape = np.shape(self.call(f.copy(), self.box(ranges)[0].copy()))[:-1]
        is_sum = len(shape) in (1, 2) and 0 < math.prod(shape) <= _MOST_COMPONENTS
        return _shared_model(self.function, self.names, shape) if is_sum else self


_MOST_COMPONENTS = 100  # In all channels. More means that the frequencies are not on the last axis.


def _parameters(function: _Function) -> list[inspect.Parameter]:
    """A model's named parameters, after f."""
    after_f = list(inspect.signature(function).parameters.values())[1:]
    return [p for p in after_f if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _family_of(function: _Function, names: tuple[str, ...]) -> _Family | None:
    for family in _FAMILIES.values():
        if family.function is function and names == family.shape_names[: len(names)]:
            return family
    return None


def _positional_call(function: _Function, names: tuple[str, ...]) -> _Function:
    """``lambda f, point: function(f, point[0], ...)``, spelled out because Numba has no **kwargs."""
    scope = {"function": function}
    arguments = []
    for n, parameter in enumerate(_parameters(function)):
        scope[f"default{n}"] = parameter.default
        value = f"point[{names.index(parameter.name)}]" if parameter.name in names else f"default{n}"
        if parameter.kind != parameter.KEYWORD_ONLY:
            arguments.append(value)
        elif parameter.name in names:
            arguments.append(f"{parameter.name}={value}")
    return eval(f"lambda f, point: function(f, {', '.join(arguments)})", scope)


_shared_model = _cached_if_hashable(_Model)


@functools.lru_cache(maxsize=32)
def _unpickle_model(pickled: bytes, names: tuple[str, ...], shape: tuple[int, ...] = ()) -> _Model:
    return _shared_model(pickle.loads(pickled), names, shape)


def _model(function: _Function, names: Sequence[str] | None) -> _Model:
    """Match names to the function's signature, and put them in its order."""
    _require(callable(function), f"the model must be a function model(f, p1, p2, ...), not {function!r}")
    parameters = _parameters(function)
    known = [p.name for p in parameters if p.name not in _EXTRINSIC]
    required = [p.name for p in parameters if p.default is p.empty]
    if names is None:
        names = required
    elif isinstance(names, str):
        names = [names]
    names = list(names)
    for name in [*names, *required]:
        reserved = f"{name} is applied by the library: leave it out, or give it a default in the model"
        _require(name not in _EXTRINSIC, reserved)
        _require(name in known, f"unknown parameter {name!r}; the model has {', '.join(known) or 'none'}")
        _require(name in names, f"the model's parameter {name!r} has no default, so it must be named")
    _require(names, "the model needs at least one intrinsic parameter")
    return _shared_model(function, tuple(name for name in known if name in names), ())


# ---- Streaming the training set --------------------------------------------------------------------------------------
# Algorithm 1 reads all M training waveforms once for each pick. Here they pass once, through matrix products, and
# are kept as coordinates in a subspace that contains them. The greedy then runs on the coordinates, and makes the
# same picks. Memory is O((M + N) m) and not O(M N).

_SLACK = 1e-4  # The subspace is this much more accurate than the basis that is picked from it.
_SKETCH = 8  # This many random directions underestimate a residual a hundredfold once in 1e7.


class _Coordinates(NamedTuple):
    """Some training rows, by their numbers, and their coordinates in the subspace as it then was."""

    numbers: _Array
    values: _Array


class _Subspace:
    """A training set, held in a subspace that grows to contain it. ``make_rows(items)`` gives unit-norm rows."""

    def __init__(
        self,
        make_rows: _Function,
        bins: int,
        tol: float,
        limit: int,
        pool: Any = None,
        say: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.make_rows = make_rows
        self.say = say
        self.bins = bins
        self.limit = limit
        self.pool = pool
        self.tol = max(tol * _SLACK, _ROUNDING)
        self.vectors = np.empty((0, bins))
        self.items: list[_Array] = []
        self.coordinates: list[_Coordinates] = []

    def add(self, items: _Array) -> None:
        """Take in more training items, a batch at a time. Those that the subspace misses extend it, and go again."""
        first_number = sum(map(len, self.items))
        self.items.append(items)
        rng = np.random.default_rng(0)
        directions = rng.standard_normal((_SKETCH, self.bins)) / math.sqrt(_SKETCH)
        pending = self._reading_order(rng, len(items))
        batch_size = _block_size(self.bins)
        while pending.size:
            self.say(f"{len(self.vectors)} vectors so far, with {pending.size} of {len(items)} waveforms to go")
            batch = pending[:batch_size]
            _check_memory(
                self.vectors.itemsize * len(self.vectors) * max(first_number + len(items), self.bins), "the basis"
            )
            coordinates, errors = self._measure(items[batch], directions)
            missed = errors > self.tol
            if missed.any():
                worst = np.argsort(-errors)[: min(_block_size(self.bins), missed.sum())]
                grew = self._extend(items[batch[worst]])
                missed &= grew  # If it cannot grow, this is as good as it gets.
            self.coordinates.append(_Coordinates(first_number + batch[~missed], coordinates[~missed]))
            pending = np.concatenate([batch[missed], pending[batch_size:]])
            if missed.mean() < 0.25 and batch_size < len(items) / 16:
                batch_size *= 2

    @staticmethod
    def _reading_order(rng: np.random.Generator, count: int) -> _Array:
        """A shuffled sample, which finds most of the subspace, and then the rest as they lie in memory."""
        order = rng.permutation(count)
        order[max(count // 8, 2048) :].sort()
        return order

    def _measure(self, items: _Array, directions: _Array) -> tuple[_Array, _Array]:
        """The items' coordinates, and an estimate of their squared distances from the subspace.

        The distance is measured along random directions outside the subspace, because 1 - |c|^2 would cancel.
        """
        for _ in range(2):
            directions = directions - (directions @ self.vectors.conj().T) @ self.vectors
        axes = np.vstack([self.vectors, directions]).conj().T
        products = _map_blocks(functools.partial(_rows_times, self.make_rows, axes), items, self.bins, self.pool)
        size = len(self.vectors)
        return products[:, :size], _squared_norms(products[:, size:])

    def _extend(self, items: _Array) -> bool:
        """Grow to contain these items, and say whether that took any new vector."""
        rows = self.make_rows(items)
        rows = rows.astype(np.result_type(rows, self.vectors), copy=False)
        size = len(self.vectors)
        self.vectors = _greedy(rows, self.vectors, self.tol / 10, self.limit).basis
        return len(self.vectors) > size

    def greedy(self, tol: float) -> ReducedBasis:
        """Algorithm 1 on the coordinates. The basis is then made from the waveforms that it picks."""
        _require(len(self.vectors), "every training waveform is zero")
        items = np.concatenate(self.items)
        rows = np.zeros((len(items), len(self.vectors)), np.result_type(*(c.values for c in self.coordinates)))
        for numbers, values in self.coordinates:
            rows[numbers, : values.shape[1]] = values
        target = max(tol * (1 - math.sqrt(_SLACK)) ** 2, _ROUNDING)  # Room for what the subspace misses.
        first_nonzero = next(i for i, row in enumerate(rows) if row.any())
        found = _greedy(rows, rows[:0], target, self.limit, first=first_nonzero)
        q, r = np.linalg.qr(self.make_rows(items[found.indices]).T)
        signs = np.where(r.diagonal().real < 0, -1, 1)  # As Gram-Schmidt would leave them.
        return ReducedBasis(np.ascontiguousarray((q * signs).T), found.indices, found.errors)


def streamed_basis(training: ArrayLike, tol: float = 1e-12) -> ReducedBasis:
    """The result of `greedy_basis`, in a fifth of the time for a large training set, and with no copy of it."""
    tol = _tolerance(tol)
    training = _matrix(training, "training")
    _check_memory(16 * max(len(training), 32 * training.shape[1]), "the greedy's working arrays")
    subspace = _Subspace(lambda numbers: _unit_rows(training[numbers]), training.shape[1], tol, min(training.shape))
    subspace.add(np.arange(len(training)))
    return subspace.greedy(tol)


def _rows_times(make_rows: _Function, matrix: _Array, items: _Array) -> _Array:
    return make_rows(items) @ matrix


def _block_size(bins: int) -> int:
    """Rows held at a time: 2 MB stay in cache, and fewer than 32 rows would starve a matrix product."""
    return min(max(2**18 // bins, 32), 512)


def _in_blocks(work: _Function, bins: int, items: _Array) -> _Array:
    size = _block_size(bins)
    return np.concatenate([work(items[i : i + size]) for i in range(0, len(items), size)])


def _map_blocks(work: _Function, items: _Array, bins: int, pool: Any) -> _Array:
    """``work(items)``, a block at a time. The split never depends on the pool, so neither does the result."""
    share = max(1024, math.ceil(len(items) / 1024))  # Enough rows to be worth sending the basis along.
    task = functools.partial(_in_blocks, work, bins)
    shares = [items[i : i + share] for i in range(0, len(items), share)]
    return np.concatenate(list(_map(task, shares, pool)))


def _map(work: _Function, items: Sequence[Any], pool: Any) -> Iterator[Any]:
    for result in map(work, items) if pool is None else pool.map(work, items):
        yield result.result() if hasattr(result, "result") else result  # Dask gives futures.


# ---- A rule that is validated off its training set -------------------------------------------------------------------
# A basis that is exact on its training set can fail between the points, as the paper's does. A rule is tested on
# fresh points, and trained on the worst of them, until it passes. It has two interpolants: the *linear* one of h,
# for <s|h>, and the *quadratic* one of |h|^2, for <h|h> under any PSD.


class RuleWarning(UserWarning):
    """A rule is hardly worth having, holds waveforms that wrap round the segment, or is refused in part."""


class _Expanded(NamedTuple):
    """A part's arrays that have a column for each bin."""

    linear: Interpolant
    quadratic: Interpolant
    envelope: _Array  # The largest |h| among the unit-norm extremes.
    powers: _Array  # |h|^2 of each unit-norm extreme, at the quadratic nodes.
    check_waveforms: _Array  # The model at the check points.


_REMEMBERED_BYTES = 5e7  # A local rule whose matrices are smaller keeps them from one start-up to the next.


@dataclass(frozen=True, eq=False)
class Part:
    """The nodes that serve one box of parameters. A rule has one part, unless it was built with `local_nodes`.

    Attributes
    ----------
    band : The slice of the rule's frequencies that holds its waveforms.
    error, quadratic_error : The largest squared errors of unit-norm h and |h|^2, on the last validation set.
    """

    _model: _Model = field(repr=False)
    _grid: _Array = field(repr=False)  # All of the rule's frequencies.
    _box: _Array  # Two rows: each parameter's low, and its high.
    band: slice
    error: float
    quadratic_error: float
    _linear_indices: _Array = field(repr=False)
    _quadratic_indices: _Array = field(repr=False)
    _check_points: _Array = field(repr=False)  # Points with the largest and most varied errors, and a few at random.
    _extremes: _Array = field(repr=False)  # Corners and greedy points: the first to lose their SNR under a PSD.
    _leak: float = field(repr=False)  # The largest share of a waveform's energy that lies outside the band.
    # Many parts' matrices would fill the memory, so each is made again when needed, from its two greedy sets.
    _kept: _Expanded | None = field(repr=False, default=None)
    _greedy_points: tuple[_Array, ...] = field(repr=False, default=())

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each intrinsic parameter."""
        return _by_name(self._model.names, self._box.T)

    @property
    def f(self) -> _Array:
        """The frequencies of its band."""
        return self._grid[self.band].copy()

    @property
    def linear(self) -> Interpolant:
        """The interpolant of h, on the band."""
        return self._expand().linear

    @property
    def quadratic(self) -> Interpolant:
        """The interpolant of |h|^2, on the band."""
        return self._expand().quadratic

    @property
    def nodes(self) -> _Array:
        """The frequencies at which <s|h> needs the waveform, in the order in which Algorithm 2 chose them."""
        return self._grid[self.band][self._linear_indices]

    @property
    def quadratic_nodes(self) -> _Array:
        """The frequencies at which <h|h> needs the waveform."""
        return self._grid[self.band][self._quadratic_indices]

    @property
    def all_nodes(self) -> _Array:
        """`nodes`, followed by the quadratic nodes that are not among them."""
        return self._grid[self.band][self._all_indices]

    @functools.cached_property
    def _all_indices(self) -> _Array:
        return np.concatenate([self._linear_indices, np.setdiff1d(self._quadratic_indices, self._linear_indices)])

    def _expand(self) -> _Expanded:
        if self._kept:
            return self._kept
        linear_points, quadratic_points = self._greedy_points
        linear = _through_nodes(_training_rows(self._model, self.f, False, linear_points), self._linear_indices)
        power_rows = _training_rows(self._model, self.f, True, quadratic_points)
        quadratic = _through_nodes(power_rows, self._quadratic_indices)
        return _expand(self._model, self.f, linear, quadratic, self._extremes, self._check_points)

    @functools.cached_property
    def _remembered(self) -> _Expanded:
        """The same, made once for all the likelihoods of a rule that is small enough."""
        return self._expand()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_remembered"}

    @functools.cached_property
    def _closed_form_error(self) -> float:
        """The closed form's largest relative error as a norm in white noise on this band."""
        closed_norm = self._model.family and self._model.family.closed_norm
        if not closed_norm:
            return math.inf
        closed = np.array([closed_norm(point) for point in self._extremes])
        weights = _bin_weights(self._grid, 1.0)[self.band]
        f = self.f
        summed = _in_blocks(lambda points: _power(self._model.rows(f, points)) @ weights, f.size, self._extremes)
        return float(np.abs(closed / summed - 1).max())


def _expand(
    model: _Model, f: _Array, linear: Interpolant, quadratic: Interpolant, extremes: _Array, check_points: _Array
) -> _Expanded:
    envelope = np.zeros(f.size)

    def powers(points: _Array) -> _Array:
        power = _power(_training_rows(model, f, False, points))
        np.maximum(envelope, np.sqrt(power.max(axis=0)), out=envelope)
        return power[:, quadratic.indices]

    return _Expanded(linear, quadratic, envelope, _in_blocks(powers, f.size, extremes), model.rows(f, check_points))


class _Goal(NamedTuple):
    """What a rule is built for. `accuracy` and `snr` are set if the tolerances follow from them."""

    tol: float
    quadratic_tol: float
    accuracy: float | None = None
    snr: float | None = None


class Rule:
    """A model's reduced order quadrature, but for the data. Make one with `build_rule` or `load_rule`.

    `linear`, `quadratic` and the three kinds of node are those of its only part. A rule in several has none of its own.
    """

    def __init__(self, parts: Sequence[Part], goal: _Goal) -> None:
        self._parts = tuple(parts)
        self._goal = goal
        self._model = parts[0]._model
        self._grid = parts[0]._grid
        self._boxes = np.array([part._box for part in parts])
        self._box = np.array([self._boxes[:, 0].min(axis=0), self._boxes[:, 1].max(axis=0)])
        self._fingerprint = _Fingerprint.take(self._model, self._grid, self._probes())
        for interpolant in parts[0]._kept[:2] if parts[0]._kept else ():
            interpolant.indices.flags.writeable = interpolant.matrix.flags.writeable = False

    def _probes(self) -> _Array:
        """Points that stand for the whole range: of one part's greedy and check points, all; of many parts', 256."""
        points = np.vstack([points for part in self._parts for points in (part._extremes, part._check_points)])
        return points if len(self._parts) == 1 else _evenly(points, 256)

    def __repr__(self) -> str:
        return (
            f"Rule({self._model.label}, bounds={self.bounds}, tol={self.tol:g}, error={self.error:.2g}, "
            f"{len(self._parts)} part(s) of up to {max(part.nodes.size for part in self._parts)} nodes)"
        )

    @property
    def model(self) -> _Function:
        """The waveform function."""
        return self._model.function

    @property
    def f(self) -> _Array:
        """The frequencies."""
        return self._grid.copy()

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each intrinsic parameter, in the model's order. It is a copy, so editing it changes no rule."""
        return _by_name(self._model.names, self._box.T)

    @property
    def shape(self) -> tuple[int, ...]:
        """() if the model gives one waveform. For a sum it is (components,) or (channels, components)."""
        return self._model.shape

    @property
    def tol(self) -> float:
        """The bound on `error` that it was built for."""
        return self._goal.tol

    @property
    def error(self) -> float:
        """The largest squared interpolation error of a unit-norm h, on the last validation set."""
        return max(part.error for part in self._parts)

    @property
    def quadratic_error(self) -> float:
        """The same for |h|^2."""
        return max(part.quadratic_error for part in self._parts)

    @property
    def parts(self) -> tuple[Part, ...]:
        """The boxes into which the range is split, each with its own nodes."""
        return self._parts

    @property
    def linear(self) -> Interpolant:
        """The interpolant of h."""
        return _only(self._parts, "look in rule.parts").linear

    @property
    def quadratic(self) -> Interpolant:
        """The interpolant of |h|^2."""
        return _only(self._parts, "look in rule.parts").quadratic

    @property
    def nodes(self) -> _Array:
        """The frequencies at which <s|h> needs the waveform, in the order in which Algorithm 2 chose them."""
        return _only(self._parts, "look in rule.parts").nodes

    @property
    def quadratic_nodes(self) -> _Array:
        """The frequencies at which <h|h> needs the waveform."""
        return _only(self._parts, "look in rule.parts").quadratic_nodes

    @property
    def all_nodes(self) -> _Array:
        """`nodes`, followed by the quadratic nodes that are not among them."""
        return _only(self._parts, "look in rule.parts").all_nodes

    @functools.cached_property
    def _wrapping_points(self) -> _Array:
        return _wrapping_points(self._model, self._grid, np.vstack([_corners(self._box), self._fingerprint.points]))

    def save(self, path: _Path) -> None:
        """Write the rule to one .npz file, atomically."""
        _write_archive(path, "rule", _stored_rule(self))


def _only(parts: Sequence[Any], cure: str) -> Any:
    if len(parts) > 1:
        raise AttributeError(f"the rule is in {len(parts)} parts, and each has nodes and weights of its own; {cure}")
    return parts[0]


def _evenly(rows: _Array, most: int) -> _Array:
    """At most so many of the rows, at equal intervals."""
    return rows[:: math.ceil(len(rows) / most)]


def _by_name(names: Sequence[str], limits: _Array) -> dict[str, tuple[float, float]]:
    """Each name's row (low, high). A sum's box has one more row, which has no name."""
    return {name: (low, high) for name, (low, high) in zip(names, limits.tolist(), strict=False)}


def _ends(entry: Any) -> tuple[float, float]:
    """(low, high) of a range, of a prior's entry, or of a number that is held fixed."""
    if _is_distribution(entry):
        entry = _tabulated(entry)
    return (entry[0], entry[1]) if isinstance(entry, tuple | list) or np.ndim(entry) else (entry, entry)


def build_rule(
    model: _Function,
    f: ArrayLike,
    bounds: Mapping[str, Any],
    tol: float = 1e-12,
    seed: int = 0,
    pool: Any = None,
    *,
    basis: ArrayLike | None = None,
    training: int = 5000,
    validation: int = 10_000,
    max_nodes: int | None = None,
    accuracy: float | None = None,
    snr: float | None = None,
    local_nodes: int | None = None,
    max_parts: int = 10_000,
    checkpoint: _Path | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Rule:
    """Build a rule for a model, and enrich it until it passes on points that it has never seen.

    Parameters
    ----------
    model : ``model(f, p1, p2, ...)``, plain or ``@njit``: the waveform at the increasing frequencies it is handed.
        For `SumLikelihood` it returns (components, N), or (channels, components, N).
    f : The data's frequencies, evenly spaced.
    bounds : ``(low, high)`` for each intrinsic parameter, or a number to hold it fixed. The model's other parameters
        keep their defaults. The whole prior will do.
    tol : The bound on the squared interpolation error of unit-norm waveforms. |h|^2 is held to tol / 100.
    seed : Of the random points.
    pool : Anything with ``.map``, to spread the waveforms or the parts over. It does not change the rule.
    basis : Rows to use in place of the greedy basis for h. Their error is recorded, and not held to `tol`.
    training, validation : The number of points at first, and of fresh ones in each test. A test also has
        the corners, and a fifth as many points again on the edges. Parts share these, and each gets a tenth or more.
    max_nodes : The size at which to give up. By default that is 1,500, and a rule that will be both slow to build and
        too large to pay is refused at once.
    accuracy, snr : In place of `tol`: the error in log L that you can accept for a signal of this SNR.
    local_nodes : Split the range until no part needs more than so many nodes for <s|h>.
    max_parts : The number of parts at which to give up.
    checkpoint : A folder in which to keep each part as it is done. The same call then resumes a stopped build.
    progress : ``progress(done, total)`` is told of the parts that are done and their likely number. By default a
        build that takes long says so on standard error.
    """
    grid = _grid(f)
    goal = _goal(tol, accuracy, snr)
    _require(isinstance(bounds, Mapping), "bounds must map each parameter's name to (low, high)")
    _require(pool is None or hasattr(pool, "map"), "pool must have a .map method")
    _require(progress is None or callable(progress), "progress must be a function progress(done, total)")
    waveform = _model(model, _intrinsic_names(model, bounds))
    ranges = {name: _range_of_entry(bounds[name], f"bounds[{name!r}]") for name in waveform.names}
    waveform = waveform.as_it_answers(grid, ranges)
    box = waveform.box(ranges)
    job = _Job(
        model=waveform,
        f=grid,
        goal=goal,
        seed=seed,
        training=_count(training, "training"),
        validation=_count(validation, "validation"),
        max_nodes=_MAX_NODES if max_nodes is None else _count(max_nodes, "max_nodes"),
    )
    _check_memory(16 * 64 * max(grid.size, job.training, job.validation, 2 ** box.shape[1]), "even a 64-vector basis")
    with _Progress("build_rule", progress) as report:
        if local_nodes is None:
            _require(checkpoint is None, "checkpoint= keeps the parts of a local rule; give local_nodes= too")
            given = None if basis is None else empirical_interpolation(basis)
            _require(given is None or given.matrix.shape[1] == grid.size, "the basis must have a column for each f")
            if max_nodes is None and given is None and grid.size > _FEW_NODES:
                _refuse_unless_it_pays(job, box)
            parts = [_RuleBuilder(job, box, pool=pool, given=given, say=report.say).build()]
        else:
            _require(
                checkpoint is None or seed is not None, "a build can resume from checkpoint= only with a fixed seed"
            )
            _require(basis is None, "one basis cannot serve several parts; give basis= or local_nodes=, not both")
            splitter = _Splitter(job, box, _count(local_nodes, "local_nodes"), checkpoint)
            parts = splitter.build(_count(max_parts, "max_parts"), pool, report)
        report(len(parts), len(parts))
    rule = Rule(parts, goal)
    _warn_if_large(rule)
    _warn_of_wrapping(waveform, grid, rule._wrapping_points)
    return rule


_MAX_NODES = 1500
_FEW_NODES = 300  # A smaller rule is built in seconds, whether it pays or not.
_WAYS_OUT = (
    "If a parameter delays a part of the signal, return that part as a component and give SumLikelihood its delay. "
    "Otherwise split the range with local_nodes=, ask for no more than you need with accuracy= and snr=, taper any "
    "cut-off, or do without a rule and use FullLikelihood"
)


def _refuse_unless_it_pays(job: "_Job", box: _Array) -> None:
    """Count the dimensions that ever more waveforms span, until that stops growing with their number.

    With those for |h|^2, a rule has about three times as many nodes, and each costs more than a bin does.
    """
    most = np.clip(job.f.size // 16, _FEW_NODES, _MAX_NODES)
    bins = _sparse_bins(job.f.size, 2048)
    rng = np.random.default_rng(0)
    count = dimensions = 64
    while dimensions > 0.45 * count and count < 2048:
        count *= 2
        rows = _sparse_rows(job.model, job.f, bins, False, _draw(rng, box, count, on_edge=0.05))
        dimensions = int(np.sum(np.linalg.eigvalsh(rows @ rows.conj().T) > max(job.goal.tol, 1e-12)))
        size = f"it would need over {most} nodes, for {job.f.size} frequencies"
        _require(dimensions <= most, f"a rule will not pay: {size}. {_WAYS_OUT}. max_nodes= builds it anyway")


def _intrinsic_names(model: _Function, prior: Mapping[str, Any]) -> list[str]:
    """Those that are not a likelihood's to apply."""
    own = [parameter.name for parameter in _parameters(model)] if callable(model) else []
    of_sums = [name for name in prior if re.fullmatch(r"scale|delay_\d+", str(name)) and name not in own]
    return [name for name in prior if name not in (*_EXTRINSIC, *of_sums)]


def _range_of_entry(entry: Any, label: str) -> tuple[float, float]:
    """The checked range of a prior's entry. Its ends may be equal."""
    has_kind = isinstance(entry, tuple | list) and len(entry) == 3 and not isinstance(entry[2], int | float)
    return _range_or_number(_ends(entry) if has_kind or _is_distribution(entry) else entry, label)


def _goal(tol: float, accuracy: float | None, snr: float | None) -> _Goal:
    """The two tolerances, from `tol` or else from an error in log L at the SNR rho.

    A relative error e in h costs at most rho^2 e against the signal, and a few times rho e against the noise. One in
    |h|^2 costs rho^2 / 2 times a factor that grows with the PSD's range. The constants leave room for a detector's
    PSD, and are such that 1e-2 at SNR 100 gives the default tolerances.
    """
    if accuracy is None and snr is None:
        return _Goal(_tolerance(tol), tol / 100)
    if accuracy is None or snr is None:
        raise ValueError("accuracy and snr go together: the error in log L, and the SNR of the signal")
    _require(tol == 1e-12, "give either tol, or accuracy and snr")
    for name, value in (("accuracy", accuracy), ("snr", snr)):
        _require(_numbers(value, name).ndim == 0 and value > 0, f"{name} must be a positive number, not {value}")
    linear_tol = (accuracy / (snr * max(snr, 30))) ** 2
    quadratic_tol = (accuracy / (10 * snr**2)) ** 2
    return _Goal(min(linear_tol, 1e-3), min(quadratic_tol, 1e-5), float(accuracy), float(snr))


class _Job(NamedTuple):
    """The arguments of `build_rule` that every part shares."""

    model: _Model
    f: _Array
    goal: _Goal
    seed: Any
    training: int
    validation: int
    max_nodes: int


class _Progress:
    """Within its `with` block, a line on standard error every 15 s says how the work is going. Quick work shows none.

    Call it with the work that is done and its total. If the user gave a function for that, it is told instead.
    """

    INTERVAL = 15.0

    def __init__(self, label: str, callback: _Function | None = None) -> None:
        self.label = label
        self.callback = callback
        self.state = "under way"
        self.began = monotonic()
        self.finished = threading.Event()
        self.writer = threading.Thread(target=self._write_until_finished, daemon=True)

    def __enter__(self) -> "_Progress":
        self.writer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.finished.set()
        self.writer.join()

    def __call__(self, done: int, total: int) -> None:
        if self.callback:
            self.callback(done, total)
        self.say(f"{done / max(total, 1):.0%} done")

    def say(self, state: str, now: bool = False) -> None:
        self.state = state
        if now:
            self._write()

    def _write_until_finished(self) -> None:
        while not self.finished.wait(self.INTERVAL):
            self._write()

    def _write(self) -> None:
        if self.callback is None:
            print(f"{self.label}, after {monotonic() - self.began:.0f} s: {self.state}", file=sys.stderr, flush=True)


def _warn_if_large(rule: Rule) -> None:
    nodes = max(part.all_nodes.size for part in rule.parts)
    if nodes > rule._grid.size / 4:
        size = f"it needs the model at {nodes} of {rule._grid.size} frequencies"
        warnings.warn(f"the rule is hardly worth having: {size}. {_WAYS_OUT}", RuleWarning, stacklevel=3)


def _wrapping_points(model: _Model, f: _Array, points: _Array) -> _Array:
    """The points whose waveforms never fall silent in the segment, the worst first.

    Silent means that in some 32nd of the segment the power is under 0.3 % of its mean.
    """
    from_edge = np.minimum(np.arange(f.size) if f[0] else f.size, np.arange(f.size)[::-1]) + 1
    taper = np.sin(np.pi / 2 * np.minimum(from_edge / 16, 1)) ** 2  # The grid's hard edges would ring for ever.

    def least_power(some: _Array) -> _Array:
        h = taper * (_training_rows(model, f, False, some) if f[0] else _unit_rows(model.rows(f, some)))
        size = 32 * scipy.fft.next_fast_len(math.ceil(f.size / 16))
        # The complex envelope has long tails if the waveform reaches 0 Hz, and the real series has none.
        power = _power(scipy.fft.ifft(h, size) if f[0] else scipy.fft.irfft(h, size))
        stretches = power.reshape(len(some), 32, -1).sum(axis=2)
        return stretches.min(axis=1) / np.maximum(stretches.mean(axis=1), 1e-300)

    points = np.vstack([points[:64], _evenly(points, 32)])
    least = _in_blocks(least_power, f.size, points)
    return points[np.argsort(-least)[: np.sum(least > 0.003)]]


def _warn_of_wrapping(model: _Model, f: _Array, wrapping_points: _Array, stacklevel: int = 3) -> None:
    if len(wrapping_points):
        message = (
            f"the waveform at {_describe(model.names, wrapping_points[0])} lasts longer than the {_duration(f):g} s "
            "segment or all but fills it, so it wraps round, unlike a real signal; use a longer segment, or narrow "
            "the range"
        )
        warnings.warn(message, RuleWarning, stacklevel=stacklevel)


class _Training:
    """One of a part's two interpolants, while it is built: that of h, or if `squared` that of |h|^2.

    With `bins`, the subspace, the basis and the choice of nodes see those alone. Errors are always measured on all.
    """

    basis: _Array
    greedy_points: _Array
    interpolant: Interpolant
    error: float  # The largest on the last validation set...
    worst_points: _Array  # ...and the points of that set with the largest errors, the worst first.

    def __init__(self, make_rows: _Function, subspace: _Subspace, goal: float, bins: _Array | None) -> None:
        self.make_rows = make_rows
        self.subspace = subspace
        self.goal = goal
        self.bins = bins
        self.greedy_tol = goal / _GREEDY_MARGIN

    def train(self, points: _Array) -> None:
        """Stage 1, on these points and all earlier ones."""
        self.subspace.add(points)
        found = self.subspace.greedy(self.greedy_tol)
        self.basis = found.basis
        self.greedy_points = np.concatenate(self.subspace.items)[found.indices]

    def interpolate(self, reuse: Sequence[int] | _Array = ()) -> None:
        """Stage 2, with a preference for the bins `reuse` as nodes."""
        if self.bins is None:
            self.interpolant = _interpolant(self.basis, reuse)
        else:
            nodes = self.bins[_interpolant(self.basis, np.searchsorted(self.bins, reuse)).indices]
            self.interpolant = _through_nodes(self.make_rows(self.greedy_points), nodes)

    def residuals(self, points: _Array) -> _Array:
        return self.interpolant._residuals(self.make_rows(points))

    def sketch(self, directions: _Array) -> _Array:
        """A matrix that takes h to the components of its residual along these directions."""
        matrix = directions.astype(self.interpolant.matrix.dtype)
        matrix[self.interpolant.indices] -= self.interpolant.matrix @ directions
        return matrix

    def measure(self, points: _Array, estimates: _Array) -> None:
        """Find the exact errors of the worst points, and of all whose estimates are not well inside the goal."""
        count = np.clip(np.sum(estimates > self.goal / 8), _WORST_POINTS, 1000)
        self.worst_points = points[np.argsort(-estimates)[:count]]
        bins = self.interpolant.matrix.shape[1]
        self.error = float(_in_blocks(lambda some: _squared_norms(self.residuals(some)), bins, self.worst_points).max())


_GREEDY_MARGIN = 40  # Interpolation is less accurate than projection, and new points than old ones.
_LOCAL_MARGIN = 4  # A small part's error lies where its signals do, and so costs more in log L.
_WORST_POINTS = 96  # At least so many validation points are measured in full.
_CHECK_POINTS = 12  # Of those, so many are kept for each interpolant, to stand for its errors.


class _TooManyNodes(Exception):
    """A part needs more than `local_nodes`, and must be split."""


class _TooFewBins(Exception):
    """A part that was trained on a sample of its bins fails on all of them."""


class _RuleBuilder:
    """Builds one part: train, interpolate, validate, and enrich until it passes. It may train on some `bins` alone."""

    def __init__(
        self,
        job: _Job,
        box: _Array,
        band: slice = slice(None),
        *,
        pool: Any = None,
        given: Interpolant | None = None,
        local_nodes: float = math.inf,
        bins: _Array | None = None,
        say: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.job = job
        self.model = job.model
        self.box = box
        self.band = slice(*band.indices(job.f.size)[:2])
        self.f = job.f[band]
        self.pool = pool
        self.given = given
        self.local_nodes = local_nodes
        self.bins = bins
        self.say = say
        self.rng = np.random.default_rng(job.seed)
        self.corners = _corners(box)

    def build(self) -> Part:
        points = np.vstack([self.corners, _draw(self.rng, self.box, self.job.training, on_edge=0.2)])
        _check_model(self.model, self.f, self.rng, np.vstack([self.corners[0], points[-8:]]))
        self.linear = self._training(squared=False, goal=math.inf if self.given else self.job.goal.tol)
        self.quadratic = self._training(squared=True, goal=self.job.goal.quadratic_tol)
        if math.isfinite(self.local_nodes):
            self.linear.goal /= _LOCAL_MARGIN
        self.trained = [self.quadratic] if self.given else [self.linear, self.quadratic]
        for each in self.trained:
            self._train(each, points)
        best = self._enrich_until_it_passes()
        for more in (4, 16):  # A near miss may be for want of training points.
            if 1 < best < 1000 and all(len(each.basis) < each.subspace.limit for each in self.trained):
                points = _draw(self.rng, self.box, more * self.job.training, on_edge=0.2)
                for each in self.trained:
                    self._train(each, points)
                best = min(best, self._enrich_until_it_passes())
        if best > 1:
            raise self._out_of_reach(best) if self.bins is None else _TooFewBins
        return self._finish()

    def _training(self, squared: bool, goal: float) -> _Training:
        # A subspace must not fit the model's rounding errors, which are large in single precision.
        h = np.asarray(self.model.call(self.f.copy(), self.corners[0]))
        rounding = 4 * np.finfo(np.result_type(h, np.float32)).eps ** 2
        make_rows = functools.partial(_training_rows, self.model, self.f, squared)
        seen, size = make_rows, self.f.size
        if self.bins is not None:
            seen, size = functools.partial(_sparse_rows, self.model, self.f, self.bins, squared), self.bins.size
        limit = min(self.job.max_nodes, size)
        subspace = _Subspace(seen, size, max(goal, rounding / _SLACK), limit, self.pool, self.say)
        return _Training(make_rows, subspace, goal, self.bins)

    def _train(self, training: _Training, points: _Array) -> None:
        training.train(points)
        if training is self.linear and len(training.basis) > self.local_nodes:
            raise _TooManyNodes

    def _enrich_until_it_passes(self) -> float:
        """Return the least ratio of error to goal: 1 or less, unless three rounds in a row have hardly lowered it."""
        ratios: list[float] = []
        while True:
            if self.given:
                self.linear.interpolant = self.given
            else:
                self.linear.interpolate()
            self.quadratic.interpolate(reuse=self.linear.interpolant.indices)
            self._validate()
            ratios.append(max(each.error / each.goal for each in self.trained))
            stalled = len(ratios) >= 4 and min(ratios[-3:]) >= 0.7 * min(ratios[:-3])
            if ratios[-1] <= 1 or stalled:
                return min(ratios)
            self.say(f"{self._sizes()} leave {ratios[-1]:.2g} times the tolerance, so it trains on the worst points")
            for each in self.trained:
                if each.error > each.goal / 2:
                    each.greedy_tol /= 3
                    self._train(each, each.worst_points)

    def _validate(self) -> None:
        """Screen fresh points along 16 random directions, and measure the worst in full."""
        inside = _draw(self.rng, self.box, self.job.validation, on_edge=0)
        edges = _draw(self.rng, self.box, self.job.validation // 5, on_edge=0.5)
        points = np.vstack([self.corners, inside, edges])
        directions = np.random.default_rng(0).standard_normal((self.f.size, 16)) / 4
        sketches = self.linear.sketch(directions), self.quadratic.sketch(directions)
        screen = functools.partial(_sketched_errors, self.linear.make_rows, *sketches)
        linear_errors, quadratic_errors = _map_blocks(screen, points, self.f.size, self.pool).T
        self.linear.measure(points, linear_errors)
        self.quadratic.measure(points, quadratic_errors)

    def _sizes(self) -> str:
        return f"{self.linear.interpolant.indices.size} nodes for h and {len(self.quadratic.basis)} for |h|^2"

    def _out_of_reach(self, ratio: float) -> ValueError:
        tol = self.job.goal.tol
        where = f" in the part {_describe_box(self.model.names, self.box)}" if self.local_nodes < math.inf else ""
        return ValueError(
            f"tol={tol:g} cannot be reached: the best was {ratio * tol:.2g}{where}, with {self._sizes()}, "
            f"of at most {self.linear.subspace.limit}; raise tol or max_nodes, narrow the bounds, or see that the "
            "model is smooth and in double precision"
        )

    def _finish(self) -> Part:
        linear, quadratic = self.linear.interpolant, self.quadratic.interpolant
        check_points = self._check_points()
        extremes = np.unique(np.vstack([self.corners, *(each.greedy_points for each in self.trained)]), axis=0)
        nonzero = _in_blocks(lambda points: self.model.rows(self.f, points).any(axis=1), self.f.size, extremes)
        extremes = extremes[nonzero]
        is_local = math.isfinite(self.local_nodes)
        part = Part(
            _model=self.model,
            _grid=self.job.f,
            _box=self.box,
            band=self.band,
            error=self.linear.error,
            quadratic_error=self.quadratic.error,
            _linear_indices=linear.indices,
            _quadratic_indices=quadratic.indices,
            _check_points=check_points,
            _extremes=extremes,
            _leak=0.0,
            _kept=None if is_local else _expand(self.model, self.f, linear, quadratic, extremes, check_points),
            _greedy_points=tuple(each.greedy_points for each in self.trained),
        )
        _check_pointwise(self.model, self.f, check_points, np.sort(part._all_indices), np.sort(linear.indices))
        return part

    def _check_points(self) -> _Array:
        """Of each interpolant's worst points, those whose residuals are least alike; and four at random."""
        kept = []
        for each in (self.linear, self.quadratic):
            candidates = each.worst_points[:_WORST_POINTS]
            residuals = self._residuals(each, candidates)
            kept.append(candidates[_greedy(residuals, residuals[:0], _ROUNDING, _CHECK_POINTS).indices])
        return np.vstack([*kept, _draw(self.rng, self.box, 4, on_edge=0)])

    def _residuals(self, training: _Training, points: _Array) -> _Array:
        """Those of unit-norm waveforms, on the bins that the training sees."""

        def of(some: _Array) -> _Array:
            h = self.linear.make_rows(some)
            residuals = training.interpolant._residuals(h if training is self.linear else _power(h))
            return residuals if self.bins is None else residuals[:, self.bins] * np.sqrt(np.gradient(self.bins))

        return np.ascontiguousarray(of(points) if self.bins is None else _in_blocks(of, self.f.size, points))


def _corners(box: _Array) -> _Array:
    return np.array(list(itertools.product(*(dict.fromkeys(ends) for ends in box.T.tolist()))))


def _draw(rng: np.random.Generator, box: _Array, count: int, on_edge: float) -> _Array:
    """Random points, half of them uniform in the logarithm where there is one.

    Each coordinate is moved to the nearer edge of the box with the probability `on_edge`.
    """
    low, high = box
    u = rng.random((count, low.size))
    u = np.where(rng.random(u.shape) < on_edge, u.round(), u)
    points = low + u * (high - low)
    positive = low > 0
    points[::2, positive] = low[positive] * (high[positive] / low[positive]) ** u[::2, positive]
    return points.clip(low, high)


def _power(h: _Array) -> _Array:
    return h.real**2 + h.imag**2 if h.dtype.kind == "c" else h**2


def _training_rows(model: _Model, f: _Array, squared: bool, points: _Array) -> _Array:
    """h or |h|^2 at each point, scaled to unit norm."""
    h = _real_if_possible(model.rows(f, points), model.unit)
    return _unit_rows(_power(_unit_rows(h)) if squared else h)


def _sparse_bins(size: int, count: int) -> _Array:
    """So many evenly spaced bins, and as many again that crowd at the low end, where a chirp changes fastest."""
    spread = [np.linspace(1, size, count), np.geomspace(size / 64 + 1, size * 65 / 64, count) - size / 64]
    return np.unique(np.concatenate(spread).round().astype(int).clip(1, size) - 1)


def _sparse_rows(model: _Model, f: _Array, bins: _Array, squared: bool, points: _Array) -> _Array:
    """`_training_rows` at some bins, each weighted to stand for those around it."""
    return _unit_rows(_training_rows(model, f[bins], squared, points) * np.sqrt(np.gradient(bins)))


def _real_if_possible(h: _Array, unit: complex | None) -> _Array:
    """Rows that are all real or all imaginary, as real rows. A constant factor of i changes no span."""
    if unit:
        return h.real if unit == 1 else h.imag
    if h[0].real.any() and h[0].imag.any():
        return h
    if not h.imag.any():
        return h.real
    if not h.real.any():
        return h.imag
    return h


def _sketched_errors(make_rows: _Function, linear: _Array, quadratic: _Array, points: _Array) -> _Array:
    """Estimates of the two interpolants' squared errors, in two columns."""
    h = make_rows(points)
    return np.column_stack([_squared_norms(h @ linear), _squared_norms(_unit_rows(_power(h)) @ quadratic)])


def _check_model(model: _Model, f: _Array, rng: np.random.Generator, points: _Array) -> None:
    """Before any work, try the model at scattered frequencies."""
    scattered = np.unique(rng.integers(f.size, size=min(f.size, 200)))
    if model.family:
        model.family.verify(f[scattered[::8]], points[-1], real=bool(model.unit))
    _check_pointwise(model, f, points, scattered, scattered[1::2] if scattered.size > 1 else scattered)


def _check_pointwise(model: _Model, f: _Array, points: _Array, *subsets: _Array) -> None:
    """A quadrature hands the model the nodes alone, and must get what the whole grid would give there."""
    for point in points:
        whole = model(f, point)
        peaks = np.abs(whole).max(axis=-1, keepdims=True) + sys.float_info.min
        for subset in subsets:
            _require(
                _agree(model(f[subset], point) / peaks, whole[..., subset] / peaks, 1.0),
                f"the value of the model {model.label} at a frequency depends on which other frequencies it "
                f"is handed (at {_describe(model.names, point)}); it must not use their spacing, number or sum",
            )


_CHANGED = "the model has changed since the rule was built, so build it again"


class _Fingerprint(NamedTuple):
    """A digest of a model's waveforms. The model may be edited later, or read a global that is set anew."""

    points: _Array
    values: _Array  # For each point, the waveform's norm and its components along two fixed, irregular directions.

    @classmethod
    def take(cls, model: _Model, f: _Array, points: _Array) -> "_Fingerprint":
        squares = np.arange(1, f.size + 1) ** 2
        directions = np.exp(2j * np.pi / 1_000_003 * (np.outer(squares % 1_000_003, [271_829, 314_159]) % 1_000_003))

        def digest(some: _Array) -> _Array:
            h = model.rows(f, some)
            return np.column_stack([np.sqrt(_squared_norms(h)), h @ directions])

        return cls(points, _in_blocks(digest, f.size, points))

    def compare(self, model: _Model, other: "_Fingerprint") -> None:
        _require(self.values.shape == other.values.shape, _CHANGED)
        for point, before, now in zip(self.points, self.values, other.values, strict=True):
            if not _agree(before, now, abs(before[0])):
                raise ValueError(f"{_CHANGED}: it differs at {_describe(model.names, point)}")

    def check(self, model: _Model, f: _Array) -> None:
        if not model.family:  # A built-in model cannot change while Python runs.
            self.compare(model, self.take(model, f, self.points))


def _agree(a: _Array, b: _Array, scale: float) -> bool:
    """Equal but for rounding, which in a phase of 1e6 radians comes to 1e-9."""
    return bool(np.abs(a - b).max() <= 1e-8 * scale)


# ---- Local rules -----------------------------------------------------------------------------------------------------
# One basis over a wide range is large, though any one waveform needs few vectors. So the range is halved, and halved
# again, until each part needs few nodes. A part is built and validated as a whole rule is, on the band of frequencies
# that holds its waveforms.

_BAND_TAIL = 1e-26  # The share of its energy that a trial waveform may have beyond each end of a part's band...
_MAX_LEAK = 1e-22  # ...and the share that a fresh one may have outside it. Start-up adds this to the error.
_LONG_BAND = 2**13  # A part with more bins trains on a sample of them.


class _Cell(NamedTuple):
    """A box on the way to being a part. Its `path` has a 0 or a 1 for each halving: the lower half, or the upper."""

    path: str
    box: _Array
    band: slice  # Frequencies that are known to hold its waveforms.


class _Cut(NamedTuple):
    """The decision to halve a cell."""

    axis: int
    value: float
    band: slice

    def halves(self, cell: _Cell) -> list[_Cell]:
        lower, upper = cell.box.copy(), cell.box.copy()
        lower[1, self.axis] = upper[0, self.axis] = self.value
        return [_Cell(cell.path + "0", lower, self.band), _Cell(cell.path + "1", upper, self.band)]


class _Splitter:
    """Builds the parts of a local rule. Each cell has its own random numbers, so their order does not matter."""

    def __init__(self, job: _Job, box: _Array, local_nodes: int, checkpoint: _Path | None) -> None:
        self.job = job
        self.root = _Cell("", box, slice(0, job.f.size))
        self.local_nodes = local_nodes
        rng = np.random.default_rng(job.seed)
        self.seed = int(rng.integers(2**63))
        self.probes = np.vstack([_corners(box), _draw(rng, box, 64, on_edge=0.2)])
        _check_model(job.model, job.f, rng, self.probes[-8:])
        self.folder = None if checkpoint is None else _Checkpoint(checkpoint, self)

    def build(self, max_parts: int, pool: Any, report: _Progress) -> list[Part]:
        likely = self._likely_parts(max_parts)
        will_be_long = likely * self.job.f.size > 2**19
        report.say(f"the rule is likely to have about {likely} parts", now=will_be_long)
        report(0, likely)
        parts: dict[str, Part] = {}
        cells = [self.root]
        while cells:
            self._require_few_enough(len(parts) + len(cells), max_parts)
            halves = []
            for cell, outcome in zip(cells, _map(self.settle, cells, pool), strict=True):
                if isinstance(outcome, _Cut):
                    halves += outcome.halves(cell)
                else:
                    vars(outcome).update(_model=self.job.model, _grid=self.job.f)  # A worker sends copies back.
                    parts[cell.path] = outcome
                report(len(parts), max(likely, len(parts) + len(halves) + 1))
            cells = halves
        return [parts[path] for path in sorted(parts)]

    def _likely_parts(self, max_parts: int) -> int:
        """Follow four paths down to a cell that looks small enough. One that takes k halvings stands for 2^k parts."""
        rng = np.random.default_rng(self.seed)
        counts = []
        for first_turns in itertools.product((0, 1), repeat=2):
            cell = self.root
            while not (trial := _Trial(self.job, cell, self.local_nodes, rng)).fits():
                self._require_few_enough(2 ** len(cell.path) // 8, max_parts)
                turn = first_turns[len(cell.path)] if len(cell.path) < 2 else rng.integers(2)
                cell = trial.best_cut().halves(cell)[turn]
            counts.append(2 ** len(cell.path))
        likely = round(np.mean(counts))
        self._require_few_enough(likely // 2, max_parts)
        return likely

    def _require_few_enough(self, count: int, max_parts: int) -> None:
        _require(
            count <= max_parts,
            f"splitting helps too little: parts of {self.local_nodes} nodes would number more than {max_parts}; "
            "raise local_nodes, tol or max_parts, narrow the bounds, or see that the model is smooth",
        )

    def settle(self, cell: _Cell) -> Part | _Cut:
        """Build the cell as one part if it is small enough, and otherwise choose where to cut it."""
        outcome = self.folder.load(cell) if self.folder else None
        if outcome is None:
            rng = np.random.default_rng([self.seed, int("1" + cell.path, 2)])
            trial = _Trial(self.job, cell, self.local_nodes, rng)
            outcome = (trial.fits() and self._build_part(cell, rng)) or trial.best_cut()
            if self.folder:
                self.folder.save(cell, outcome)
        return outcome

    def _build_part(self, cell: _Cell, rng: np.random.Generator) -> Part | None:
        """Build on the band of some waveforms, and widen it until it holds fresh ones too."""
        share = 0.5 ** len(cell.path)
        job = self.job._replace(
            seed=rng,
            training=math.ceil(self.job.training * max(share, 0.1)),
            validation=math.ceil(self.job.validation * max(share, 0.1)),
        )
        points = np.vstack([_corners(cell.box), _draw(rng, cell.box, 32, on_edge=0.5)])
        band = _band(job.model, job.f, points) if cell.path else cell.band
        while True:
            try:
                part = self._build_on_band(job, cell.box, band)
            except _TooManyNodes:
                return None
            if part.f.size == job.f.size:
                return part
            fresh = np.vstack([part._extremes, _draw(rng, cell.box, math.ceil(self.job.validation * share), 0.1)])
            leaks = _in_blocks(functools.partial(_energy_outside, job.model, job.f, band), job.f.size, fresh)
            if leaks.max() <= _MAX_LEAK:
                vars(part).update(_leak=float(max(leaks.max(), _BAND_TAIL)))
                return part
            points = np.vstack([points, fresh[np.argsort(-leaks)[:32]]])
            band = _band(job.model, job.f, points)

    def _build_on_band(self, job: _Job, box: _Array, band: slice) -> Part:
        """On a long band, first try to train on few bins. That is cheap enough for all of the training points."""
        size = band.stop - band.start
        if size > _LONG_BAND:
            with contextlib.suppress(_TooFewBins):
                generous, bins = job._replace(training=self.job.training), _sparse_bins(size, _LONG_BAND // 8)
                return _RuleBuilder(generous, box, band, local_nodes=self.local_nodes, bins=bins).build()
        return _RuleBuilder(job, box, band, local_nodes=self.local_nodes).build()


def _band(model: _Model, f: _Array, points: _Array) -> slice:
    """The bins that hold all but _BAND_TAIL of these waveforms' energy at each end, and 2 % more."""
    largest = _in_blocks(lambda some: _power(_training_rows(model, f, False, some)).max(axis=0)[None], f.size, points)
    power = largest.max(axis=0)
    _require(power.any(), f"every waveform near {_describe(model.names, points[0])} is zero; narrow the bounds")
    first = int(np.sum(np.cumsum(power) <= _BAND_TAIL))
    stop = f.size - int(np.sum(np.cumsum(power[::-1]) <= _BAND_TAIL))
    margin = 2 + (stop - first) // 50
    return slice(max(first - margin, 0), min(stop + margin, f.size))


def _energy_outside(model: _Model, f: _Array, band: slice, points: _Array) -> _Array:
    h = _training_rows(model, f, False, points)
    return _squared_norms(h[:, : band.start]) + _squared_norms(h[:, band.stop :])


class _Trial:
    """A quick look at a cell, from a few waveforms at a few thousand frequencies."""

    def __init__(self, job: _Job, cell: _Cell, local_nodes: int, rng: np.random.Generator) -> None:
        self.job = job
        self.cell = cell
        self.local_nodes = local_nodes
        self.seed = rng.integers(2**63)
        self.bins = cell.band.start + _sparse_bins(cell.band.stop - cell.band.start, 768)
        self.rows = self._rows(cell.box)

    def _points(self, box: _Array) -> _Array:
        """Every box gets the same random numbers, so that their sizes compare well."""
        count = min(2 * self.local_nodes + 32, 1024)
        return np.vstack([_corners(box), _draw(np.random.default_rng(self.seed), box, count, on_edge=0.3)])

    def _rows(self, box: _Array) -> _Array:
        return _sparse_rows(self.job.model, self.job.f, self.bins, False, self._points(box))

    def fits(self) -> bool:
        """Whether Algorithm 1 ends within `local_nodes` on the trial waveforms."""
        tol = self.job.goal.tol / _GREEDY_MARGIN
        coordinates = np.ascontiguousarray(np.transpose(np.linalg.qr(self.rows.T, mode="r")))
        return len(_greedy(coordinates, coordinates[:0], tol, self.local_nodes + 1).basis) <= self.local_nodes

    def best_cut(self) -> _Cut:
        """The halving that leaves the smallest halves."""
        if not self.cell.path:
            _refuse_moving_jump(self.job, self._points(self.cell.box), self.local_nodes)
        held = self.bins[np.flatnonzero(_power(self.rows).max(axis=0) > _BAND_TAIL)]
        margin = np.diff(self.bins).max() + (held[-1] - held[0]) // 10
        band = slice(int(max(held[0] - margin, 0)), int(min(held[-1] + margin + 1, self.job.f.size)))
        ranges = self.cell.box.T[: len(self.job.model.names)]
        cuts = [_Cut(axis, _middle(*ends), band) for axis, ends in enumerate(ranges) if ends[0] < ends[1]]
        _require(cuts, "local_nodes is too small for even one waveform")
        return min(cuts, key=lambda cut: sum(self._size(half.box) for half in cut.halves(self.cell)))

    def _size(self, box: _Array) -> float:
        """ln det(G + tol) for the trial waveforms' overlaps G, which grows with the basis that they need.

        Unlike the size of that basis, it still tells two boxes apart when every waveform needs a vector of its own.
        """
        rows = self._rows(box)
        tol = max(self.job.goal.tol, 1e-12)  # The overlaps are no more exact than that.
        return round(np.linalg.slogdet(rows @ rows.conj().T + tol * np.eye(len(rows)))[1], 1)


def _middle(low: float, high: float) -> float:
    """The midpoint, in the logarithm where there is one, rounded to a number that prints in few digits."""
    middle = math.sqrt(low) * math.sqrt(high) if low > 0 else (low + high) / 2
    room = min(middle - low, high - middle)
    _require(room > 0, f"splitting does not help near {middle:g}; raise local_nodes, or see that the model is smooth")
    return float(round(middle, 2 - math.floor(math.log10(room))))


def _refuse_moving_jump(job: _Job, points: _Array, local_nodes: int) -> None:
    """Each bin that a jump in |h| passes over needs a node of its own, in whichever part it falls."""

    def has_jump(some: _Array) -> Any:
        steps = np.abs(np.diff(np.abs(_training_rows(job.model, job.f, False, some)), axis=1))
        step, before, after = steps[:, 1:-1], steps[:, :-2], steps[:, 2:]
        return ((step > 30 * np.maximum(before, after)) & (step**2 > job.goal.tol)).any(axis=0, keepdims=True)

    jumps = job.f[1:-2][_in_blocks(has_jump, job.f.size, points).any(axis=0)]
    if jumps.size > min(local_nodes, len(points) // 2) and np.ptp(jumps) * _duration(job.f) > 4 * local_nodes:
        raise ValueError(
            f"splitting the range does not help: the model {job.model.label} has a jump, such as a cut-off, that moves "
            f"with its parameters from {jumps[0]:g} to {jumps[-1]:g} Hz, and every bin that it crosses needs a node. "
            "Taper it, end f below it, or build one part, with accuracy= and snr= in place of local_nodes="
        )


# ---- The weights at any arrival time ---------------------------------------------------------------------------------
# With tc in the basis, a rule needs several times as many nodes. So the shift goes into the weights, which are then
# interpolated in tc, as the paper's Sec. V C suggests. Each omega_k(tc) is a sum of sinusoids, so the error of a
# B-spline through it is aliasing, which can be bounded.

_TAPS = 8  # Of the B-spline. Four would need a table eight times as long.


class _Times(NamedTuple):
    """Evenly spaced times, ticks x duration / per_segment, for consecutive whole numbers `ticks`."""

    ticks: _Array
    per_segment: int
    duration: float

    @property
    def spacing(self) -> float:
        return self.duration / self.per_segment


def _weight_spline(
    interpolant: Interpolant, f: _Array, weighted_data: _Array, tc_range: tuple[float, float], per_segment: int
) -> tuple[_Array, _Times]:
    """The B-spline coefficients of the weights, with a row for each of `per_segment` times in a segment's length.

        omega_k(tc) = sum_n weighted_data_n B_k(f_n) exp(-2 pi i f_n tc),    weighted_data = 4 df s* / S.

    These are `roq_weights` of the data moved back by tc. For many times at once, the sum is a Fourier transform.
    """
    duration = _duration(f)
    spacing = duration / per_segment
    low, high = tc_range
    _check_memory(16 * interpolant.indices.size * (high - low) / spacing, "the weights over tc_range")
    ticks = np.arange(math.floor(low / spacing) - _TAPS // 2, math.ceil(high / spacing) + _TAPS // 2 + 1)
    times = _Times(ticks, per_segment, duration)
    # Dividing by the spline's transfer function turns samples of the weights into its coefficients.
    cycles = f[: np.searchsorted(f, 0.5 / spacing) + 1] * spacing  # Bins beyond half a cycle per tick are left out.
    filtered = weighted_data[: cycles.size] / np.sinc(cycles.clip(-0.5, 0.5)) ** _TAPS * (np.abs(cycles) <= 0.5)
    sum_over_bins = _fourier_sum(f, filtered, times)
    coefficients = np.empty((ticks.size, interpolant.indices.size), complex)
    for k in range(0, interpolant.indices.size, 8):  # Eight transforms at a time stay in cache.
        coefficients[:, k : k + 8] = sum_over_bins(interpolant.matrix[k : k + 8]).T
    return coefficients, times


def _fourier_sum(f: _Array, factors: _Array, times: _Times) -> _Function:
    """The function rows -> sum_n rows[..., n] factors[n] exp(-2 pi i f_n t), at each of the times t.

    Bluestein's identity 2 n t = n^2 + t^2 - (t - n)^2 makes the sum a convolution, so the FFTs need not span times
    that nobody asks for.
    """
    ticks, per_segment, bins = times.ticks, times.per_segment, factors.size

    def chirp(k: _Array) -> _Array:
        return np.exp(-1j * np.pi / per_segment * (k * k % (2 * per_segment)))

    size = scipy.fft.next_fast_len(bins + ticks.size - 1)
    kernel = scipy.fft.fft(chirp(np.arange(ticks[0] - bins + 1, ticks[-1] + 1)).conj(), size)
    before = factors * chirp(np.arange(bins))
    after = chirp(ticks) * np.exp(-2j * np.pi * f[0] * times.duration / per_segment * ticks)

    def sum_over_bins(rows: _Array) -> _Array:
        spectrum = scipy.fft.fft(rows[..., :bins] * before, size)
        spectrum *= kernel
        return scipy.fft.ifft(spectrum, overwrite_x=True)[..., bins - 1 : bins - 1 + ticks.size] * after

    return sum_over_bins


def _ticks_per_segment(cycles: _Array, bin_bound: _Array, budget: float) -> int:
    """The fewest for which the spline's aliasing is within the budget.

    A bin of x cycles per tick adds at most `bin_bound` to <s|h>, of which the share 2 (x / (1 - x))^TAPS is
    aliased. Beyond x = 1/2 all of it is lost.
    """

    def fine_enough(per_segment: int) -> bool:
        x = np.minimum(cycles / per_segment, 0.5)
        return bool(np.sum(bin_bound * np.minimum(2 * (x / (1 - x)) ** _TAPS, 1)) <= budget)

    choices = [factor << shift for shift in range(1, 26) for factor in (8, 9, 10, 12, 14)]
    return choices[min(bisect.bisect(choices, False, key=fine_enough), len(choices) - 1)]


def _spline_piece(tap: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """One polynomial piece of the B-spline about its midpoint: its even and its odd coefficients, the highest first.

    The spline is sum_n (-1)^n C(TAPS, n) (x - n)^(TAPS - 1) / (TAPS - 1)!, over the whole numbers n below x.
    """
    degree = _TAPS - 1
    terms = [(-1) ** n * math.comb(_TAPS, n) / math.factorial(degree) for n in range(tap + 1)]
    coefficients = [
        math.comb(degree, power) * sum(term * (tap + 0.5 - n) ** (degree - power) for n, term in enumerate(terms))
        for power in range(_TAPS)
    ]
    return tuple(coefficients[-2::-2]), tuple(coefficients[::-2])


_SPLINE = tuple(_spline_piece(tap) for tap in range(_TAPS // 2))


@_inlined()
def _mirrored_taps(piece: tuple[tuple[float, ...], tuple[float, ...]], offset: float) -> tuple[float, float]:
    even_coefficients, odd_coefficients = piece
    even = _horner(even_coefficients, offset * offset)
    odd = offset * _horner(odd_coefficients, offset * offset)
    return even - odd, even + odd


@_inlined()
def _spline_at(coefficients: _Array, first: float, spacing: float, tc: float) -> tuple[int, tuple[float, ...]]:
    """The first of the eight rows that make up the spline at tc, or -1 off the table; and the factor of each."""
    position = (tc - first) * (1 / spacing) - (_TAPS // 2 - 1)
    row = int(position) if 0 <= position < coefficients.shape[0] - (_TAPS - 1) else -1
    offset = position - row - 0.5  # From the middle of the eight, about which the spline is symmetric.
    b0, b7 = _mirrored_taps(_SPLINE[0], offset)
    b1, b6 = _mirrored_taps(_SPLINE[1], offset)
    b2, b5 = _mirrored_taps(_SPLINE[2], offset)
    b3, b4 = _mirrored_taps(_SPLINE[3], offset)
    return row, (b0, b1, b2, b3, b4, b5, b6, b7)


@_inlined(sums=True)
def _spline_value(rows: _Array, taps: tuple[float, ...], k: int) -> Any:
    """The spline in column k, from the first eight rows."""
    earlier = taps[0] * rows[0, k] + taps[1] * rows[1, k] + taps[2] * rows[2, k] + taps[3] * rows[3, k]
    return earlier + taps[4] * rows[4, k] + taps[5] * rows[5, k] + taps[6] * rows[6, k] + taps[7] * rows[7, k]


@_inlined(sums=True)
def _spline_quadrature(coefficients: _Array, first: float, spacing: float, tc: float, h: _Array, count: int) -> Any:
    """`_quadrature` over `count` nodes, with weights from their spline in tc. It is NaN if tc lies off the table.

    The spline's coefficients have a row for each of the times first + n spacing. Each weight is used as it is made,
    since storing them for `_quadrature` would slow every step. A test holds the two equal.
    """
    total = 0 * coefficients[0, 0] * h[0]
    row, taps = _spline_at(coefficients, first, spacing, tc)
    if row < 0:
        return total * math.nan
    rows = coefficients[row:]
    for k in range(count):
        total += _spline_value(rows, taps, k) * h[k]
    return total


# ---- The likelihoods' kernels ----------------------------------------------------------------------------------------


# A part of a rule, as the kernels see it. Its weights are exp(-2 pi i carrier tc) times a spline.
_PART_RECORD = np.dtype(
    [
        ("first_time", float),
        ("spacing", float),
        ("carrier", float),
        ("first_row", int),  # Its rows of spline coefficients. It has none if it was refused.
        ("stop_row", int),
        ("linear", int),  # The number of nodes for <s|h>, padded...
        ("nodes", int),  # ...that of all its nodes, padded...
        ("distinct", int),  # ...and not padded.
    ]
)
# A fork on the way to a part: theta[axis] < value leads to `lower`. A negative branch -1 - n is the part n.
_FORK_RECORD = np.dtype([("axis", int), ("value", float), ("lower", int), ("upper", int)])


class _State(NamedTuple):
    """What a likelihood's kernel reads. It travels as a plain tuple, which Numba passes faster and can cache.

    The kernels hold a waveform as real numbers: (real, imaginary) pairs, or one number for each node if `pairs` is
    false. `weights` and `norm_weights` have a column for each of those numbers. A sum over all bins is one part, whose
    nodes are the bins, and whose two rows of weights are the real and imaginary parts of 4 df s* / S.
    """

    limits: _Array  # (low, high) for each parameter.
    forks: _Array
    parts: _Array
    nodes: _Array  # A row for each part.
    weights: _Array  # The spline coefficients of the conjugate weights, part after part.
    norm_weights: _Array  # A row for each part.
    ranks: _Array  # Each node's place among its part's nodes in increasing order, in which a user's model gets them.
    pairs: bool = True
    inverse_psd: float = 0.0  # 1 / S if the norm is the closed form, and otherwise 0.


@_inlined()
def _real_overlap(h: _Array, tc: float, state: _State, n: int) -> float:
    """<s|h> by the quadrature of part n, for h with one number for each node."""
    part = state.parts[n]
    coefficients = state.weights[part["first_row"] : part["stop_row"]]
    return _spline_quadrature(coefficients, part["first_time"], part["spacing"], tc, h, part["linear"])


@_inlined()
def _complex_overlap(h: _Array, tc: float, state: _State, n: int) -> float:
    """The same for h in pairs. The carrier's phase is put on h, which is overwritten."""
    part = state.parts[n]
    if part["carrier"] != 0:
        sin, cos = _sincos(2 * math.pi * part["carrier"] * tc)
        for k in range(part["linear"]):
            real, imaginary = h[2 * k], h[2 * k + 1]
            h[2 * k] = real * cos + imaginary * sin
            h[2 * k + 1] = imaginary * cos - real * sin
    coefficients = state.weights[part["first_row"] : part["stop_row"]]
    return _spline_quadrature(coefficients, part["first_time"], part["spacing"], tc, h, 2 * part["linear"])


@_inlined()
def _complex_overlap_on_all_bins(h: _Array, tc: float, state: _State, n: int) -> float:
    return _overlap_on_all_bins(h.view(np.complex128), tc, state, n)


@_inlined(sums=True)
def _overlap_on_all_bins(h: _Array, tc: float, state: _State, n: int) -> float:
    """<s|h> = Re sum_k w_k h_k exp(-2 pi i f_k tc), Eq. (21), with the real and imaginary parts of w in two rows."""
    f, weights = state.nodes[n], state.weights
    if tc == 0:  # As with a known arrival time. The sines and cosines are half of the work.
        return _quadrature(weights[0], h).real - _quadrature(weights[1], h).imag
    total = 0.0
    rate = 2 * math.pi * tc
    for k in range(f.size):
        sin, cos = _sincos(rate * f[k])
        real = weights[0, k] * cos + weights[1, k] * sin
        imaginary = weights[1, k] * cos - weights[0, k] * sin
        total += real * h[k].real - imaginary * h[k].imag
    return total


def _overlap_step(all_bins: bool, pairs: bool) -> _Function:
    """A kernel is compiled with only the one of these that it needs."""
    if all_bins:
        return _complex_overlap_on_all_bins if pairs else _overlap_on_all_bins
    return _complex_overlap if pairs else _real_overlap


@_inlined()
def range_penalty(theta: _Array, limits: _Array) -> float:
    """0 if theta lies within the limits, -inf if it lies beyond them, and NaN for NaN. A kernel can call it.

    `limits` is an array with a row (low, high) for each value of theta.
    """
    if theta.size != limits.shape[0]:
        raise ValueError("theta must have one value for each of the likelihood's names")
    penalty = 0.0
    for i in range(theta.size):
        if not limits[i, 0] <= theta[i] <= limits[i, 1]:
            penalty += -math.inf if theta[i] == theta[i] else math.nan
    return penalty


@_inlined()
def _part_holding(state: _State, point: _Array) -> int:
    """The number of the part that holds this point. A seam belongs to the part above it, unless that was refused."""
    n = _descend(state.forks, point, False)
    return n if state.parts[n]["nodes"] else _descend(state.forks, point, True)


@_inlined()
def _descend(forks: _Array, point: _Array, seams_go_down: bool) -> int:
    branch = 0 if forks.size else -1
    while branch >= 0:
        # Two loops make this a branch, which the processor guesses and need not wait for.
        while _is_below(forks[branch], point, seams_go_down):
            branch = forks[branch]["lower"]
            if branch < 0:
                return -1 - branch
        branch = forks[branch]["upper"]
    return -1 - branch


@_inlined()
def _is_below(fork: Any, point: _Array, or_on: bool) -> bool:
    return point[fork["axis"]] <= fork["value"] if or_on else point[fork["axis"]] < fork["value"]


@functools.cache
def _built_in_kernel(family: _Family, all_bins: bool, pairs: bool, on_stack: bool) -> Any:
    """The compiled likelihood of a built-in family. It is NaN in a part that was refused."""
    spectrum = family.spectrum if pairs else family.real_spectrum
    closed_norm = family.closed_norm or _no_closed_norm
    overlap_with = _overlap_step(all_bins, pairs)

    def kernel(theta: _Array, packed: Any) -> float:
        state = _State(*packed)
        penalty = range_penalty(theta, state.limits)
        if penalty != 0:
            return penalty
        n = _part_holding(state, theta)
        count = state.parts[n]["nodes"]
        if count == 0:
            return math.nan
        size = 2 * count if pairs else count
        h = _scratch(size) if on_stack else np.empty(size)
        shape = theta[: theta.size - 2]
        spectrum(state.nodes[n, :count], shape, h)
        h_h = state.inverse_psd * closed_norm(shape) if state.inverse_psd > 0 else _norm(state.norm_weights[n], h)
        return _log_likelihood(overlap_with(h, theta[shape.size], state, n), h_h, theta[shape.size + 1])

    return _cached_kernel(_variant(kernel, family.function.__name__, all_bins, pairs, on_stack), allocates=not on_stack)


@_inlined()
def _increasing_nodes(state: _State, n: int) -> _Array:
    """Part n's nodes, as a user's model gets them."""
    increasing = np.empty(state.parts[n]["distinct"])
    for k in range(increasing.size):
        increasing[state.ranks[n, k]] = state.nodes[n, k]
    return increasing


class _Unpickled(functools.partial):
    """Numba copies all that a Python function holds at each call from compiled code, unless it cannot be pickled."""

    def __reduce__(self) -> Any:
        raise pickle.PicklingError("compiled code holds this function by its address")


def _through_python(function: _Function, returns: Any) -> Any:
    """A compiled function that calls back into this plain one, whose value has the Numba type `returns`."""
    in_python = _Unpickled(function)

    def through_python(*arguments: Any) -> Any:
        with numba.objmode(value=returns):
            value = in_python(*arguments)
        return value

    return numba.njit(through_python)


@functools.lru_cache(maxsize=32)
def _custom_kernel(model: _Model, all_bins: bool) -> Any:
    """The compiled likelihood of a user's model. If that is plain Python, the kernel calls back into it."""

    def in_python(f: _Array, theta: _Array) -> _Array:
        return np.ascontiguousarray(model.call(f, theta), complex).ravel()  # A NaN that matters shows in log L.

    is_compiled = _is_compiled(model.function)
    waveform = numba.njit(model.call) if is_compiled else _through_python(in_python, numba.complex128[::1])
    overlap_with = _overlap_step(all_bins, pairs=True)

    @_compiled_step()
    def log_likelihood(h: _Array, theta: _Array, state: _State, n: int) -> float:
        h_h = _norm(state.norm_weights[n], h)
        return _log_likelihood(overlap_with(h, theta[theta.size - 2], state, n), h_h, theta[theta.size - 1])

    def kernel(theta: _Array, packed: Any) -> float:
        state = _State(*packed)
        penalty = range_penalty(theta, state.limits)
        if penalty != 0:
            return penalty
        n = _part_holding(state, theta)
        part = state.parts[n]
        if part["nodes"] == 0:
            return math.nan
        increasing = _increasing_nodes(state, n)
        values = np.asarray(waveform(increasing, theta))
        if values.ndim != 1 or values.size != increasing.size:
            raise ValueError("the model must return one value for each frequency")
        h = np.zeros(part["nodes"], np.complex128)
        for k in range(increasing.size):
            if not all_bins or state.norm_weights[n, 2 * k] > 0:  # A dropped bin may hold anything.
                h[k] = values[state.ranks[n, k]]
        return log_likelihood(h.view(np.float64), theta, state, n)

    return numba.njit(kernel, error_model="numpy")


@_njit()
def _evaluate(kernel: _Function, state: Any, thetas: _Array, values: _Array) -> None:
    for i in range(values.size):
        values[i] = kernel(thetas[i], state)


def _batch_call(kernel: Any, state: Any) -> _Function:
    """The function thetas -> log L at each row, with its loop compiled."""
    loop = _bind(_evaluate, state, np.empty((2, 2)), np.empty(2))

    def call(thetas: _Array) -> _Array:
        values = np.empty(len(thetas))
        loop(kernel, state, thetas, values)
        return values

    return call


# ---- The same pieces, for a likelihood of your own


@_njit(inline=True)
def find_part(tables: Any, point: _Array) -> int:
    """The number of the part that holds a point, or -1 if it is out of range or its part was refused. Compiled.

    Parameters
    ----------
    tables : A `ROQLikelihood`'s `tables`. Likelihoods of one rule and one `bounds` number their parts alike.
    point : An array that begins with the rule's parameters.
    """
    state = _State(*tables)
    size = state.limits.shape[0] - 2
    if range_penalty(point[:size], state.limits[:size]) != 0:
        return -1
    n = _part_holding(state, point)
    return n if state.parts[n]["nodes"] else -1


@_inlined()
def _checked_part(state: _State, part: int) -> Any:
    if not (0 <= part < state.parts.size and state.parts[part]["nodes"]):
        raise ValueError("there is no such part: find_part gives -1 outside the range")
    return state.parts[part]


@_njit(inline=True, allocates=True)
def part_nodes(tables: Any, part: int) -> _Array:
    """The frequencies at which a part needs the waveform. Do not write to them. Compiled.

    They are its `all_nodes`, with the last repeated to fill a vector register.
    """
    state = _State(*tables)
    return state.nodes[part, : _checked_part(state, part)["nodes"]]


@_njit(sums=True, inline=True)
def part_overlap(tables: Any, part: int, tc: float, h: _Array) -> complex:
    """The quadrature of the paper's Eq. (25): sum_k w_k(tc) h(F_k), whose real part is <s|h>. Compiled.

    h is the waveform for tc = 0 at `part_nodes`, real or complex. If tc lies off the table, the result is NaN.
    """
    state = _State(*tables)
    record = _checked_part(state, part)
    if h.size != record["nodes"]:
        raise ValueError("h must hold the waveform at each of part_nodes")
    coefficients = state.weights[record["first_row"] : record["stop_row"]]
    row, taps = _spline_at(coefficients, record["first_time"], record["spacing"], tc)
    if row < 0:
        return complex(math.nan, math.nan)
    total = 0j
    weights = _scratch(_STACK)
    for first in range(0, record["linear"], _STACK // 2):  # Real arithmetic vectorises best, so the spline goes first.
        count = 2 * min(record["linear"] - first, _STACK // 2)
        rows = coefficients[row:]
        for k in range(count):
            weights[k] = (1 - 2 * (k & 1)) * _spline_value(rows, taps, np.uint64(2 * first + k))  # They are conjugates.
        total += _quadrature(weights[:count].view(np.complex128), h[first:])
    sin, cos = _sincos(2 * math.pi * record["carrier"] * tc)
    return total * complex(cos, -sin)


@_njit(sums=True, inline=True)
def part_norm(tables: Any, part: int, h: _Array) -> float:
    """<h|h> = sum_k q_k |h(F_k)|^2 for h at `part_nodes`, as the paper's Sec. V D suggests. Compiled."""
    state = _State(*tables)
    if h.size != _checked_part(state, part)["nodes"]:
        raise ValueError("h must hold the waveform at each of part_nodes")
    return _norm(state.norm_weights[part, : 2 * h.size : 2], h)


# ---- Packing a state

_LANES = 16  # Loops run over a multiple of so many nodes, so that none ends in scalar code.


def _whole_vectors(count: int) -> int:
    return _LANES * math.ceil(count / _LANES)


def _aligned_zeros(rows: int, columns: int) -> _Array:
    """An array that starts on a cache line."""
    buffer = np.zeros(rows * columns + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + rows * columns].reshape(rows, columns)


def _stacked(blocks: Sequence[_Array], columns: int) -> _Array:
    """Blocks of rows one under the other, aligned, and filled out with zeros to so many columns."""
    table = _aligned_zeros(sum(map(len, blocks)), columns)
    row = 0
    for block in blocks:
        table[row : row + len(block), : block.shape[1]] = block
        row += len(block)
    return table


class _PartWeights(NamedTuple):
    """What start-up has made of one part. One that was refused has empty arrays."""

    nodes: _Array = np.zeros(0)
    weights: _Array = np.zeros((0, 0))  # As `_State` has them, in pairs.
    norm_weights: _Array = np.zeros(0)
    first_time: float = 0.0
    spacing: float = 0.0
    carrier: float = 0.0
    error: float = 0.0


def _pack(limits: _Array, boxes: _Array, parts: Sequence[_PartWeights], pad: _Function = _whole_vectors) -> _State:
    records = np.zeros(len(parts), _PART_RECORD)
    records["first_time"] = [part.first_time for part in parts]
    records["spacing"] = [part.spacing for part in parts]
    records["carrier"] = [part.carrier for part in parts]
    records["stop_row"] = np.cumsum([len(part.weights) for part in parts])
    records["first_row"][1:] = records["stop_row"][:-1]
    records["linear"] = [pad(part.weights.shape[1] // 2) for part in parts]
    records["nodes"] = [pad(part.nodes.size) for part in parts]
    records["distinct"] = [part.nodes.size for part in parts]
    width = records["nodes"].max()
    nodes = _aligned_zeros(len(parts), width)
    ranks = np.zeros((len(parts), width), np.uint32)
    for n, part in enumerate(parts):
        if part.nodes.size:
            nodes[n] = part.nodes[np.minimum(np.arange(width), part.nodes.size - 1)]
            ranks[n, : part.nodes.size] = part.nodes.argsort().argsort()
    weights = _stacked([part.weights for part in parts], 2 * records["linear"].max())
    norm_weights = _stacked([np.repeat(part.norm_weights, 2)[None] for part in parts], 2 * width)
    return _State(limits, _forks(boxes), records, nodes, weights, norm_weights, ranks)


def join_tables(tables: Sequence[Any]) -> tuple[tuple[Any, ...], int]:
    """The `tables` of several likelihoods of one rule and one `bounds` as one, so that one kernel serves any number.

    It also returns the number of parts. Where `find_part` gives n, likelihood d has the part n + d × parts. A part
    that any of them has refused is refused in all.
    """
    states = [_State(*each) for each in tables]
    first = states[0]
    for state in states:
        alike = np.array_equal(state.forks, first.forks) and np.array_equal(state.limits[:-2], first.limits[:-2])
        _require(alike, "the likelihoods must share one rule and one bounds")
    records = np.array([state.parts for state in states])
    rows_before = np.cumsum([0, *(len(state.weights) for state in states[:-1])])
    records["first_row"] += rows_before[:, None]
    records["stop_row"] += rows_before[:, None]
    records["nodes"] *= records["nodes"].all(axis=0)

    def stacked(name: str) -> _Array:
        blocks = [getattr(state, name) for state in states]
        return _stacked(blocks, max(block.shape[1] for block in blocks))

    joined = first._replace(
        parts=records.ravel(), nodes=stacked("nodes"), weights=stacked("weights"), norm_weights=stacked("norm_weights")
    )
    return tuple(joined), first.parts.size


def _forks(boxes: _Array) -> _Array:
    """A tree that leads to each of these boxes, which came from halving. Each fork divides them as evenly as it can."""
    forks: list[tuple[int, float, int, int]] = []

    def branch(members: _Array) -> int:
        if members.size == 1:
            return -1 - members[0]
        choices = []
        for axis in range(boxes.shape[2]):
            ordered = members[np.argsort(boxes[members, 0, axis], kind="stable")]
            low, high = boxes[ordered, :, axis].T
            clear = np.flatnonzero((np.maximum.accumulate(high)[:-1] <= low[1:]) & (low[:-1] < low[1:])) + 1
            choices += [(abs(2 * n - members.size), axis, low[n]) for n in clear]
        _, axis, value = min(choices)
        here = len(forks)
        forks.append((axis, value, 0, 0))
        below = boxes[members, 0, axis] < value
        forks[here] = (axis, value, branch(members[below]), branch(members[~below]))
        return here

    branch(np.arange(len(boxes)))
    return np.array(forks, _FORK_RECORD)


# ---- The error of a rule under given data and a given PSD ------------------------------------------------------------
# An interpolant's error is spread over all frequencies, so it is large beside a template that has little SNR under
# the PSD. If a unit-norm template's <s|h> and <h|h> are off by d1 and d2, then scaled to the SNR rho
#
#     |error in log L| <= rho d1 / sqrt(<h|h>) + rho^2 d2 / (2 <h|h>).

_SAFETY = 1.5  # The worst error that a search has found counts so many times, for the templates that it did not try.


class _Refused(ValueError):
    """A part would not be accurate under this data and PSD."""


class _Observation(NamedTuple):
    """The data as start-up needs them, on all of a rule's bins, and what is asked of it."""

    weighted_data: _Array  # 4 df s* / S
    bin_weights: _Array  # 4 df / S
    snr: float
    accuracy: float
    box: _Array  # The range of intrinsic parameters that is wanted.


class _ErrorEstimate:
    """A part's largest error in log L among templates as loud as the data. It raises `_Refused` if that is too large.

    Attributes
    ----------
    error : The estimate.
    min_norm : The least <h|h> of a template of unit Euclidean norm.
    """

    error: float
    min_norm: float

    def __init__(self, part: Part, expanded: _Expanded, norm_weights: _Array, observation: _Observation) -> None:
        self.part = part
        self.expanded = expanded
        self.observation = observation
        self.weighted_data = observation.weighted_data[part.band]
        self.bin_weights = observation.bin_weights[part.band]
        self.norms = np.einsum("jk,k->j", expanded.powers, norm_weights)  # <h|h> of the extremes.
        # What lies outside the part's band is bounded by the Cauchy-Schwarz inequality.
        self.overlap_leak = math.sqrt(part._leak) * np.linalg.norm(observation.weighted_data) if part._leak else 0.0
        self.norm_leak = part._leak * observation.bin_weights.max()
        self.floor = 1e-30 * observation.bin_weights.max()
        if not self.bin_weights.any():
            raise _Refused(f"the PSD drops every bin of the waveform at {_describe(part._model.names, part._box[0])}")
        self._quick_bound()
        if not self.error <= observation.accuracy:
            self._search_for_worst()
        self.min_norm = max(self.min_norm, 1e-8 * self.norms.max())

    def _quadrature_errors(self, h: _Array) -> tuple[_Array, _Array]:
        """d1, the largest at any tc, and d2, for each unit-norm row of h."""
        residuals = self.expanded.linear._residuals(h)
        at_every_tc = scipy.fft.fft(residuals * self.weighted_data, scipy.fft.next_fast_len(h.shape[1]))
        norm_errors = np.einsum("jn,n->j", self.expanded.quadratic._residuals(_power(h)), self.bin_weights)
        return np.sqrt(_power(at_every_tc).max(axis=1)) + self.overlap_leak, np.abs(norm_errors) + self.norm_leak

    def _in_log_l(self, overlap_error: Any, norm_error: Any, h_h: Any) -> Any:
        snr = self.observation.snr
        h_h = np.maximum(h_h, self.floor)
        return snr * overlap_error / np.sqrt(h_h) + snr**2 / 2 * norm_error / h_h

    def _quick_bound(self) -> None:
        """Pair the check points' largest errors with the least <h|h>. This can be 1,000 times too high."""
        h = _unit_rows(_real_if_possible(self.expanded.check_waveforms.copy(), self.part._model.unit))
        overlap_error, norm_error = np.max(self._quadrature_errors(h), axis=1)
        self.min_norm = self.norms.min() - norm_error
        self.error = _SAFETY * float(self._in_log_l(overlap_error, norm_error, self.min_norm))

    def _measure(self, points: _Array) -> _Array:
        """Each template's error in log L and its <h|h>, in two columns."""
        h = _training_rows(self.part._model, self.part.f, False, points)
        h_h = np.where(h.any(axis=1), _power(h) @ self.bin_weights, math.inf)
        return np.column_stack([self._in_log_l(*self._quadrature_errors(h), h_h), h_h])

    def _search_for_worst(self) -> None:
        """Measure templates one by one, over the range and then ever nearer to the worst so far."""
        rng = np.random.default_rng(0)
        box = self.part._box.clip(*self.observation.box)
        centres = np.vstack([self.part._extremes[np.argsort(self.norms)[:24]], self.part._check_points]).clip(*box)
        draws = 400 if self.part._kept else 100  # One of many parts is small, and its errors vary little.
        points = np.vstack([centres, _draw(rng, box, draws, on_edge=0.3)])
        self.min_norm = math.inf
        for _ in range(3):
            points = np.vstack([points, _scatter(rng, centres, box, 3 * draws // 4)])
            errors, norms = _in_blocks(self._measure, self.bin_weights.size, points).T
            self.error = float(_SAFETY * errors.max())
            self.min_norm = min(self.min_norm, norms.min())
            if not self.error <= self.observation.accuracy:
                raise self._refusal(points[errors.argmax()], norms[errors.argmax()] / max(self.norms.max(), self.floor))
            points = centres = points[np.argsort(-errors)[:16]]

    def _refusal(self, point: _Array, relative_norm: float) -> _Refused:
        cure = "Either"
        if relative_norm < 0.01:
            cure = (
                f"The PSD hides that template: its <h|h> is {relative_norm:.1g} of the largest. "
                "Narrow the bounds, or else"
            )
        return _Refused(
            f"under this PSD and at the data's SNR of about {self.observation.snr:.3g}, the rule could be off by "
            f"{self.error:.3g} in log L at {_describe(self.part._model.names, point)}, and "
            f"{self.observation.accuracy:.3g} is allowed. {cure} build the rule with a smaller tol (the error falls as "
            "its square root) or pass a larger accuracy="
        )


def _scatter(rng: np.random.Generator, centres: _Array, box: _Array, count: int) -> _Array:
    """Points near the centres, at distances from 3e-4 to 0.3 of the box."""
    steps = rng.standard_normal((count, box.shape[1])) * 10 ** rng.uniform(-3.5, -0.5, (count, 1))
    return (rng.choice(centres, count) + steps * np.ptp(box, axis=0)).clip(*box)


def _noise_level(data: _Array, bin_weights: _Array) -> float:
    """The noise's mean power in a bin, in units of what the PSD predicts, if the data have noise at all.

    The median is blind to a narrow signal. A broad one is smooth in |s|, and noise is not: neighbouring bins differ
    by 0.62 of the r.m.s. of a real part, in the median. That estimate is the rougher, so it counts twice.
    """
    magnitude = (np.abs(data) * np.sqrt(bin_weights))[bin_weights > 0]
    from_median = np.median(magnitude) ** 2 / (2 * math.log(2))
    from_roughness = (np.median(np.abs(np.diff(magnitude))) / 0.62) ** 2 if magnitude.size > 1 else 0.0
    return float(min(from_median, 2 * from_roughness))


def _noise_warnings(f: _Array, data: _Array, bin_weights: _Array) -> list[str]:
    """A warning if, in some octave, the noise has far more power than the PSD says. That would pass for a signal.

    Noise shows one power in three ways: in the median over frequency, in the median over time, and in its roughness,
    since the median size of the fourth differences of |s| is 3.7 times the r.m.s. of a real part. A signal may be as
    loud as it likes, since it is brief, narrow or smooth.
    """
    kept = bin_weights > 0
    white = (data * np.sqrt(bin_weights))[kept]
    end = white.size
    while end >= 64:
        begin = end // 2 if end >= 128 else 0
        octave = white[begin:end][: 2**17]  # So many bins tell enough, and hours of data have millions.
        taper = np.hanning(octave.size)
        in_time = scipy.fft.ifft(octave * taper, norm="forward") / np.linalg.norm(taper)
        over_frequency, over_time = (np.median(_power(series)) / (2 * math.log(2)) for series in (octave, in_time))
        roughness = (np.median(np.abs(np.diff(np.abs(octave), 4))) / 3.7) ** 2
        scatter = 10 / math.sqrt(octave.size)  # Some five standard deviations of a median.
        is_noise = roughness * (1 + scatter) > over_frequency > 1e-6 * _power(octave).max()
        if is_noise and min(over_frequency, over_time, roughness) > 1.3 + scatter:  # An estimated PSD is never exact.
            return [
                f"the data's noise has {over_frequency:.3g} times the power that the PSD gives it from "
                f"{f[kept][begin]:g} to {f[kept][end - 1]:g} Hz, so it may pass for a signal. Check that data is "
                "np.fft.rfft(strain) / fs, and that psd is one-sided, in 1/Hz, and these data's own"
            ]
        end = begin
    return []


def _data_snr(rule: Rule, data: _Array, bin_weights: _Array) -> float:
    """The SNR of whatever the data hold, and at least 10: from their excess power, or a matched filter if higher.

    The noise's own scatter hides more in the excess power the more bins there are, so more templates are then tried.
    """
    noise = 2 * min(_noise_level(data, bin_weights), 1.0) * np.count_nonzero(bin_weights)
    excess = np.sum(_power(data) * bin_weights) - noise

    def matched(points: _Array) -> _Array:
        h = _training_rows(rule._model, rule._grid, False, points)
        s_h = scipy.fft.fft(h * (data.conj() * bin_weights), scipy.fft.next_fast_len(data.size))
        return _power(s_h).max(axis=1) / np.maximum(np.einsum("jn,n->j", _power(h), bin_weights), 1e-300)

    templates = _evenly(rule._fingerprint.points, min(max(data.size // 128, 4), 128))
    return math.sqrt(max(excess, _in_blocks(matched, data.size, templates).max(), 100.0))


# ---- The likelihoods of one waveform ---------------------------------------------------------------------------------


def _searched_times(f: _Array, low: float, high: float) -> _Times:
    """Four for each period of the highest frequency."""
    duration = _duration(f)
    per_segment = math.ceil(4 * f[-1] * duration)
    ticks = np.arange(math.floor(low * per_segment / duration), math.ceil(high * per_segment / duration) + 1)
    return _Times(ticks, per_segment, duration)


def _highest_crests(waves: _Array) -> tuple[_Array, _Array]:
    """Where each row of a sampled wave is highest, in samples, and how high.

    Neighbouring crests of a narrow band differ by less than the sampling loses. So each is fitted through its three
    samples with a cos(w (n - shift)), for which wave[n - 1] + wave[n + 1] = 2 cos(w) wave[n].
    """
    places = waves.argmax(axis=1).astype(float)
    heights = waves.max(axis=1)
    rows, columns = np.nonzero(waves[:, 1:-1] > 0.7 * np.abs(heights)[:, None])
    before, middle, after = (waves[rows, columns + n] for n in range(3))
    is_crest = (before < middle) & (middle >= after) & (before + after > -middle)
    rows, columns, before, middle, after = (each[is_crest] for each in (rows, columns, before, middle, after))
    w = np.arccos((before + after) / (2 * middle)).clip(1e-9)
    quadrature = (after - before) / (2 * np.sin(w))
    fitted = np.hypot(middle, quadrature)
    np.maximum.at(heights, rows, fitted)
    highest = fitted == heights[rows]
    places[rows[highest]] = (columns + 1 + np.arctan2(quadrature, middle) / w)[highest]
    return places, heights


class _CompiledLikelihood:
    """What makes a function of Python from ``kernel(theta, state)``, which a subclass has."""

    names: tuple[str, ...]
    kernel: Any
    state: Any
    _model: _Model

    def _set_bounds(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        self.names = tuple(ranges)
        self._limits = np.array(list(ranges.values()))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each of `names`, outside which log L is -inf. It is a copy, so editing it changes nothing."""
        return _by_name(self.names, self._limits)

    @functools.cached_property
    def _single(self) -> _Function:
        return _entry_point(self.kernel, (numba.types.float64[::1], numba.typeof(self.state)))

    @functools.cached_property
    def _batch(self) -> _Function:
        return _batch_call(self.kernel, self.state)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not hasattr(type(self), key)}  # Nothing cached.

    def _not_a_number(self, theta: _Array) -> ValueError:
        return _not_a_number(self.names, theta)

    def __call__(self, theta: ArrayLike) -> Any:
        """log L against noise alone, for one point (k,) or for several (n, k), in the order of `names` or by name."""
        points = np.ascontiguousarray(theta)
        if points.dtype != float:
            points = _points(theta, self.names, "theta")
        if points.shape == (len(self.names),):
            value = self._single(points, self.state)
            if value < math.inf:
                return value
            raise self._not_a_number(points)
        if points.ndim != 2 or points.shape[1] != len(self.names):
            raise ValueError(f"theta has shape {points.shape}, but its last axis must hold {self.names}")
        values = self._batch(points)
        if not (values < math.inf).all():
            raise self._not_a_number(points[np.argmin(values < math.inf)])
        return values

    @property
    def threaded(self) -> bool:
        """Whether chains gain from threads, which they do not if the model is plain Python."""
        return self._model.family is not None or _suits_threads(self._model.function)


class _Likelihood(_CompiledLikelihood):
    """What the two likelihoods share: the data, and what is worked out on all bins."""

    _all_bins: bool

    def __init__(self, model: _Model, f: _Array, data: ArrayLike, psd: ArrayLike) -> None:
        self._model = model
        self._f = f
        self._data, self._bin_weights = _observed(f, data, psd)
        self.names = (*model.names, *_EXTRINSIC)

    @property
    def _weighted_data(self) -> _Array:
        """4 df s* / S, so that <s|h> = Re sum weighted_data h."""
        return self._data.conj() * self._bin_weights

    def _make_state(self) -> _State:
        raise NotImplementedError

    @functools.cached_property
    def state(self) -> tuple[Any, ...]:
        """What `kernel` reads."""
        return tuple(self._make_state())

    @functools.cached_property
    def kernel(self) -> Any:
        """``kernel(theta, state)`` is log L, for compiled code."""
        if self._model.family is None:
            return _custom_kernel(self._model, self._all_bins)
        state = _State(*self.state)
        return _built_in_kernel(self._model.family, self._all_bins, state.pairs, state.norm_weights.shape[1] <= _STACK)

    def _templates(self, points: _Array) -> _Array:
        """The waveform on all bins at each point, with zeros in those that the PSD drops."""
        kept = self._bin_weights > 0
        if self._model.family and points.min() > 0:  # Any family is defined there.
            return self._model.rows(self._f, points) * kept
        return np.where(kept, [self._model(self._f, point, needed=kept) for point in points], 0)

    def search(self, intrinsic: ArrayLike, tc_range: tuple[float, float] | None = None) -> _Array:
        """The paper's FFT search, Eq. (30): complete each intrinsic point with its best tc and positive amplitude.

        Parameters
        ----------
        intrinsic : One point or several, without tc and the amplitude.
        tc_range : By default the likelihood's own, or else the whole segment. It is searched at four times for
            each period of the highest frequency, and then between the best of those.
        """
        points = _points(intrinsic, self._model.names, "intrinsic")
        if tc_range is None:
            tc_range = self.bounds["tc"] if math.isfinite(self.bounds["tc"][0]) else (0, _duration(self._f))
        low, high = _time_range(self._f, tc_range)
        ticks, per_segment, duration = times = _searched_times(self._f, low, high)
        overlaps = _fourier_sum(self._f, self._weighted_data, times)

        def complete(some: _Array) -> _Array:
            h = self._templates(some)
            places, s_h = _highest_crests(overlaps(h).real)
            h_h = np.einsum("jn,n->j", _power(h), self._bin_weights)
            tc = (ticks[0] + places) * duration / per_segment
            amplitude = s_h.clip(0) / np.where(h_h > 0, h_h, math.inf)
            return np.column_stack([some, tc.clip(low, high), amplitude])

        rows = np.atleast_2d(points)
        size = math.ceil(2**15 / (self._f.size + ticks.size))  # So many transforms at a time stay in cache.
        best = np.empty((len(rows), len(self.names)))
        for first in range(0, len(rows), size):
            best[first : first + size] = complete(rows[first : first + size])
        return best.reshape(*points.shape[:-1], len(self.names))

    def fisher(self, theta: ArrayLike) -> _Array:
        """The Fisher matrix <dh/dtheta_j|dh/dtheta_k> at one point, by finite differences on all bins."""
        lowest = np.array([self.bounds[name][0] for name in self._model.names])
        return _fisher_matrix(self._templates, self._f, self._bin_weights, _point(theta, self.names), lowest)

    def check_prior(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Raise ValueError if a run over these ranges, one for each name, would be wrong. `metropolis` calls it."""
        _time_range(self._f, ranges["tc"])

    def provenance(self) -> dict[str, Any]:
        """What a chain records of this likelihood: the model's name, and a hash of the frequencies, data and PSD."""
        return {"model": self._model.label, "data_sha256": _data_digest(self._f, self._data, self._bin_weights)}

    @property
    def _search_draws(self) -> int:
        return min(max(2**26 // self._f.size, 16), 2**14)


def _data_digest(f: _Array, data: _Array, bin_weights: _Array) -> str:
    return hashlib.sha256(np.concatenate([f, data.view(float), bin_weights]).data).hexdigest()


class FullLikelihood(_Likelihood):
    """The likelihood summed over every bin, the paper's Eq. (21), by the same tuned waveform kernels as the ROQ.

    Parameters
    ----------
    model : ``model(f, p1, p2, ...)``, plain or ``@njit``. It is handed the whole grid.
    f : The data's frequencies, evenly spaced.
    data : ``np.fft.rfft(strain) / fs``, on `f`.
    psd : One-sided, a number or an array on `f`. inf drops a bin.
    names : The model's intrinsic parameters: by default, those without a default.

    Attributes
    ----------
    names : The intrinsic parameters in the order of the model's signature, then tc and amplitude.
    """

    def __init__(
        self,
        model: _Function,
        f: ArrayLike,
        data: ArrayLike,
        psd: ArrayLike = 1.0,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(_model(model, names), _grid(f), data, psd)
        self._all_bins = True
        ranges = dict.fromkeys(self.names, (-math.inf, math.inf))
        if family := self._model.family:
            ranges |= {name: (sys.float_info.min, math.inf) for name in family.positive if name in self.names}
            ranges |= {name: (0.0, math.inf) for name in family.non_negative if name in self.names}
        self._set_bounds(ranges)

    def _make_state(self) -> _State:
        # Nothing has shown that a user's model can do with anything but the grid as it is.
        kept = self._bin_weights > 0 if self._model.family else slice(None)
        pad = _whole_vectors if self._model.family else int
        bins = _PartWeights(nodes=self._f[kept], norm_weights=self._bin_weights[kept])
        state = _pack(self._limits, self._limits.T[None], [bins], pad)
        weighted_data = self._weighted_data[kept] * (self._model.unit or 1)
        weights = _stacked([weighted_data.real[None], weighted_data.imag[None]], state.nodes.shape[1])
        if self._model.unit:
            norm_weights = _stacked([bins.norm_weights[None]], state.nodes.shape[1])
            return state._replace(weights=weights, norm_weights=norm_weights, pairs=False)
        return state._replace(weights=weights)

    def check_prior(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Raise ValueError if a run over these ranges, one for each name, would be wrong. `metropolis` calls it."""
        super().check_prior(ranges)
        box = np.array([ranges[name] for name in self._model.names]).T
        corners = _corners(box) if box.shape[1] <= 6 else box
        wrapping_points = corners[:0]
        with contextlib.suppress(Exception):  # The model need not be defined at the corners, or in dropped bins.
            wrapping_points = _wrapping_points(self._model, self._f, corners)
        _warn_of_wrapping(self._model, self._f, wrapping_points, stacklevel=6)  # The caller of `metropolis`.


class ROQLikelihood(_Likelihood):
    """The likelihood by reduced order quadrature. It is -inf outside `bounds`.

    Parameters
    ----------
    rule : From `build_rule` or `load_rule`.
    data : ``np.fft.rfft(strain) / fs``, on ``rule.f``.
    psd : One-sided, a number or an array on ``rule.f``. inf drops a bin.
    tc_range : In seconds after the segment's first sample. Negative times wrap to its end.
    accuracy : The error in log L above which to refuse. By default it is what the rule was asked for, if anything.
        Otherwise it is 1e-4 times the data's SNR, taken to be at least 10; it grows as sqrt(tol) for a rule coarser
        than 1e-12, and is never above 0.1.
    norm : "quadrature", "closed" (built-in Gaussian shapes in white noise), or "auto" for the closed form
        wherever it is accurate enough.
    bounds : Narrower ranges than the rule's, for some of its parameters. A prior will do. Start-up then leaves out
        the parts that they do not reach, and judges the error within them. Their tc serves if `tc_range` is left out.

    Attributes
    ----------
    names : The rule's parameters, then tc and amplitude.
    error : The estimated largest error in log L, over templates as loud as the data.
    norm : Which of the two is in use.
    refused : The bounds of each part of a local rule that is not accurate under this data and PSD. A point or a
        prior that reaches one raises ValueError, and the rest of the range can be used.
    """

    def __init__(
        self,
        rule: Rule,
        data: ArrayLike,
        psd: ArrayLike = 1.0,
        tc_range: tuple[float, float] = (0, 0),
        *,
        accuracy: float | None = None,
        norm: str = "auto",
        bounds: Mapping[str, Any] | None = None,
    ) -> None:
        _require(isinstance(rule, Rule), "rule must come from build_rule or load_rule")
        cure = "use SumLikelihood, or for two polarisations roq_network"
        _require(not rule.shape, f"the model returns several components; {cure}")
        _require(norm in ("auto", "closed", "quadrature"), f"unknown norm {norm!r}: auto, closed or quadrature")
        _require(accuracy is None or accuracy > 0, f"accuracy must be positive, not {accuracy}")
        super().__init__(rule._model, rule._grid, data, psd)
        self._all_bins = False
        ranges = _narrowed(rule, {} if bounds is None else bounds)
        if bounds and "tc" in bounds and np.array_equal(tc_range, (0, 0)):
            tc_range = _range_or_number(_ends(bounds["tc"]), "bounds['tc']")
        self._start_up = _StartUp(rule, self._data, self._bin_weights, ranges, tc_range, accuracy)
        self._limits = self._start_up.tables.limits
        self.error = self._start_up.error
        self.refused = self._start_up.refused
        self._choose_norm(_parts_within(rule, self._start_up.box), norm)
        self._linear_nodes = [part.nodes.size for part in rule.parts]

    def _choose_norm(self, parts: Sequence[Part], wanted: str) -> None:
        """Take the closed form of Eq. (32) if the noise is white and the grid holds all of every waveform."""
        snr, accuracy = self._start_up.snr, self._start_up.accuracy
        inverse_psd = self._bin_weights / _bin_weights(self._f, 1.0)
        white = np.ptp(inverse_psd) <= 1e-14 * inverse_psd[0]
        possible = white and wanted != "quadrature" and all(part._closed_form_error <= 1e-6 for part in parts)
        error = self.error + snr**2 / 2 * max(p._closed_form_error for p in parts) if possible else math.nan
        if error <= max(accuracy, self.error * 1.01):
            self.norm = "closed"
            self.error = error
            self._inverse_psd = float(inverse_psd[0])
        else:
            _require(wanted != "closed", "the closed form needs white noise, and a Gaussian shape in band")
            self.norm = "quadrature"
            self._inverse_psd = 0.0

    def _make_state(self) -> _State:
        """The tables, less what the kernel can do without."""
        state = self._start_up.tables._replace(inverse_psd=self._inverse_psd)
        if self.norm == "closed":  # It needs no quadratic nodes.
            parts = state.parts.copy()
            parts["nodes"] = parts["linear"]
            state = state._replace(parts=parts)
        if self._model.unit and not state.parts["carrier"].any():  # Every other column would meet a zero.
            column = 0 if self._model.unit == 1 else 1
            weights = _stacked([state.weights[:, column::2]], state.weights.shape[1] // 2)
            norm_weights = _stacked([state.norm_weights[:, column::2]], state.nodes.shape[1])
            state = state._replace(weights=weights, norm_weights=norm_weights, pairs=False)
        return state

    @property
    def tables(self) -> tuple[Any, ...]:
        """For `find_part`, `part_nodes`, `part_overlap` and `part_norm`, to write a likelihood of your own."""
        return tuple(self._start_up.tables)

    def weights_at(self, tc: float) -> _Array:
        """The weights w_k at one arrival time, such that <s|h> = Re sum_k w_k h(F_k) at ``rule.nodes``.

        For S = 1 they are 4 times the omega_k of the paper's Eq. (24), whose Eq. (25) keeps that factor outside.
        """
        low, high = self.bounds["tc"]
        _require(low <= tc <= high, f"tc={tc} lies outside tc_range, ({low:g}, {high:g})")
        tables = self._start_up.tables
        coefficients = tables.weights.view(complex)[:, : _only(self._linear_nodes, "use like.tables")]
        part = tables.parts[0]
        row, taps = _spline_at(coefficients, part["first_time"], part["spacing"], tc)
        return np.array(taps) @ coefficients[row : row + _TAPS].conj()

    def _not_a_number(self, theta: _Array) -> ValueError:
        return _refusal_at(self, self._start_up.refusals, theta) or super()._not_a_number(theta)

    def compare(self, samples: "ArrayLike | Chain") -> Any:
        """log L here minus the full log L: at points (k,) or (n, k), or at up to 1,000 samples of a chain."""
        if isinstance(samples, Chain):
            samples = _evenly(_points(samples, self.names, "samples"), 1000)
        with np.errstate(divide="ignore"):
            psd = _bin_weights(self._f, 1.0) / self._bin_weights
        full = FullLikelihood(self._model.function, self._f, self._data, psd, self._model.names)
        return self(samples) - full(samples)

    def check_prior(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Raise ValueError if a run over these ranges, one for each name, would be wrong. `metropolis` calls it."""
        super().check_prior(ranges)
        self._start_up.check_prior(ranges)

    def provenance(self) -> dict[str, Any]:
        """What a chain records of this likelihood: the model, a hash of the inputs, and the rule's tol and range."""
        bounds = {name: list(self.bounds[name]) for name in self.names[:-1]}
        return super().provenance() | {"tol": self._start_up.tol, "bounds": bounds, "parts": self._start_up.parts}


class _StartUp:
    """Stage 3 for one spectrum: each part's weights, and their error. It is an error only if every part is refused.

    It does not keep the rule, whose matrices would make a pickled likelihood ten times as large.

    Attributes
    ----------
    box : The range of intrinsic parameters that it serves.
    snr, accuracy : The data's SNR, and the error in log L that is allowed.
    tables, error : The weights, and the estimated largest error in log L.
    refusals : The box of each part that is refused, and the reason.
    """

    def __init__(
        self,
        rule: Rule,
        data: _Array,
        bin_weights: _Array,
        ranges: dict[str, tuple[float, float]],
        tc_range: tuple[float, float],
        accuracy: float | None,
    ) -> None:
        self.model = model = rule._model
        self.f = f = rule._grid
        self.tol = rule.tol
        self.parts = len(rule.parts)
        self.fingerprint = rule._fingerprint
        self.fingerprint.check(model, f)
        tc_range = _time_range(f, tc_range)
        self.box = box = model.box(ranges)
        self.snr = _data_snr(rule, data, bin_weights)
        self.accuracy = _default_accuracy(rule, self.snr) if accuracy is None else accuracy

        observation = _Observation(data.conj() * bin_weights, bin_weights, self.snr, self.accuracy, box)
        parts = _parts_within(rule, box)
        weighted = self._weigh_parts(rule, parts, observation, tc_range)
        self.error = max(each.error for each in weighted)
        self.refused = [_by_name(model.names, refused.T) for refused, _ in self.refusals]
        limits = np.array([*ranges.values(), tc_range, (-math.inf, math.inf)])
        self.tables = _pack(limits, np.array([part._box for part in parts]), weighted)
        wrapping = rule._wrapping_points
        _warn_of_wrapping(model, f, wrapping[(wrapping.clip(*box) == wrapping).all(axis=1)], stacklevel=4)

    def _weigh_parts(
        self, rule: Rule, parts: Sequence[Part], observation: _Observation, tc_range: tuple[float, float]
    ) -> list[_PartWeights]:
        # Carriers shrink the tables of narrow bands, but a real waveform must then be held as a complex one.
        with_carriers = len(rule.parts) > 1 and any(part.f[0] > part.f[-1] / 4 for part in parts)
        is_small = sum(16 * part.f.size * part.all_nodes.size for part in rule.parts) < _REMEMBERED_BYTES
        weighted, size = [], 0
        self.refusals: list[tuple[_Array, str]] = []
        for part in parts:
            expanded = part._remembered if is_small else part._expand()
            try:
                weighted.append(_weigh_part(part, expanded, observation, tc_range, with_carriers))
            except _Refused as refusal:
                weighted.append(_PartWeights())
                self.refusals.append((part._box, str(refusal)))
            size += weighted[-1].weights.nbytes
            _check_memory(size, "the weights over tc_range")
        if len(self.refusals) == len(parts):
            raise ValueError(self.refusals[0][1])
        if self.refusals:
            named = "; ".join(_describe_box(self.model.names, box) for box, _ in self.refusals[:4])
            message = (
                f"{len(self.refusals)} of {len(parts)} parts are refused, and like.refused lists them ({named}"
                f"{'; ...' if len(self.refusals) > 4 else ''}). The rest can be used. "
                f"In the first, {self.refusals[0][1]}"
            )
            warnings.warn(message, RuleWarning, stacklevel=4)
        return weighted

    def __setstate__(self, content: dict[str, Any]) -> None:
        vars(self).update(content)
        weights = self.tables.weights
        self.tables = self.tables._replace(weights=_stacked([weights], weights.shape[1]))  # Aligned again.

    def check_prior(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Refuse a model that has changed since, or ranges that reach a part that was refused."""
        self.fingerprint.check(self.model, self.f)
        for box, reason in self.refusals:
            if _reached(box[None], self.model.box(ranges))[0]:
                raise ValueError(
                    f"the prior reaches the part {_describe_box(self.model.names, box)}, which is refused; keep it "
                    f"clear of like.refused. There, {reason}"
                )


def _refusal_at(like: _CompiledLikelihood, refusals: Sequence[tuple[_Array, str]], theta: _Array) -> ValueError | None:
    names = like._model.names
    for box, reason in refusals:
        if all(low <= value <= high for value, low, high in zip(theta[: len(names)], *box, strict=False)):
            place = f"{_describe(like.names, theta)} lies in the part {_describe_box(names, box)}"
            return ValueError(f"{place}, which is refused: {reason}")
    return None


def _weigh_part(
    part: Part, expanded: _Expanded, observation: _Observation, tc_range: tuple[float, float], carrier: bool
) -> _PartWeights:
    """Start-up for one part: the norm's weights, the error, and then a spline that is fine enough to add little."""
    f = part.f
    norm_weights = roq_weights(expanded.quadratic, np.ones(f.size), observation.bin_weights[part.band])
    estimate = _ErrorEstimate(part, expanded, norm_weights, observation)
    spline_error = min(observation.accuracy, 1e-4 * observation.snr) / 10  # Its share, which is a strict bound.
    budget = spline_error * math.sqrt(estimate.min_norm) / observation.snr
    centre = f[f.size // 2] if carrier else 0.0
    weighted_data = observation.weighted_data[part.band]
    # Measured from a carrier, the weights lack its phase, and vary only as fast as the band is wide.
    offsets = f - centre
    bin_bound = expanded.envelope * np.abs(weighted_data)
    per_segment = _ticks_per_segment(np.abs(offsets) * _duration(offsets), bin_bound, budget)
    weights, times = _weight_spline(expanded.linear, offsets, weighted_data, tc_range, per_segment)
    on_band = np.zeros(f.size)
    on_band[expanded.quadratic.indices] = norm_weights
    return _PartWeights(
        nodes=part.all_nodes,
        weights=weights.conj().view(float),  # Re(w h) = Re w Re h - Im w Im h is then a plain dot product.
        norm_weights=on_band[part._all_indices],
        first_time=times.ticks[0] * times.spacing,
        spacing=times.spacing,
        carrier=centre,
        error=estimate.error + spline_error,
    )


def _default_accuracy(rule: Rule, snr: float) -> float:
    goal = rule._goal
    if goal.accuracy and goal.snr:  # Louder data are allowed more in proportion, as they are below.
        return min(goal.accuracy * max(snr / goal.snr, 1.0), max(goal.accuracy, 0.1))
    least = 0.01 if rule.shape else 0.0  # A sum's estimate is for its faintest component, made as loud as the data.
    return min(max(1e-4 * snr * math.sqrt(max(rule.tol / 1e-12, rule.error / 1e-12, 1.0)), least), 0.1)


def _narrowed(rule: Rule, wanted: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The rule's bounds, with these ranges in place of its own."""
    _require(isinstance(wanted, Mapping), "bounds must map parameters' names to (low, high)")
    ranges = rule.bounds
    for name, entry in wanted.items():
        _require(name in (*ranges, *_EXTRINSIC), f"unknown parameter {name!r}; the rule has {rule._model.names}")
        if name in ranges:
            least, most = ranges[name]
            low, high = ranges[name] = _range_or_number(_ends(entry), f"bounds[{name!r}]")
            wider = f"{name} holds only over ({least:g}, {most:g}), not ({low:g}, {high:g})"
            _require(least <= low and high <= most, f"{wider}; build the rule again for that range")
    return ranges


def _parts_within(rule: Rule, box: _Array) -> list[Part]:
    return [rule.parts[n] for n in np.flatnonzero(_reached(rule._boxes, box))]


def _reached(boxes: _Array, wanted: _Array) -> _Array:
    """Which of the boxes share more than a face with the wanted one, or hold the values that it fixes."""
    low = np.maximum(boxes[:, 0], wanted[0])
    high = np.minimum(boxes[:, 1], wanted[1])
    return np.asarray(np.where(wanted[0] < wanted[1], low < high, low <= high).all(axis=1))


# ---- A sum of components, with its amplitudes integrated out ---------------------------------------------------------
# Each channel has the tables that one waveform would. The overlap of two components with different delays is that of
# h_j h_k* with data of 1, at the difference of the delays. So it is one more table, on the interpolant of |h|^2.

_CROSS_ERROR = 1e-10  # Of that table's spline. Where two components nearly cancel, log L rests on these digits.
_LARGEST_ERROR = 0.1  # In log L, at the largest scale of a prior.


class _SumState(NamedTuple):
    """What the kernel of a sum reads. Like `_State`, it travels as a plain tuple."""

    limits: _Array
    overlaps: Any  # The channels' tables for <s|h>, joined...
    crosses: Any  # ...and for delayed cross terms.
    parts: int
    delays: _Array  # For each component, the place in theta of its delay, or -1.


@_njit(sums=True, allocates=True)
def _sum_products(h: _Array, theta: _Array, packed: Any, n: int) -> _Array:
    """The rows (M_j1, ..., M_jj, 0, ..., b_j), for h shaped (channels, components, nodes of part n).

    b_j = scale <s|h_j> and M_jk = scale^2 <h_j|h_k>, with each component at its own time.
    """
    state = _SumState(*packed)
    overlaps, crosses = _State(*state.overlaps), _State(*state.crosses)
    channels, count, nodes = h.shape
    tc, scale = theta[theta.size - 2], theta[theta.size - 1]
    products = np.zeros((count, count + 1))
    pairs = np.empty(2 * nodes)
    for channel in range(channels):
        part = n + channel * state.parts
        for j in range(count):
            delay_j = theta[state.delays[j]] if state.delays[j] >= 0 else 0.0
            _copy(h[channel, j].view(np.float64), pairs)
            products[j, count] += scale * _complex_overlap(pairs, tc + delay_j, overlaps, part)
            for k in range(j + 1):
                for i in range(nodes):
                    product = h[channel, j, i] * h[channel, k, i].conjugate()
                    pairs[2 * i], pairs[2 * i + 1] = product.real, product.imag
                if state.delays[j] == state.delays[k]:
                    h_h = 0.0
                    for i in range(nodes):
                        h_h += overlaps.norm_weights[part, 2 * i] * pairs[2 * i]
                else:
                    delay_k = theta[state.delays[k]] if state.delays[k] >= 0 else 0.0
                    h_h = _complex_overlap(pairs, delay_j - delay_k, crosses, part)
                products[j, k] += scale * scale * h_h
    return products


@_njit()
def _integrate_amplitudes(products: _Array) -> float:
    """log L = |y|^2 / 2 - ln det C, where C C^T = 1 + M and C y = b. C and y take the places of M and b."""
    count = products.shape[0]
    log_l = 0.0
    for j in range(count):
        products[j, j] += 1
        for k in range(j + 1):
            for i in range(k):
                products[j, k] -= products[j, i] * products[k, i]
            products[j, k] = math.sqrt(products[j, j]) if k == j else products[j, k] / products[k, k]
        for k in range(j):
            products[j, count] -= products[j, k] * products[k, count]
        products[j, count] /= products[j, j]
        log_l += 0.5 * products[j, count] ** 2 - math.log(products[j, j])
    return log_l


@functools.lru_cache(maxsize=32)
def _sum_kernel(model: _Model) -> Any:
    """The compiled likelihood of a sum. If the model is plain Python, the kernel calls back into it."""
    channels, count = model.channels, model.components

    def in_python(f: _Array, theta: _Array) -> _Array:
        return np.ascontiguousarray(model.call(f, theta), complex).reshape(channels, count, -1)

    call = numba.njit(model.call)
    in_channels = call if len(model.shape) == 2 else numba.njit(lambda f, theta: (call(f, theta),))
    waveforms = in_channels if _is_compiled(model.function) else _through_python(in_python, numba.complex128[:, :, ::1])

    def kernel(theta: _Array, packed: Any) -> float:
        penalty = range_penalty(theta, _SumState(*packed).limits)
        if penalty != 0:
            return penalty
        state = _State(*_SumState(*packed).overlaps)
        n = _part_holding(state, theta)
        if state.parts[n]["nodes"] == 0:
            return math.nan
        increasing = _increasing_nodes(state, n)
        values = waveforms(increasing, theta)
        h = np.zeros((channels, count, state.parts[n]["nodes"]), np.complex128)
        for channel in range(channels):
            for j in range(count):
                if (
                    len(values) != channels
                    or len(values[channel]) != count
                    or len(values[channel][j]) != increasing.size
                ):
                    raise ValueError("the model must return the same components each time, at every frequency")
                component = values[channel][j]
                for i in range(increasing.size):
                    h[channel, j, i] = component[state.ranks[n, i]]
        return _integrate_amplitudes(_sum_products(h, theta, packed, n))

    return numba.njit(kernel, error_model="numpy")


def _cross_tables(parts: Sequence[Part], limits: _Array, all_bin_weights: _Array, lags: tuple[float, float]) -> _State:
    """One channel's tables of <1|h_j h_k*>, at these differences of two delays."""
    weighted = []
    for part in parts:
        expanded, f, bin_weights = part._expand(), part.f, all_bin_weights[part.band]
        norms = expanded.powers @ roq_weights(expanded.quadratic, np.ones(f.size), bin_weights)
        bin_bound = expanded.envelope**2 * bin_weights
        per_segment = _ticks_per_segment(f * _duration(f), bin_bound, _CROSS_ERROR * np.median(norms))
        weights, times = _weight_spline(expanded.quadratic, f, bin_weights, lags, per_segment)
        at_all_nodes = np.zeros((len(weights), part.all_nodes.size), complex)
        at_all_nodes[:, (part._quadratic_indices[:, None] == part._all_indices).argmax(axis=1)] = weights.conj()
        first_time = times.ticks[0] * times.spacing
        weighted.append(_PartWeights(part.all_nodes, at_all_nodes.view(float), np.zeros(0), first_time, times.spacing))
    return _pack(limits, np.array([part._box for part in parts]), weighted)


class SumLikelihood(_CompiledLikelihood):
    """The likelihood of sum_k a_k h_k(f) exp(-2 pi i f (tc + delay_k)), with the amplitudes a_k integrated out.

    Each a_k is real, is shared by the channels, and has a normal prior of width `scale`. A free phase is two
    components. With b_k = scale <s|h_k> and M_jk = scale^2 <h_j|h_k>, summed over the channels::

        log L = b^T (1 + M)^-1 b / 2 - ln det(1 + M) / 2.

    Parameters
    ----------
    rule : From `build_rule` or `load_rule`, for a model that returns (components, N) or (channels, components, N).
    data, psd : As for `ROQLikelihood`, with a row for each channel. One PSD may serve them all.
    tc_range : In seconds after the segment's first sample.
    delays : ``{k: (low, high)}`` gives component k, counted from 0, the parameter `delay_k`, in seconds. Components
        that share a delay have a tuple for their key, and the first of them names it. By default they are those
        that `bounds` has.
    accuracy, bounds : As for `ROQLikelihood`. The channels share the accuracy, and by default each has 0.01 or more.

    Attributes
    ----------
    names : The rule's parameters, then the delays, tc and scale.
    delay_names : Those of the delays. `metropolis` leaves these for `search` to find.
    error : The estimated largest error in log L, over signals as loud as the data.
    refused : As for `ROQLikelihood`.
    """

    def __init__(
        self,
        rule: Rule,
        data: ArrayLike,
        psd: ArrayLike = 1.0,
        tc_range: tuple[float, float] = (0, 0),
        delays: Mapping[Any, Any] | None = None,
        *,
        accuracy: float | None = None,
        bounds: Mapping[str, Any] | None = None,
    ) -> None:
        _require(isinstance(rule, Rule), "rule must come from build_rule or load_rule")
        _require(
            rule.shape, "the model returns one waveform; use ROQLikelihood, or return it as the one row of an array"
        )
        _require(accuracy is None or accuracy > 0, f"accuracy must be positive, not {accuracy}")
        self._model = model = rule._model
        self._f = rule._grid
        if delays is None:
            names = {k: f"delay_{k}" for k in range(model.components) if f"delay_{k}" not in model.names}
            delays = {k: bounds[name] for k, name in names.items() if bounds and name in bounds}
        self._delays, self._groups = _delayed_groups(delays, model.components)
        self.delay_names = tuple(self._delays)
        for name in (*self._delays, "scale"):
            _require(name not in model.names, f"{name} is applied by the library; rename the model's parameter")
        bounds = {name: entry for name, entry in (bounds or {}).items() if name not in (*self._delays, "scale")}
        if "tc" in bounds and np.array_equal(tc_range, (0, 0)):
            tc_range = _ends(bounds["tc"])
        bounds.pop("tc", None)
        tc_range = _time_range(self._f, tc_range)

        offsets = np.array([self._delays.get(name, (0.0, 0.0)) for name in self._groups])
        arrivals = tc_range[0] + offsets.min(), tc_range[1] + offsets.max()
        _require(np.ptp(arrivals) <= _duration(self._f), "with tc_range, the delays span more than the segment")
        spread = math.sqrt(model.components)  # The components' errors add in quadrature.
        share = accuracy and accuracy / model.channels / spread
        ranges = _narrowed(rule, bounds)
        observed = [_observed(self._f, *each) for each in zip(*_by_channel(model.channels, data, psd), strict=True)]
        self._data, self._bin_weights = map(np.array, zip(*observed, strict=True))
        self._channels = [_StartUp(rule, *each, ranges, arrivals, share) for each in observed]
        self.error = spread * sum(channel.error for channel in self._channels)
        boxes = {tuple(box.items()): box for channel in self._channels for box in channel.refused}
        self.refused = list(boxes.values())
        self._set_bounds(ranges | self._delays | {"tc": tc_range, "scale": (0.0, math.inf)})
        self._largest_error = max(accuracy or 0.0, _LARGEST_ERROR)

        overlaps, parts = join_tables([channel.tables for channel in self._channels])
        crosses = overlaps
        if len(self._groups) > 1:
            lags = np.array([offsets[j] - offsets[k, ::-1] for j, k in self._delayed_pairs()])
            cross_tables = functools.partial(_cross_tables, _parts_within(rule, model.box(ranges)), self._limits)
            crosses, _ = join_tables([cross_tables(each, (lags.min(), lags.max())) for each in self._bin_weights])
        places = np.zeros(model.components, int)
        for name, components in self._groups.items():
            places[components] = self.names.index(name) if name else -1
        self.state = tuple(_SumState(self._limits, overlaps, crosses, parts, places))

    def _delayed_pairs(self) -> Iterator[tuple[int, int]]:
        """The numbers of two groups, of which the first has a component after one of the second's."""
        groups = enumerate(self._groups.values())
        return ((j, k) for (j, one), (k, other) in itertools.permutations(groups, 2) if max(one) > min(other))

    @functools.cached_property
    def kernel(self) -> Any:
        """``kernel(theta, state)`` is log L, for compiled code."""
        return _sum_kernel(self._model)

    @functools.cached_property
    def _whitening(self) -> _Array:
        """sqrt(4 df / S), shaped (channels, 1, N)."""
        return np.sqrt(self._bin_weights)[:, None]

    @functools.cached_property
    def _white_data(self) -> _Array:
        return self._data * self._whitening[:, 0]

    def _components(self, theta: _Array, f: _Array) -> _Array:
        """Shaped (channels, components, frequencies), each at its own time."""
        h = self._model(f, theta).reshape(self._model.channels, self._model.components, f.size)
        for name, components in self._groups.items():
            time = theta[-2] + (theta[self.names.index(name)] if name else 0.0)
            h[:, components] *= np.exp(-2j * np.pi * time * f) if time else 1.0
        return h

    def _white_rows(self, theta: _Array) -> _Array:
        """A real row for each component, such that dot products are inner products, summed over the channels."""
        white = self._components(theta, self._f) * self._whitening
        return np.ascontiguousarray(white.swapaxes(0, 1)).view(float).reshape(self._model.components, -1)

    def on_all_bins(self, theta: ArrayLike) -> float:
        """log L at one point, without the quadrature."""
        point = _point(_points(theta, self.names, "theta"), self.names)
        rows = point[-1] * self._white_rows(point)
        b = rows @ self._white_data.view(float).ravel()
        precision = np.eye(len(rows)) + rows @ rows.T
        return float(b @ np.linalg.solve(precision, b) - np.linalg.slogdet(precision)[1]) / 2

    def compare(self, samples: "ArrayLike | Chain") -> Any:
        """log L here minus log L on all bins: at points (k,) or (n, k), or at up to 1,000 samples of a chain."""
        points = _points(samples, self.names, "samples")
        points = _evenly(points, 1000) if isinstance(samples, Chain) else points
        errors = [self(theta) - self.on_all_bins(theta) for theta in np.atleast_2d(points)]
        return errors[0] if points.ndim == 1 else np.array(errors)

    def amplitudes(self, samples: "ArrayLike | Chain", seed: Any = None) -> _Array:
        """One draw of the a_k at each sample of a chain, or at each of some points, as (samples, components).

        They are normal, with the mean scale (1 + M)^-1 b and the covariance scale^2 (1 + M)^-1.
        """
        points = _points(samples, self.names, "samples")
        distinct, copies = np.unique(np.atleast_2d(points), axis=0, return_inverse=True)
        state = _State(*_SumState(*self.state).overlaps)
        nodes_of = functools.cache(functools.partial(_increasing_nodes, state))  # Uncompiled, its loop is slow.
        factors = np.array([self._factor(theta, state, nodes_of) for theta in distinct])[copies.ravel()]
        y = factors[..., -1:] + np.random.default_rng(seed).standard_normal((*factors.shape[:2], 1))
        in_scales = np.linalg.solve(factors[..., :-1].swapaxes(1, 2), y)
        return points[..., -1:] * in_scales.reshape(*points.shape[:-1], -1)

    def _factor(self, theta: _Array, state: _State, nodes_of: _Function) -> _Array:
        """C and y, as `_integrate_amplitudes` leaves them."""
        _require(self(theta) > -math.inf, f"{_describe(self.names, theta)} lies outside the likelihood's bounds")
        n = _part_holding(state, theta)
        h = self._model(nodes_of(n), theta).reshape(self._model.channels, self._model.components, -1)
        products = _sum_products(h.take(state.ranks[n, : state.parts[n]["nodes"]], axis=2), theta, self.state, n)
        _integrate_amplitudes(products)
        return products

    def signal(self, theta: ArrayLike, amplitudes: ArrayLike) -> _Array:
        """The sum on all bins at one point, with these a_k. It has a row for each channel, if the model has."""
        a = _numbers(amplitudes, "amplitudes")
        _require(a.shape == (self._model.components,), f"amplitudes must be {self._model.components} numbers")
        point = _point(_points(theta, self.names, "theta"), self.names)
        return (a @ self._components(point, self._f)).reshape(*self._model.shape[:-1], -1)

    def search(
        self,
        intrinsic: ArrayLike,
        tc_range: tuple[float, float] | None = None,
        delays: Mapping[str, Any] | None = None,
    ) -> _Array:
        """Complete each point with its best tc, delays and scale, by FFTs.

        The components that have no delay are fitted first, and each delayed group to what the earlier ones leave.

        Parameters
        ----------
        intrinsic : One point or several, of the model's parameters. Delays may follow them, and are replaced.
        tc_range, delays : The ranges to search, with the delays by name. By default they are the likelihood's own.
        """
        size = len(self._model.names)
        points = _numbers(intrinsic, "intrinsic")
        has_delays = points.shape[-1:] == (len(self.names) - 2,)
        points = _points(points[..., :size] if has_delays else points, self._model.names, "intrinsic")
        low, high = _time_range(self._f, self.bounds["tc"] if tc_range is None else tc_range)
        offsets = {"": (0.0, 0.0), **self._delays, **(delays or {})}
        fitters = {name: _GroupFit(self._f, low + offsets[name][0], high + offsets[name][1]) for name in self._groups}

        best = np.pad(np.atleast_2d(points), ((0, 0), (0, len(self.names) - size)))
        for theta in best:
            white = self._components(theta, self._f) * self._whitening
            left, earliest, latest = self._white_data, low, high
            amplitudes, arrivals = np.zeros(self._model.components), {}
            for name, components in self._groups.items():
                ends = earliest + offsets[name][0], latest + offsets[name][1]
                arrivals[name], amplitudes[components], left = fitters[name](white[:, components], left, *ends)
                earliest = max(earliest, arrivals[name] - offsets[name][1])  # The tc that the groups so far allow.
                latest = min(latest, arrivals[name] - offsets[name][0])
            tc = np.clip((earliest + latest) / 2, low, high)
            theta[size:-2] = [np.clip(arrivals[name] - tc, *offsets[name]) for name in self._delays]
            theta[-2:] = tc, math.sqrt(np.mean(amplitudes**2))
        return best.reshape(*points.shape[:-1], len(self.names))

    def fisher(self, theta: ArrayLike) -> _Array:
        """The signal's Fisher matrix once its amplitudes are fitted, on average over their prior. It uses all bins.

        The entry of `scale` is sum_k <h_k|h_k>, as if the signal grew in proportion to it.
        """
        point = _point(theta, self.names)
        rows = self._white_rows(point)
        steps = 1e-7 * np.ptp(self._limits[:-1], axis=1)
        steps = np.where(point[:-1] - steps > self._limits[:-1, 0], -steps, steps)
        moved = point + np.pad(np.diag(steps), ((0, 0), (0, 1)))
        slopes = np.array([self._white_rows(each) - rows for each in moved]) / np.where(steps, steps, 1)[:, None, None]
        slopes -= slopes @ rows.T @ np.linalg.pinv(rows @ rows.T, hermitian=True) @ rows
        fisher = np.pad(point[-1] ** 2 * np.einsum("ikn,jkn->ij", slopes, slopes), (0, 1))
        fisher[-1, -1] = np.sum(rows**2)
        return fisher

    @property
    def _search_draws(self) -> int:
        return min(max(2**25 // (self._f.size * self._model.channels * self._model.components), 16), 2**12)

    def _not_a_number(self, theta: _Array) -> ValueError:
        refusals = [refusal for channel in self._channels for refusal in channel.refusals]
        cure = "unless the model is, components all but cancel there; lower the scale, or build with a smaller tol"
        return _refusal_at(self, refusals, theta) or ValueError(f"{super()._not_a_number(theta)}; {cure}")

    def check_prior(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Raise ValueError if a run over these ranges, one for each name, would be wrong. `metropolis` calls it.

        Components that nearly cancel may be far louder than the data. So log L is tried at the largest scale.
        """
        _time_range(self._f, ranges["tc"])
        for channel in self._channels:
            channel.check_prior(ranges)
        box = np.array([ranges[name] for name in self.names]).T.clip(*self._limits.T)
        box[0, -1] = box[1, -1]
        trials = _draw(np.random.default_rng(0), box, 64, on_edge=0.6)
        errors = np.abs(self.compare(trials))
        _require(
            errors.max() <= self._largest_error,
            f"log L is off by {errors.max():.2g} at {_describe(self.names, trials[errors.argmax()])}; "
            "lower the prior's largest scale, or build the rule with a smaller tol",
        )

    def provenance(self) -> dict[str, Any]:
        """What a chain records of this likelihood: the model, a hash of the inputs, and the rule's tol and range."""
        digests = "".join(_data_digest(self._f, *each) for each in zip(self._data, self._bin_weights, strict=True))
        return {
            "model": self._model.label,
            "data_sha256": hashlib.sha256(digests.encode()).hexdigest(),
            "tol": self._channels[0].tol,
            "bounds": {name: list(self.bounds[name]) for name in self.names[:-1]},
            "parts": self._channels[0].parts,
            "delayed": self._groups,
        }


class _GroupFit:
    """Fits components that arrive together to whitened data, at the best of the times from `low` to `high`."""

    def __init__(self, f: _Array, low: float, high: float) -> None:
        self.f = f
        self.times = _searched_times(f, low, high)
        self.sum_over_bins = _fourier_sum(f, np.ones(f.size), self.times)

    def __call__(self, h: _Array, data: _Array, earliest: float, latest: float) -> tuple[float, _Array, _Array]:
        """The time within these, the amplitudes, and what the fit leaves. h is (channels, components, N)."""
        gram = np.einsum("cjn,ckn->jk", h, h.conj()).real
        inverse = np.linalg.pinv(gram, 1e-8, hermitian=True)
        time = earliest
        if earliest < latest:
            b = self.sum_over_bins(np.einsum("cjn,cn->jn", h, data.conj())).real
            snr = np.sqrt(np.abs(np.sum(b * (inverse @ b), axis=0)))
            first, last = np.array([earliest, latest]) / self.times.spacing - self.times.ticks[0]
            first = max(math.floor(first), 0)
            place = first + _highest_crests(snr[None, first : math.ceil(last) + 1])[0][0]
            time = np.clip((self.times.ticks[0] + place) * self.times.spacing, earliest, latest)
        h = h * np.exp(-2j * np.pi * time * self.f)
        amplitudes = inverse @ np.einsum("cjn,cn->j", h, data.conj()).real
        return time, amplitudes, data - amplitudes @ h


def _delayed_groups(delays: Any, count: int) -> tuple[dict[str, tuple[float, float]], dict[str, list[int]]]:
    """Each delay's range, and its components, by its name. Those that have none come first, under the name ""."""
    _require(isinstance(delays, Mapping), "delays must map the numbers of components to (low, high)")
    ranges, groups = {}, {}
    undelayed = list(range(count))
    for key, entry in delays.items():
        components = list(key) if isinstance(key, tuple) and key else [key]
        for k in components:
            _require(k in undelayed, f"delays names {k!r}; the components are 0 to {count - 1}, each with one delay")
            undelayed.remove(k)
        name = f"delay_{int(components[0])}"
        ranges[name] = _range_of_entry(entry, f"delays[{key!r}]")
        groups[name] = [int(k) for k in components]
    return ranges, ({"": undelayed} if undelayed else {}) | groups


def _by_channel(channels: int, data: Any, psd: Any) -> tuple[Sequence[Any], Sequence[Any]]:
    """The data and the PSD of each channel. A series stays what it is, so that its grid and unit are checked."""
    spectra = list(data) if np.ndim(data) == 2 else [data]
    has_rows = np.ndim(psd) == 2 or (np.shape(psd) == (channels,) and channels > 1)
    noises = list(psd) if has_rows else [psd] * channels
    for name, rows in (("data", spectra), ("psd", noises)):
        _require(len(rows) == channels, f"{name} has {len(rows)} row(s), and the model has {channels} channel(s)")
    return spectra, noises


# ---- Input checks ----------------------------------------------------------------------------------------------------


def _points(values: "ArrayLike | Chain", names: Sequence[str], label: str) -> _Array:
    """One point (k,) or several (n, k). They may be given by name, or as a chain, with those that it held fixed."""
    if isinstance(values, Chain):
        _require(set(values) == set(names), f"the chain's parameters are not {names}")
        return np.column_stack([values[name] for name in names])
    if isinstance(values, Mapping):
        _require(set(values) == set(names), f"{label} must have {names}")
        by_name: Mapping[Any, Any] = values
        values = np.transpose([by_name[name] for name in names])
    points = _numbers(values, label)
    fits = points.ndim in (1, 2) and points.shape[-1] == len(names)
    _require(fits, f"{label} has shape {points.shape}, but its last axis must hold {names}")
    return points


def _describe_box(names: Sequence[str], box: _Array) -> str:
    return ", ".join(f"{name} {low:.6g} to {high:.6g}" for name, (low, high) in zip(names, box.T, strict=False))


def _not_a_number(names: Sequence[str], theta: _Array, what: str = "the likelihood") -> ValueError:
    message = f"{what} is NaN or +inf at {_describe(names, theta)}"
    if "tc" in names and abs(theta[names.index("tc")]) > 1e6:
        message += "; tc must count from the segment's start"
    return ValueError(message)


def _time_range(f: _Array, tc_range: Any) -> tuple[float, float]:
    low, high = _interval(_ends(tc_range) if _is_distribution(tc_range) else tc_range, "tc_range", may_be_a_point=True)
    duration = _duration(f)
    too_long = f"tc_range spans {high - low:g} s, which is longer than the {duration:g} s segment"
    _require(high - low <= duration * (1 + 1e-12), too_long)
    too_far = f"tc_range is far outside the {duration:g} s segment: count from its start, not in GPS time"
    _require(max(-low, high) <= 2 * duration, too_far)
    return low, high


def _observed(f: _Array, data: ArrayLike, psd: ArrayLike) -> tuple[_Array, _Array]:
    """The data as a fresh array, and 4 df / S, once both are seen to lie on the grid f and to suit each other."""
    spectrum = _numbers(data, "data", complex)
    sizes = f"data has shape {spectrum.shape} but the grid has {f.size} frequencies"
    _require(spectrum.shape == f.shape, f"{sizes}; pass np.fft.rfft(strain) / fs, on the same grid")
    for name, series in (("data", data), ("psd", psd)):  # gwpy's and PyCBC's series know their own grid.
        own = getattr(series, "frequencies", getattr(series, "sample_frequencies", f))
        same = np.shape(own) == f.shape and _agree(np.asarray(own), f, f[-1])
        _require(same, f"{name} is on another frequency grid than {f[0]:g}, {f[1]:g}, ... {f[-1]:g} Hz")
    bin_weights = _bin_weights(f, psd)
    _check_convention(data, f, bin_weights)
    for message in _noise_warnings(f, spectrum, bin_weights):
        warnings.warn(message, stacklevel=4)
    return spectrum, bin_weights


def _check_convention(data: Any, f: _Array, bin_weights: _Array) -> None:
    """Refuse a series whose unit shows that it is not a transform in strain / Hz.

    gwpy's ``TimeSeries.fft()`` is 2 / T times that, and keeps the strain's own unit and epoch. It cannot be converted
    blindly, since someone may have rescaled it by hand; if its noise shows that they have, it is taken as it is.
    """
    power = _power_of_seconds(data)
    if power is None or power == 1:
        return
    if power == 0 and not str(data.unit) and getattr(data, "epoch", None) is None:  # An array with a grid, no more.
        return
    duration = _duration(f)
    level = _noise_level(np.asarray(data), bin_weights)
    rescaled = level > 0 and abs(math.log(level)) < min(abs(math.log(2 / duration)), 0.5)
    _require(
        power == 0 and (rescaled or math.isclose(duration, 2)),
        f"data has the unit '{data.unit}', and a transform here is in strain / Hz. gwpy's TimeSeries.fft() is 2 / T "
        f"times that: pass np.fft.rfft(strain.value) / fs, or data.value * {duration / 2:g}; or just data.value, "
        "if you have rescaled it already",
    )


# ======================================================================================================================
# PART III. THE ADAPTIVE SAMPLER, THE EVIDENCE AND THE DIAGNOSTICS
# ======================================================================================================================

__all__ += [
    "Chain",
    "ChainWarning",
    "Diagnostics",
    "Evidence",
    "Ladder",
    "check_ranges",
    "convergence_warnings",
    "diagnose",
    "evidence",
    "metropolis",
    "pool_evidence",
    "pressed_edges",
    "tune_ladder",
]

# ---- The tempered walk -----------------------------------------------------------------------------------------------
# The sampler moves in coordinates u. Each is a free parameter, or its logarithm where that straightens the ridges
# along which amplitude trades against shape. It keeps one walker at each temperature 1 / beta, and the walker at
# beta = 1 samples the posterior. NumPy draws the moves, a block at a time, which saves compiling them.


class _Space(NamedTuple):
    """The prior's box, with an entry for each free parameter."""

    free: _Array  # Its place in theta.
    low: _Array  # The ends of its coordinate u...
    high: _Array
    least: _Array  # ...and of the parameter itself.
    most: _Array
    period: _Array  # 0 if it is not periodic.
    logged: _Array  # Whether u is its logarithm.
    tilt: _Array  # The prior's density is exp(tilt u): 1 for a uniform parameter that moves in its logarithm.
    normal: _Array  # Whether u is the normal deviate of its quantile, whose density is exp(-u^2 / 2).


# One of SciPy's distributions is held as (low, high, quantiles), with a quantile at each of these normal deviates.
_REACH, _CELLS = 6.0, 4096
_DEVIATES = np.linspace(-_REACH, _REACH, _CELLS + 1)

_AXIS_RECORD = np.dtype([(name, int if name == "free" else float) for name in _Space._fields])  # As kernels read it.


class _Walkers(NamedTuple):
    """The walkers now, with an entry for each temperature; or their trace, with a row of steps for each."""

    position: _Array
    log_l: _Array
    log_prior: _Array


class _Moves(NamedTuple):
    """What the proposals are made from, with an entry for each temperature."""

    beta: _Array
    factor: _Array  # C for the random walk, from the covariance of the walker's past or from the Fisher matrix.
    scale: _Array  # The random walk's step, in units of that.
    past: _Array  # Earlier positions.
    trust: _Array  # The share of moves that are drawn from the walker's own `_Mixture`.


_RANDOM_WALK, _LOCAL_WALK, _JUMP, _FULL_JUMP, _REDRAW, _OTHER_FIT, _OWN_FIT = range(7)

# One move of one walker. A vector goes with it, which is a step from where the walker is, or else a new position.
_MOVE_RECORD = np.dtype(
    [
        ("walker", int),
        ("kind", int),
        ("source", int),  # For a draw from a fit, the temperature whose mixture it is from. For _REDRAW, the axis.
        ("log_r", float),  # For the acceptance of the move...
        ("swap_log_r", float),  # ...and of a swap with the next colder walker after it. It is inf if none is offered.
    ]
)


@_njit()
def _tempered_chain(
    kernel: _Function,
    state: Any,
    log_prior: _Function,
    axes: _Array,
    quantiles: _Array,
    theta: _Array,
    walkers: _Array,
    rungs: _Array,
    gain: float,
    mixture: tuple[_Array, _Array, _Array],
    moves: _Array,
    vectors: _Array,
    visited: _Array,
) -> bool:
    """Make these moves, each a Metropolis-Hastings step with L raised to its walker's beta.

    `walkers` has a row (u..., log L, log prior) for each temperature. After each move the walker's row is copied to
    `visited`, with 1 in its last place if the move was accepted, and else 0. `theta` holds the fixed parameters.
    Return False at a point where the posterior is NaN or +inf, which is left in theta.
    """
    d = axes.size
    for n in range(moves.size):
        move = moves[n]
        t = move["walker"]
        rung = rungs[t]
        x = walkers[t]
        y = visited[n]
        log_prior_y = _propose(axes, quantiles, move, rung["scale"], vectors[n], x, y, theta)
        if log_prior_y > -math.inf:
            log_prior_y += log_prior(theta)
        log_l_y = kernel(theta, state) if log_prior_y > -math.inf else 0.0
        if not log_l_y + log_prior_y < math.inf:
            return False

        log_q_y = math.nan
        log_hastings = 0.0
        if move["kind"] >= _OTHER_FIT and log_prior_y > -math.inf:
            log_q_y = _log_mixture(y, axes, mixture, move["source"])
            if rung["source"] != move["source"]:  # Otherwise q(x) is known from an earlier move.
                rung["source"] = move["source"]
                rung["log_q"] = _log_mixture(x, axes, mixture, move["source"])
            log_hastings = rung["log_q"] - log_q_y
        log_l_ratio = rung["beta"] * (log_l_y - x[d]) if rung["beta"] > 0 else 0.0
        accepted = 0.0
        if _is_accepted(move["log_r"], log_l_ratio, log_prior_y - x[d + 1], log_hastings):
            accepted = 1.0
            y[d] = log_l_y
            y[d + 1] = log_prior_y
            _copy(y, x)
            rung["log_q"] = log_q_y
            if move["kind"] < _OTHER_FIT:
                rung["source"] = -1
        if move["kind"] == _RANDOM_WALK and (rung["scale"] < 10 or accepted == 0):
            rung["scale"] *= 1 + gain * (accepted - 0.25)  # This steers it to a quarter accepted.
        if t > 0:
            _offer_swap(move["swap_log_r"], rungs[t - 1], rung, walkers[t - 1], x)
        _copy(x, y)
        y[d + 1] = accepted
    return True


# What the kernel keeps of each temperature: the random walk's scale; the count of its swaps with the next hotter one;
# and the log density at its walker of the mixture of temperature `source`, which is -1 if none is known.
_RUNG_RECORD = np.dtype([("beta", float), ("scale", float), ("swaps", float), ("source", int), ("log_q", float)])


@_inlined()
def _propose(
    axes: _Array, quantiles: _Array, move: Any, scale: float, vector: _Array, x: _Array, y: _Array, theta: _Array
) -> float:
    """Write the proposed coordinates into y and their parameters into theta. Return the log density of the box."""
    kind = move["kind"]
    log_density = 0.0
    for i in range(axes.size):
        axis = axes[i]
        if kind >= _OTHER_FIT or (kind == _REDRAW and i == move["source"]):
            u = vector[i]
        else:
            u = x[i] + (scale if kind == _RANDOM_WALK else 1.0) * vector[i]
        if not axis["low"] <= u <= axis["high"]:
            if axis["period"] == 0:
                return -math.inf
            u -= axis["period"] * np.floor((u - axis["low"]) / axis["period"])
        y[i] = u
        value = math.exp(u) if axis["logged"] else u
        if axis["normal"]:
            place = (u + _REACH) * (_CELLS / (2 * _REACH))
            cell = min(int(place), _CELLS - 1)
            value = quantiles[i, cell] + (place - cell) * (quantiles[i, cell + 1] - quantiles[i, cell])
            log_density -= 0.5 * u * u
        value = axis["least"] if value < axis["least"] else value  # Rounding must not carry it out of range.
        theta[axis["free"]] = axis["most"] if value > axis["most"] else value
        log_density += axis["tilt"] * u
    return log_density


# ---- Tempering, and the evidence -------------------------------------------------------------------------------------
# Hot walkers cross between modes and hand them down. The hottest, at beta = 0, samples the prior, so the ladder also
# links the prior to the posterior, which gives the evidence.


@_inlined()
def _offer_swap(log_r: float, cold_rung: Any, hot_rung: Any, cold: _Array, hot: _Array) -> None:
    """Exchange two walkers if r < (L_hot / L_cold)^(beta_cold - beta_hot)."""
    log_l = cold.size - 2
    if log_r < (cold_rung["beta"] - hot_rung["beta"]) * (hot[log_l] - cold[log_l]):
        cold_rung["swaps"] += 1
        cold_rung["source"] = -1
        hot_rung["source"] = -1
        for i in range(cold.size):
            cold[i], hot[i] = hot[i], cold[i]


class Ladder(NamedTuple):
    """The result of `tune_ladder`.

    Attributes
    ----------
    betas : The new inverse temperatures, from 1 down to 0.
    nearest : For each, the number of the old rung that is nearest, whose walker it should take over.
    """

    betas: _Array
    nearest: _Array


def tune_ladder(betas: ArrayLike, rejections: ArrayLike, prior_log_l: ArrayLike, most: int = 40) -> Ladder:
    """Space a ladder of temperatures so that swaps are refused equally often, at most about 6 times in 10.

    Parameters
    ----------
    betas : The inverse temperatures so far, from 1 down to 0.
    rejections : The share of swaps that each pair of neighbours has refused.
    prior_log_l : Values of log L that the walker at beta = 0 has had.
    most : The largest number of rungs.
    """
    old = _ladder(betas)
    refused = _numbers(rejections, "rejections")
    _require(refused.shape == (old.size - 1,), f"rejections must have a number for each of {old.size - 1} pairs")
    # If log L is Gaussian at each, two rungs a distance d apart refuse the share erf(d). A gap that refuses nearly all
    # thus gets several rungs, as it must where the walkers jump from noise to a loud signal within a narrow range.
    distance = np.cumsum([0, *scipy.special.erfinv(refused.clip(0.01, 0.999))])
    count = math.ceil(distance[-1] / scipy.special.erfinv(0.6)) + 1
    rungs = np.linspace(0, distance[-1], min(count, _count(most, "most", least=2)))
    # Beta = 0 has no logarithm. Where beta |log L| falls under 1, a temperature is as good as the prior.
    sizes = np.abs(np.asarray(prior_log_l, float))
    nearly_zero = min(old[-2] / 100, 1 / sizes[sizes < 1e200].max(initial=1))
    log_betas = np.interp(rungs[:-1], distance, np.log([*old[:-1], nearly_zero]))
    nearest = np.interp(rungs, distance, np.arange(distance.size)).round().astype(int)
    return Ladder(np.append(np.exp(log_betas), 0.0), nearest)


def _ladder(betas: ArrayLike) -> _Array:
    ladder = _numbers(betas, "betas")
    falls = ladder.ndim == 1 and ladder.size > 1 and ladder[0] == 1 and ladder[-1] == 0 and (np.diff(ladder) < 0).all()
    _require(falls, "betas must fall from 1 to 0")
    return ladder


class Evidence(NamedTuple):
    """The result of `evidence`.

    Attributes
    ----------
    log_z, error : ln Z, and its standard error.
    """

    log_z: float
    error: float


def evidence(betas: ArrayLike, log_l: ArrayLike) -> Evidence:
    """ln Z of one tempered chain, as a product of ratios between neighbouring rungs, each bridged at its midpoint.

    With d half the difference of two betas, Z_cold / Z_hot = mean_hot(L^d) / mean_cold(L^-d). To first order, each
    step adds its own terms of those means to the error. They are correlated, so the error is the larger of two
    estimates: from their autocorrelation time, and from the scatter of eight stretches of the chain.

    Parameters
    ----------
    betas : The inverse temperatures, from 1 down to 0.
    log_l : Shaped (temperatures, steps), with eight steps or more: each walker's log L, not multiplied by beta.
    """
    d = -np.diff(_ladder(betas))[:, None] / 2
    values = np.asarray(log_l, float)
    fits = values.ndim == 2 and len(values) == d.size + 1 and values.shape[1] >= 8
    _require(fits, f"log_l must have a row of eight steps or more for each of {d.size + 1} betas, not {values.shape}")

    def bridge(some: _Array) -> tuple[float, _Array]:
        """ln Z, and each step's share of it."""
        from_hot, hot_terms = _log_mean_exp(d * some[1:])
        from_cold, cold_terms = _log_mean_exp(-d * some[:-1])
        return float(np.sum(from_hot - from_cold)), np.sum(hot_terms - cold_terms, axis=0)

    log_z, terms = bridge(values)
    n = terms.size // 2
    tau = _autocorrelation_time(terms[: 2 * n].reshape(1, 2, n))[0] if np.ptp(terms[: 2 * n]) > 1e-12 else 1.0
    eighths = [bridge(some)[0] for some in np.array_split(values, 8, axis=1)]
    with np.errstate(invalid="ignore"):
        return Evidence(
            log_z, float(np.max([terms.std() * math.sqrt(tau / terms.size), np.std(eighths, ddof=1) / 8**0.5]))
        )


_evidence = evidence  # Pasted into a notebook, the public name may be taken for a variable.


def _log_mean_exp(x: _Array) -> tuple[_Array, _Array]:
    """ln mean(exp x) for each row, and exp x over that mean."""
    largest = x.max(axis=1, keepdims=True).clip(-1e300, 1e300)
    terms = np.exp(x - largest)
    means = terms.mean(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return (largest + np.log(means))[:, 0], terms / np.maximum(means, 1e-300)


# ---- Long-range moves, fitted during burn-in -------------------------------------------------------------------------
# A draw from a good fit to the posterior is nearly an independent sample, where a random walk needs dozens of steps
# for one. The other moves serve where the fit is poor, as in many dimensions.

# The moves other than _OWN_FIT, each as often as it is to be made.
_MOVES = np.repeat([_RANDOM_WALK, _LOCAL_WALK, _JUMP, _FULL_JUMP, _REDRAW, _OTHER_FIT], [4, 2, 4, 2, 1, 3])
_LEAST_TRUST, _MOST_TRUST = 0.15, 0.75
_GAUSSIANS = 16  # In a mixture. They are the last axis of its arrays, so that one vector instruction serves several.
_FROM_BOX = 0.1  # The share of a mixture that is uniform over the prior's box, so that nowhere is out of its reach.


class _Mixture(NamedTuple):
    """For each temperature, the density q(u) = _FROM_BOX / volume + sum_k share_k Normal(u; centre_k, C_k C_k^T)."""

    share: _Array  # (temperatures, k)
    centre: _Array  # (temperatures, d, k)
    factor: _Array  # (temperatures, k, d, d): the lower triangular C_k.
    inverse: _Array  # (temperatures, d, d, k): its inverse.
    log_height: _Array  # (temperatures, k): the log of each term at its centre, in units of the box's term.


_DENSITY_FIELDS = ("centre", "inverse", "log_height")  # Those that `_log_mixture` needs.


@_inlined(sums=True)
def _log_mixture(u: _Array, axes: _Array, mixture: tuple[_Array, _Array, _Array], t: int) -> float:
    """log q(u) for the mixture of temperature t, in units of the box's term."""
    centre, inverse, log_height = mixture
    count = log_height.shape[1]
    terms = _scratch(_GAUSSIANS)
    z = _scratch(_GAUSSIANS)
    for k in range(count):
        terms[k] = log_height[t, k]
    for i in range(axes.size):
        for k in range(count):
            z[k] = 0.0
        for j in range(i + 1):
            period = axes[j]["period"]
            for k in range(count):
                z[k] += inverse[t, i, j, k] * _shortest(u[j] - centre[t, j, k], period)
        for k in range(count):
            terms[k] -= 0.5 * z[k] * z[k]
    largest = 0.0
    for k in range(count):
        largest = terms[k] if terms[k] > largest else largest
    total = math.exp(-largest)
    for k in range(count):
        total += _exp(terms[k] - largest)
    return largest + math.log(total)


@_inlined()
def _shortest(difference: float, period: float) -> float:
    """A difference taken the short way round, if there is a period."""
    return difference - period * np.floor(difference / period + 0.5) if period > 0 else difference


def _draw_moves(
    rng: np.random.Generator, space: _Space, moves: _Moves, mixture: _Mixture | None, walker: _Array
) -> tuple[_Array, _Array]:
    """A move for each of these walkers in turn, and its vector. With no mixture, all are random walks."""
    count, d = walker.size, space.free.size
    drawn = np.empty(count, _MOVE_RECORD)
    drawn["walker"] = walker
    drawn["log_r"] = -rng.standard_exponential(count)
    drawn["swap_log_r"] = math.inf
    kind = np.full(count, _RANDOM_WALK)
    if mixture is not None:
        kind = np.where(
            rng.random(count) < moves.trust[walker], _OWN_FIT, _MOVES[rng.integers(_MOVES.size, size=count)]
        )
    drawn["kind"] = kind
    vectors = np.zeros((count, d))

    chosen = np.flatnonzero(kind == _RANDOM_WALK)
    vectors[chosen] = _gaussian_vectors(rng, moves.factor, walker[chosen])
    if mixture is None:
        return drawn, vectors

    # One Gaussian of the mixture has the shape of one mode, where their sum has not.
    chosen = np.flatnonzero(kind == _LOCAL_WALK)
    gaussians = walker[chosen] * _GAUSSIANS + rng.integers(_GAUSSIANS, size=chosen.size)
    vectors[chosen] = _gaussian_vectors(rng, mixture.factor.reshape(-1, d, d), gaussians) / math.sqrt(d)

    chosen = np.flatnonzero((kind == _JUMP) | (kind == _FULL_JUMP))
    vectors[chosen] = _differential_evolution(rng, space, moves.past, walker[chosen], kind[chosen] == _FULL_JUMP)

    chosen = np.flatnonzero(kind == _REDRAW)  # One coordinate anew, from its whole range.
    axis = rng.integers(d, size=chosen.size)
    drawn["source"][chosen] = axis
    vectors[chosen, axis] = rng.uniform(space.low[axis], space.high[axis])

    # At times the fit is another temperature's, which may know of a mode that this walker has not met.
    chosen = np.flatnonzero(kind >= _OTHER_FIT)
    source = np.where(kind[chosen] == _OWN_FIT, walker[chosen], rng.integers(moves.beta.size, size=chosen.size))
    drawn["source"][chosen] = source
    vectors[chosen], wraps = _independent_draws(rng, space, mixture, source)
    drawn["log_r"][chosen[wraps]] = math.inf
    return drawn, vectors


def _gaussian_vectors(rng: np.random.Generator, factors: _Array, chosen: _Array) -> _Array:
    """C z for normal z, for each of the chosen factors C."""
    return np.einsum("nij,nj->ni", factors.take(chosen, axis=0), rng.standard_normal((chosen.size, factors.shape[1])))


def _differential_evolution(
    rng: np.random.Generator, space: _Space, past: _Array, walker: _Array, full: _Array
) -> _Array:
    """gain (a - b), for two past positions of each walker. It follows any shape, and at full length hops modes."""
    a, b = past[walker, rng.integers(past.shape[1], size=(2, walker.size))]
    differences = a - b
    for i in np.flatnonzero(space.period):
        differences[:, i] = _shortest(differences[:, i], space.period[i])
    gain = np.where(full, 1.0, 2.5 / math.sqrt(space.free.size) * rng.random(walker.size) ** 2)
    return gain[:, None] * differences


def _independent_draws(
    rng: np.random.Generator, space: _Space, mixture: _Mixture, source: _Array
) -> tuple[_Array, _Array]:
    """A point from each of these temperatures' mixtures; and which of them wrap, which the density leaves out."""
    d = space.free.size
    # The cumulative shares of temperature t run from t to t + 1 - _FROM_BOX, so one search serves all temperatures.
    cumulative = np.arange(len(mixture.share))[:, None] + np.cumsum(mixture.share, axis=1)
    gaussians = np.searchsorted(cumulative.ravel(), source + rng.random(source.size), side="right")
    from_box = np.flatnonzero(gaussians >= (source + 1) * _GAUSSIANS)
    gaussians[from_box] = 0
    offsets = _gaussian_vectors(rng, mixture.factor.reshape(-1, d, d), gaussians)
    offsets[from_box] = 0
    points = offsets + np.moveaxis(mixture.centre, 2, 1).reshape(-1, d).take(gaussians, axis=0)
    points[from_box] = rng.uniform(space.low, space.high, (from_box.size, d))
    periodic = np.flatnonzero(space.period)
    wraps = 2 * np.abs(offsets[:, periodic]) > space.period[periodic]
    return points, np.logical_or.reduce(wraps, axis=1)


class _Gaussians(NamedTuple):
    """Some terms of a mixture for each temperature, as the fits handle them."""

    share: _Array  # (temperatures, k)
    centre: _Array  # (temperatures, k, d)
    covariance: _Array  # (temperatures, k, d, d)


def _mixture(space: _Space, *groups: _Gaussians) -> _Mixture:
    """These Gaussians as the kernels need them, with their shares normalised. Spare places get a share of nothing."""
    share, centre, covariance = (np.concatenate(arrays, axis=1) for arrays in zip(*groups, strict=True))
    d = centre.shape[2]
    factor = np.linalg.cholesky(covariance * (1 + 1e-10 * np.eye(d)))
    inverse = np.linalg.inv(factor)
    places = np.arange(_GAUSSIANS) % share.shape[1]
    share = np.where(places == np.arange(_GAUSSIANS), share[:, places], 1e-300)
    share *= (1 - _FROM_BOX) / share.sum(axis=1, keepdims=True)
    box_in_widths = np.einsum("tkii->tki", inverse) * (space.high - space.low) / math.sqrt(2 * math.pi)
    log_height = np.log(share / _FROM_BOX) + np.log(box_in_widths).sum(axis=2)[:, places]
    arrays = (np.moveaxis(centre[:, places], 1, -1), factor[:, places], np.moveaxis(inverse[:, places], 1, -1))
    return _Mixture(*map(np.ascontiguousarray, (share, *arrays, log_height)))


def _fit_gaussian(past: _Array, last_factors: _Array) -> _Gaussians:
    """One Gaussian for the past positions (temperatures, n, d) of each walker."""
    temperatures, n, d = past.shape
    centres = past.mean(axis=1)
    offsets = past - centres[:, None]
    # The last proposal counts as d samples, so that a walker that never moved still has a covariance.
    last = d * last_factors @ last_factors.transpose(0, 2, 1)
    covariances = (offsets.transpose(0, 2, 1) @ offsets + last) / (n + d)
    return _Gaussians(np.ones((temperatures, 1)), centres[:, None], covariances[:, None] * (1 + 1e-10 * np.eye(d)))


def _fit_gaussians(past: _Array, overall: _Gaussians, count: int) -> _Gaussians:
    """So many Gaussians for each walker's past, by expectation-maximisation from evenly spaced samples of it.

    With v = (1, u), a Gaussian's exponent is linear in the products v_i v_j, and so are the moments that fit it anew.
    Each half of a round is then one matrix product. u is whitened by the overall Gaussian, so that few digits cancel.
    """
    temperatures, n, d = past.shape
    if temperatures > 1 and past.size * d > 2**22:  # The products of all temperatures would fill the memory.
        fits = [_fit_gaussians(past[[t]], _Gaussians(*(a[[t]] for a in overall)), count) for t in range(temperatures)]
        return _Gaussians(*map(np.concatenate, zip(*fits, strict=True)))
    whitening = np.linalg.cholesky(overall.covariance)
    u = np.linalg.inv(whitening[:, 0]) @ (past - overall.centre).transpose(0, 2, 1)
    v = np.concatenate([np.ones((temperatures, 1, n)), u], axis=1)
    i, j = np.triu_indices(d + 1)
    products = v[:, i] * v[:, j]

    identity = np.broadcast_to(np.eye(d), (temperatures, count, d, d))
    share = np.full((temperatures, count), 1 / count)
    centre = u[:, :, (np.arange(count) + 1) * n // (count + 1)].transpose(0, 2, 1)
    covariance = identity / 4
    for _ in range(6):
        to_offset = np.concatenate([-centre[..., None], identity], axis=3)  # It takes v to u - centre.
        exponent = -0.5 * to_offset.swapaxes(2, 3) @ np.linalg.inv(covariance) @ to_offset
        exponent[..., 0, 0] += np.log(share) - np.linalg.slogdet(covariance)[1] / 2
        log_terms = (exponent[..., i, j] * np.where(i == j, 1, 2)) @ products
        log_terms -= log_terms.max(axis=1, keepdims=True)
        terms = np.exp(log_terms.astype(np.float32).clip(-60))  # NumPy vectorises exp in single precision alone.
        belonging = (terms / terms.sum(axis=1, keepdims=True)).astype(float)
        moments = np.empty(exponent.shape)
        moments[..., i, j] = moments[..., j, i] = belonging @ products.transpose(0, 2, 1)

        members = moments[..., 0, 0] + d  # As above, the last covariance counts as d samples.
        shift = (to_offset @ moments)[..., 0] / members[..., None]
        second_moment = (to_offset @ moments @ to_offset.swapaxes(2, 3) + d * covariance) / members[..., None, None]
        covariance = second_moment - shift[..., None] * shift[..., None, :] + 1e-10 * identity
        centre = centre + shift
        share = members / members.sum(axis=1, keepdims=True)
    centre = overall.centre + (whitening @ centre[..., None])[..., 0]
    return _Gaussians(share, centre, whitening @ covariance @ whitening.swapaxes(2, 3))


def _unwrap(u: _Array, periods: _Array) -> _Array:
    """Samples (..., n, d), with each periodic parameter moved to within half a period of its mean."""
    u = u.copy()
    for i in np.flatnonzero(periods):
        turns = np.exp(2j * np.pi * u[..., i] / periods[i])
        mean_angle = np.angle(turns.mean(axis=-1, keepdims=True))
        u[..., i] = (mean_angle + np.angle(turns * np.exp(-1j * mean_angle))) * periods[i] / (2 * np.pi)
    return u


# ---- A search that covers the prior ----------------------------------------------------------------------------------
# A narrow peak can hold the whole posterior and fill a billionth of the prior, and no walker would meet it by chance.
# So templates are laid closely enough for one to match any signal. A scout climbs from each of the best that stand
# apart, and the peaks that they reach join every temperature's mixture.

_MISMATCH = 0.15  # The share of a signal's SNR that the nearest template may lose.
_SCOUTS = 8
_PEAKS = 5  # The most that a mixture holds.
_MIN_COVERAGE = 0.9  # Below it, a chain warns.


class _Peaks(NamedTuple):
    """Separate peaks of the posterior, each as a Gaussian, the heaviest first."""

    walkers: _Walkers
    covariance: _Array


class _Search:
    """Where a problem's chains start.

    Attributes
    ----------
    needed : Whether any free parameter lacks a given start.
    templates : How many are needed to cover the prior, or else how many can be afforded.
    coverage : The share of the prior that they match, if the likelihood has a Fisher matrix to tell it by.
    """

    def __init__(self, problem: "_Problem") -> None:
        self.problem = problem
        self.like = problem.like
        self.needed = any(problem.names[i] not in problem.start for i in problem.space.free)
        self.templates = getattr(self.like, "_search_draws", 256)
        self.coverage: float | None = None
        delay_names = getattr(self.like, "delay_names", ())
        self.delays = {name: problem.box[:, problem.names.index(name)] for name in delay_names}
        if self.needed and hasattr(self.like, "search") and hasattr(self.like, "fisher"):
            cells = np.array([self._cell(theta) for theta in self._scattered(np.random.default_rng(0), 24)])
            self.templates = min(max(math.ceil(4 / cells.min()), 32), self.templates)
            self.coverage = round(float(np.mean(1 - np.exp(-self.templates * cells))), 4)

    def _cell(self, theta: _Array) -> float:
        """The share of the prior's shapes that a template here matches, once times and amplitudes are fitted.

        A step x costs the share x^T F x / 2 of the SNR, where F is the Fisher matrix of a signal with SNR 1.
        """
        names, free = self.problem.names, self.problem.space.free
        left_out = (*names[-2:], *self.delays, *self.problem.start)
        shapes = [n for n, i in enumerate(free) if names[i] not in left_out]
        theta[-1] = 1.0
        fisher = self.like.fisher(theta)
        if not (shapes and fisher[-1, -1] > 0):
            return 1.0
        metric = self.problem.across_box(fisher, theta) / (2 * _MISMATCH * fisher[-1, -1])
        extent = np.linalg.inv(metric + np.diag(1e-3 + 1e-12 * metric.diagonal()))  # Finite if it is degenerate.
        radii = np.sqrt(np.abs(np.linalg.eigvalsh(extent[np.ix_(shapes, shapes)])))
        return float(np.prod(np.clip(1.7 * radii, 1e-9, 1.0)))  # An ellipsoid fills a box of about 1.7 radii a side.

    def _with_start(self, thetas: _Array) -> _Array:
        start = self.problem.start
        thetas[:, [self.problem.names.index(name) for name in start]] = list(start.values())
        return thetas

    def _scattered(self, rng: np.random.Generator, count: int) -> _Array:
        space = self.problem.space
        cube = _evenly_scattered(rng, count, space.free.size)
        u = np.where(space.normal, 1.5 * scipy.special.ndtri(cube), space.low + cube * (space.high - space.low))
        return self._with_start(self.problem.to_thetas(u.clip(space.low, space.high)))

    def _completed(self, thetas: _Array, tc_range: _Array | None = None) -> _Array:
        """The same shapes, each with its best tc and amplitude."""
        box = self.problem.box
        times = [box[:, -2] if tc_range is None else tc_range, *([self.delays] if self.delays else [])]
        found = np.asarray(self.like.search(thetas[:, :-2], *times), float)
        wrong = f"the likelihood's search returned shape {found.shape}, but must give a value for each of its names"
        _require(found.shape == thetas.shape, wrong)
        return self._with_start(found.clip(*box))

    def first_look(self, rng: np.random.Generator) -> _Array:
        """Points all over the prior, each also with its best tc and amplitude if the likelihood can search."""
        if not self.needed:
            return self._with_start(self.problem.box[:1].copy())
        if not hasattr(self.like, "search"):
            return self._scattered(rng, 4096)
        thetas = self._scattered(rng, self.templates)
        return np.vstack([thetas, self._completed(thetas)])

    def second_look(self, thetas: _Array) -> _Array:
        """The scouts' points, their shapes searched anew, and the first of those in eight stretches of tc.

        A rough template may have picked the wrong cycle of a wave, and it hides any weaker signal of its own shape.
        """
        if not hasattr(self.like, "search"):
            return thetas
        earliest, latest = self.problem.box[:, -2]
        edges = np.unique(np.linspace(earliest, latest, 9))
        echoes = [self._completed(thetas[:1], edges[n : n + 2]) for n in range(edges.size - 1)]
        return np.vstack([thetas, self._completed(thetas), *echoes])

    def widths(self, walkers: _Walkers) -> _Array:
        """Roughly how far each walker can move along each coordinate before log L bends by 2."""
        problem, space = self.problem, self.problem.space
        steps = 8.0 ** np.arange(-9, 0)[:, None] * (space.high - space.low)
        widths = np.empty_like(walkers.position)
        for i in range(space.free.size):
            probes = np.tile(walkers.position, (2, len(steps), 1, 1))
            probes[..., i] += np.multiply.outer([-1, 1], steps[:, i, None])
            thetas = problem.to_thetas(probes.clip(space.low, space.high).reshape(-1, space.free.size))
            bend = problem.walkers_at(thetas).log_l.reshape(probes.shape[:-1]).mean(axis=0) - walkers.log_l
            widths[:, i] = 2 * steps[np.cumprod(np.abs(bend[1:]) < 2, axis=0).sum(axis=0), i]
        return widths


def _evenly_scattered(rng: np.random.Generator, count: int, d: int) -> _Array:
    """Points of the unit cube that leave smaller holes than random ones: Roberts's sequence, from a random start."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (d + 1))
    return (rng.random(d) + np.arange(count)[:, None] / root ** np.arange(1, d + 1)) % 1


def _standing_apart(position: _Array, log_l: _Array) -> _Array:
    """Among good points of the unit cube, given best first, those that are farthest from any better one."""
    good = position[log_l >= log_l[0] - max(abs(log_l[0]) / 2, 10.0)][:256]
    distances = np.sum((good[:, None] - good) ** 2, axis=2)
    to_better = np.where(np.tri(len(good), k=-1), distances, math.inf).min(axis=1)
    return np.sort(np.argsort(-to_better, kind="stable")[:_SCOUTS])


def _separate_peaks(space: _Space, walkers: _Walkers, covariance: _Array) -> _Peaks:
    """Rank the scouts by the mass around them, and drop each that is within four widths of a heavier one."""
    log_mass = walkers.log_l + walkers.log_prior + np.linalg.slogdet(covariance)[1] / 2
    kept: list[int] = []
    for n in np.argsort(-log_mass, kind="stable"):
        offsets = walkers.position[kept] - walkers.position[n]
        scaled = np.linalg.solve(covariance[kept] + covariance[n], offsets[..., None])[..., 0]
        if (np.sum(offsets * scaled, axis=1) > 16).all() and len(kept) < _PEAKS:
            kept.append(n)
    return _Peaks(_Walkers(*(values[kept] for values in walkers)), covariance[kept])


def _heated(space: _Space, peaks: _Peaks, betas: _Array) -> _Gaussians:
    """The peaks at each temperature: wider by 1 / sqrt(beta), within the box, and shared out by their masses."""
    rounded = np.exp2(np.log2(betas + 1e-300).round())  # So that the last digits of log L cannot alter a chain.
    information = rounded[:, None, None, None] * np.linalg.inv(peaks.covariance)
    covariance = np.linalg.inv(information + np.diag(12 / (space.high - space.low) ** 2))
    log_mass = betas[:, None] * peaks.walkers.log_l + np.linalg.slogdet(covariance)[1] / 2
    share = np.exp(log_mass - log_mass.max(axis=1, keepdims=True)).round(1) + 0.05
    centre = np.tile(peaks.walkers.position, (betas.size, 1, 1))
    return _Gaussians(share / share.sum(axis=1, keepdims=True), centre, covariance)


# ---- The problem -----------------------------------------------------------------------------------------------------


class _Problem:
    """A likelihood and a prior, checked and compiled. Any number of chains can run on it."""

    def __init__(self, like: Any, prior: Any, start: Any, log_prior: _Function | None) -> None:
        complete = all(hasattr(like, name) for name in ("names", "kernel", "state"))
        complete = complete and (_INTERPRETED or is_jitted(like.kernel))
        _require(
            complete, "the likelihood must be a function, or have .names, .state and an @njit .kernel(theta, state)"
        )
        _require(isinstance(prior, Mapping) and isinstance(start, Mapping), "prior and start must be mappings")
        _require(log_prior is None or callable(log_prior), "log_prior must be a function of theta")
        self.like = like
        self.names = tuple(like.names)
        for name in [*prior, *start]:
            _require(name in self.names, f"unknown parameter {name!r}; the likelihood has {self.names}")
        bounds = {name: _ends(entry) for name, entry in getattr(like, "bounds", {}).items()}
        held = {name: low for name, (low, high) in bounds.items() if low == high and name != "tc"}
        self.prior = {name: _prior_entry(name, held | dict(prior)) for name in self.names}
        self.prior = {name: _cut_to(entry, bounds.get(name)) for name, entry in self.prior.items()}
        self.start = {name: float(_numbers(value, f"start[{name!r}]")) for name, value in start.items()}
        ranges = {name: entry[:2] if isinstance(entry, tuple) else (entry, entry) for name, entry in self.prior.items()}
        check_ranges(like, ranges, bounds)
        for name, value in self.start.items():
            _require(ranges[name][0] <= value <= ranges[name][1], f"the start of {name} lies outside its prior")
        self.box = np.array(list(ranges.values())).T
        self.space = self._make_space()
        self.axes = np.array(list(zip(*self.space, strict=True)), _AXIS_RECORD)

        self.kernel = like.kernel if _INTERPRETED else _first_class(like.kernel, _typeof(like.state))
        self.log_l = _entry_point(self.kernel, (numba.types.float64[::1], _typeof(like.state)))
        self.log_prior = _flat if log_prior is None else _compiled_function(log_prior)
        self.search = _Search(self)

    def _make_space(self) -> _Space:
        free = np.flatnonzero(self.box[0] < self.box[1])
        _require(free.size, "the prior holds every parameter fixed; give one a (low, high)")
        entries = [self.prior[self.names[i]] for i in free]
        kinds = np.array(["normal" if _is_tabulated(entry) else entry[2] for entry in entries])
        least, most = self.box[0, free], self.box[1, free]
        tilted = (kinds == "uniform") & (least > 0)
        logged = tilted | (kinds == "log")
        low, high = (np.log(ends, out=ends.copy(), where=logged) for ends in (least, most))
        period = np.where(kinds == "periodic", most - least, 0.0)
        normal = kinds == "normal"
        self.quantiles = np.zeros((free.size, _DEVIATES.size * normal.any()))
        for i in np.flatnonzero(normal):
            self.quantiles[i] = entries[i][2]
            low[i], high[i] = np.interp(entries[i][:2], self.quantiles[i], _DEVIATES)
        return _Space(free, low, high, least, most, period, logged, tilted.astype(float), normal)

    def to_coordinates(self, thetas: _Array) -> _Array:
        u = thetas[:, self.space.free]
        u[:, self.space.logged] = np.log(u[:, self.space.logged])
        for i in np.flatnonzero(self.space.normal):
            u[:, i] = np.interp(u[:, i], self.quantiles[i], _DEVIATES)
        return u

    def to_parameters(self, u: _Array) -> _Array:
        """Turn coordinates into free parameters, in place."""
        for i in np.flatnonzero(self.space.logged):
            u[..., i] = np.exp(u[..., i]).clip(self.space.least[i], self.space.most[i])
        for i in np.flatnonzero(self.space.normal):
            u[..., i] = np.interp(u[..., i], _DEVIATES, self.quantiles[i]).clip(self.space.least[i], self.space.most[i])
        return u

    def to_thetas(self, u: _Array) -> _Array:
        """All the parameters, fixed ones included, for each row of coordinates."""
        thetas = np.tile(self.box[0], (len(u), 1))
        thetas[:, self.space.free] = self.to_parameters(u.copy())
        return thetas

    def across_box(self, fisher: _Array, theta: _Array) -> _Array:
        """The Fisher matrix at theta, for the free coordinates, each in units of its range."""
        space = self.space
        slopes = np.where(space.logged, theta[space.free], 1.0) * (space.high - space.low)
        for i in np.flatnonzero(space.normal):  # Its range is taken to be the four widths that hold its mass.
            slopes[i] = 4 * np.interp(
                theta[space.free[i]], self.quantiles[i], np.gradient(self.quantiles[i], _DEVIATES)
            )
        return fisher[np.ix_(space.free, space.free)] * np.outer(slopes, slopes)

    def walkers_at(self, thetas: _Array) -> _Walkers:
        u = np.ascontiguousarray(self.to_coordinates(thetas))
        log_prior = u @ self.space.tilt - u**2 @ self.space.normal / 2
        if self.log_prior is not _flat:
            log_prior += [self.log_prior(theta) for theta in thetas]
        log_l = np.full(len(thetas), -math.inf)
        allowed = log_prior != -math.inf
        state = self.like.state
        log_l[allowed] = [self.log_l(theta, state) for theta in thetas[allowed]]
        for what, values in (("the likelihood", log_l), ("log_prior", log_prior)):
            if not (values < math.inf).all():
                raise _not_a_number(self.names, thetas[np.argmin(values < math.inf)], what)
        return _Walkers(u, log_l, log_prior)

    def best_walkers(self, thetas: _Array) -> _Walkers:
        """Walkers at those of these points where the posterior is not zero, the best first."""
        walkers = self.walkers_at(thetas)
        ranked = np.argsort(-(walkers.log_l + walkers.log_prior), kind="stable")[: np.sum(walkers.log_l > -math.inf)]
        _require(ranked.size, "the posterior is zero at every starting point; pass a start= where it is not")
        return _Walkers(*(values[ranked] for values in walkers))

    def failure_at(self, theta: _Array) -> ValueError:
        culprit = "the likelihood" if self.log_prior(theta) < math.inf else "log_prior"
        return _not_a_number(self.names, theta, culprit)


def check_ranges(
    like: Any, ranges: Mapping[str, tuple[float, float]], bounds: Mapping[str, tuple[float, float]]
) -> None:
    """Raise ValueError if a likelihood would be wrong somewhere in a prior. `metropolis` calls it before it runs.

    Parameters
    ----------
    like : The likelihood. If it has a `check_prior`, that is asked first, since it knows the cause best.
    ranges : The prior's ``(low, high)`` for each of the likelihood's names. A fixed parameter has equal ends.
    bounds : The ranges that those must lie within, such as ``like.bounds``.
    """
    if hasattr(like, "check_prior"):
        like.check_prior(ranges)
    set_by = {"tc": "tc_range"} | dict.fromkeys(getattr(like, "delay_names", ()), "delays=")
    for name, (low, high) in ranges.items():
        least, most = bounds.get(name, (low, high))
        wider = f"the prior of {name}, ({low:g}, {high:g}), is wider than the likelihood's range"
        cure = "widen " + set_by.get(name, "the rule's bounds")
        _require(least <= low and high <= most, f"{wider} ({least:g}, {most:g}); narrow it, or {cure}")


def _prior_entry(name: str, prior: Mapping[str, Any]) -> Any:
    """One parameter's prior, checked: (low, high, kind), or a number if it is fixed or its ends are equal."""
    _require(name in prior, f"the prior lacks {name!r}; give it (low, high), or a number to hold it fixed")
    entry = prior[name]
    label = f"prior[{name!r}]"
    if _is_distribution(entry):
        return _tabulated(entry)
    if not isinstance(entry, tuple | list) and np.ndim(entry) == 0:
        return float(_numbers(entry, label))
    ends, kind = (entry[:2], entry[2]) if len(entry) == 3 else (entry, "uniform")
    is_known = _is_tabulated(entry) or kind in ("uniform", "log", "periodic")
    _require(is_known, f"{label}: {kind!r:.60} is not uniform, log or periodic")
    low, high = _interval(ends, label, may_be_a_point=True)
    _require(kind != "log" or low > 0, f"{label} is log-uniform, so it must be positive")
    return (low, high, kind) if low < high else low


def _is_distribution(entry: Any) -> bool:
    return hasattr(entry, "ppf") or hasattr(entry, "icdf")  # SciPy has both names.


def _is_tabulated(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and np.shape(entry[-1]) == _DEVIATES.shape


def _tabulated(distribution: Any) -> tuple[float, float, list[float]]:
    """A chain's file can hold this, and a kernel read it."""
    is_usable = hasattr(distribution, "pdf") and not callable(distribution)
    _require(is_usable, "a prior must be a continuous distribution with its parameters, such as scipy.stats.norm(0, 1)")
    quantile_of = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    quantiles = _numbers(quantile_of(scipy.special.ndtr(_DEVIATES)), "the distribution of a prior").tolist()
    return quantiles[0], quantiles[-1], quantiles


def _cut_to(entry: Any, ends: tuple[float, float] | None) -> Any:
    """A distribution without its tails beyond these ends, if those hold under a thousandth of it."""
    if not (ends and _is_tabulated(entry)):
        return entry
    low, high, quantiles = entry
    below_low, below_high = scipy.special.ndtr(np.interp(ends, quantiles, _DEVIATES))
    return (max(low, ends[0]), min(high, ends[1]), quantiles) if below_high - below_low > 0.999 else entry


@_njit()
def _flat(theta: _Array) -> float:
    return 0.0


@_cached_if_hashable
def _compiled_function(function: _Function, names: tuple[str, ...] = ()) -> Any:
    """A user's function of theta as the compiled loop calls it. It gets a copy, or else each of `names` by itself."""

    def in_python(theta: _Array) -> float:
        value = function(**dict(zip(names, theta.tolist(), strict=True))) if names else function(theta)
        try:
            return float(value)
        except TypeError:
            raise ValueError(f"a log-likelihood or a log prior must return one number, not {value!r:.60}") from None

    call = function if _is_compiled(function) and not names else _through_python(in_python, numba.float64)
    return numba.njit(lambda theta: np.float64(call(theta.copy())))


class _PlainLikelihood:
    """A function as the sampler takes a likelihood. Its arguments are the prior's names, or else one array of them."""

    state = None

    def __init__(self, function: _Function, prior: Any) -> None:
        _require(isinstance(prior, Mapping), "prior and start must be mappings")
        self.names = tuple(prior)
        self.label = getattr(function, "__name__", type(function).__name__)
        signature = inspect.signature(function)
        is_by_name = any(name in signature.parameters for name in prior)  # One misspelt name must not make it an array.
        try:
            signature.bind(**prior) if is_by_name else signature.bind(self.names)
        except TypeError as error:
            raise ValueError(f"{self.label} must take {self.names} by name, or one array of them: {error}") from error
        self.kernel = _without_state(_compiled_function(function, self.names if is_by_name else ()))
        self.threaded = _suits_threads(function) and not is_by_name

    def provenance(self) -> dict[str, Any]:
        return {"likelihood": self.label}


@functools.lru_cache(maxsize=32)
def _without_state(function: Any) -> Any:
    return numba.njit(lambda theta, state: function(theta))


@functools.lru_cache(maxsize=32)
def _first_class(kernel: Any, state_type: Any) -> Any:
    """A kernel of exactly the type that the compiled loop calls, whatever signature its author gave it."""
    if _returns_float(kernel, (numba.types.float64[::1], state_type)):
        return kernel
    return numba.njit(lambda theta, state: np.float64(kernel(theta, state)))


# ---- Stretches of a chain --------------------------------------------------------------------------------------------
# A stretch is `steps` steps under one set of moves, of which `done` have been made. Its `walk` makes at least one
# more, and at most `most`. Where it pauses does not change the chain.

_BLOCK = 2**17  # About so many numbers are drawn, or handed back by a kernel, at a time.
_TRACE = 16384  # Steps kept at every temperature, for the fits and the evidence.


class _Steps(NamedTuple):
    """The posterior's own walker over some steps."""

    samples: _Array
    log_l: _Array
    accepted: int


class _FisherStretch:
    """Part I's chain, in the parameters themselves."""

    def __init__(self, problem: _Problem, steps: int, theta: _Array, z: _Array, factor: _Array | None = None) -> None:
        space = problem.space
        self.problem = problem
        self.steps = steps
        self.done = 0
        self.accepted = 0
        self.theta = theta
        self.z = z
        self.factor = _fisher_proposal(problem.like.fisher(theta), problem.box.T) if factor is None else factor
        self.limits = np.column_stack([*problem.box, np.zeros((theta.size, 2))])
        self.limits[space.free, 2] = space.period
        self.limits[space.free, 3] = space.logged & (space.tilt == 0)
        self.log_prior = _prior_with_limits(problem.log_prior)

    def walk(self, rng: np.random.Generator, most: int, room: _Array | None) -> _Steps:
        """`room` is where the samples are going, if all are kept. Writing them straight there saves a copy."""
        problem = self.problem
        if room is not None and room.shape[1] == self.theta.size:
            thetas = room[:most]
        else:
            thetas = np.empty((min(most, _BLOCK // self.theta.size), self.theta.size))
        log_l = np.empty(len(thetas))
        proposal = (self.factor, rng, self.z)
        arguments = (problem.like.state, self.log_prior, self.limits, *proposal, self.theta, thetas, log_l)
        accepted = _bind(_metropolis_chain, *arguments)(problem.kernel, *arguments)
        if accepted < 0:
            raise problem.failure_at(self.theta)
        free = problem.space.free
        return _Steps(thetas if free.size == self.theta.size else thetas[:, free], log_l, accepted)

    def lengthen(self, steps: int) -> None:
        self.steps = max(self.steps, steps)


@_njit()
def _any_prior(theta: _Array, limits: _Array) -> float:
    """`_uniform_prior`, for limits with two more columns: the period if any, and 1 for a log-uniform prior.

    A periodic parameter is brought back into its range.
    """
    log_density = 0.0
    for i in range(theta.size):
        low, high, period, is_log = limits[i, 0], limits[i, 1], limits[i, 2], limits[i, 3]
        if not low <= theta[i] <= high:
            if period == 0:
                return -math.inf
            theta[i] = min(low + (theta[i] - low) % period, high)
        if is_log:
            log_density -= math.log(theta[i])
    return log_density


@functools.lru_cache(maxsize=32)
def _prior_with_limits(log_prior: Any) -> Any:
    """`_any_prior` times a user's."""

    def both(theta: _Array, limits: _Array) -> float:
        log_density = _any_prior(theta, limits)
        return log_density + log_prior(theta) if log_density > -math.inf else log_density

    return _any_prior if log_prior is _flat else numba.njit(both)


class _Block(NamedTuple):
    """The moves of some steps, as they were drawn from this random state. Those of step n begin at firsts[n]."""

    random_state: Any
    firsts: _Array
    moves: _Array
    vectors: _Array


class _TemperedStretch:
    """Walkers on a ladder of temperatures. With no mixture they are scouts: each keeps to itself and its random walk.

    Attributes
    ----------
    block : The moves of so many steps are drawn at a time.
    gain : How fast the random walks adapt. It is 0 after burn-in.
    hot_every : All walkers move at every so many steps, and the coldest alone at the others.
    stride : The trace has all walkers at every so many steps, a multiple of `hot_every`.
    fit_counts : For each temperature, how many draws from its own fit were made, and how many accepted.
    """

    def __init__(
        self,
        problem: _Problem,
        steps: int,
        walkers: _Walkers,
        moves: _Moves,
        mixture: _Mixture | None,
        gain: float,
        hot_every: int = 1,
    ) -> None:
        temperatures, d = walkers.position.shape
        self.problem = problem
        self.steps = steps
        self.done = 0
        self.accepted = 0
        numbers_per_step = (1 + (temperatures - 1) / hot_every) * max(d, d * d / 16)
        self.block = math.ceil(steps / math.ceil(steps * numbers_per_step / _BLOCK))
        self._drawn: _Block | None = None
        self.moves = moves
        self.mixture = mixture
        self.gain = gain
        self.hot_every = hot_every
        self.stride = hot_every * math.ceil(steps / _TRACE / hot_every)
        self.rows = np.column_stack(walkers)
        self.rungs = np.zeros(temperatures, _RUNG_RECORD)
        self.rungs["beta"] = moves.beta
        self.rungs["scale"] = moves.scale
        self.rungs["source"] = -1
        self.trace = np.zeros((temperatures, steps // self.stride, d + 1))  # Of (u..., log L).
        self.fit_counts = np.zeros((2, temperatures))

    def random_state(self, rng: np.random.Generator) -> Any:
        """The state that the generator must have for a copy of this stretch to go on alike."""
        return self._drawn.random_state if self._drawn else rng.bit_generator.state

    def _draw(self, rng: np.random.Generator) -> _Block:
        """The block that holds the next step."""
        random_state = rng.bit_generator.state
        steps = np.arange(self.block) + self.done // self.block * self.block + 1  # Counted from 1.
        counts = np.where(steps % self.hot_every == 0, len(self.rows), 1)
        firsts = np.append(0, np.cumsum(counts))  # Where each step's moves begin.
        walker = np.arange(firsts[-1]) - np.repeat(firsts[:-1], counts)
        moves, vectors = _draw_moves(rng, self.problem.space, self.moves, self.mixture, walker)
        if self.mixture is not None:  # Every second pair of neighbours is offered a swap, in turn.
            offered = np.flatnonzero((walker > 0) & ((walker + np.repeat(steps // self.hot_every, counts)) % 2 == 0))
            moves["swap_log_r"][offered] = -rng.standard_exponential(offered.size)
        return _Block(random_state, firsts, moves, vectors)

    def walk(self, rng: np.random.Generator, most: int, room: _Array | None) -> _Steps:
        problem, d = self.problem, self.problem.space.free.size
        block = self._drawn or self._draw(rng)
        firsts = block.firsts[self.done % self.block :][: most + 1]
        self._drawn = block if firsts[-1] < block.moves.size else None
        moves = block.moves[firsts[0] : firsts[-1]]
        vectors = block.vectors[firsts[0] : firsts[-1]]
        visited = np.empty((moves.size, d + 2))
        theta = problem.box[0].copy()
        densities = _NO_DENSITIES if self.mixture is None else tuple(getattr(self.mixture, n) for n in _DENSITY_FIELDS)
        ladder = (self.rows, self.rungs, self.gain, densities)
        arguments = (
            problem.like.state,
            problem.log_prior,
            problem.axes,
            problem.quantiles,
            theta,
            *ladder,
            moves,
            vectors,
            visited,
        )
        if not _bind(_tempered_chain, *arguments)(problem.kernel, *arguments):
            raise problem.failure_at(theta)

        coldest = firsts[:-1] - firsts[0]
        traced = coldest[-(self.done + 1) % self.stride :: self.stride]
        by_walker = visited[traced + np.arange(len(self.rows))[:, None], : d + 1]
        self.trace[:, self.done // self.stride :][:, : traced.size] = by_walker
        if self.gain:
            own = moves["kind"] == _OWN_FIT
            self.fit_counts[0] += np.bincount(moves["walker"], own, len(self.rows))
            self.fit_counts[1] += np.bincount(moves["walker"], own * visited[:, -1], len(self.rows))
        cold = visited.take(coldest, axis=0)
        return _Steps(problem.to_parameters(cold[:, :d]), cold[:, d], int(cold[:, -1].sum()))

    def lengthen(self, steps: int) -> None:
        self.steps = max(self.steps, steps)
        while self.steps // self.stride > _TRACE:
            self.stride *= 2
            self.trace = self.trace[:, 1::2]
        self.trace = np.pad(self.trace, ((0, 0), (0, self.steps // self.stride - self.trace.shape[1]), (0, 0)))

    def evidence(self) -> Evidence | None:
        return _evidence(self.moves.beta, self.trace[..., -1]) if self.steps >= 8 else None

    @property
    def walkers(self) -> _Walkers:
        return _Walkers(self.rows[:, :-2], self.rows[:, -2], self.rows[:, -1])

    @property
    def past(self) -> _Array:
        """The walkers' positions, without the first quarter, in which they were still settling."""
        return self.trace[:, self.trace.shape[1] // 4 :, :-1]

    @property
    def last_steps(self) -> _Array:
        """The Cholesky factor of each walker's random walk, as it was last tuned."""
        return self.moves.factor * self.rungs["scale"][:, None, None]

    @property
    def trust(self) -> _Array:
        """The share of moves that each walker's own fit has earned: three times its acceptance."""
        tried, accepted = self.fit_counts
        earned = (3 * accepted + 10 * self.moves.trust) / (tried + 10)  # The last share counts as ten draws.
        return earned.clip(_LEAST_TRUST, _MOST_TRUST)


_NO_DENSITIES = tuple(np.zeros((0,) * dimensions) for dimensions in (3, 4, 2))  # Of the right types, for scouts.


def _moves(betas: _Array, covariance: _Array, past: _Array, trust: Any = 0.5, scale: float | None = None) -> _Moves:
    scales = np.full(betas.size, scale or 2 / math.sqrt(past.shape[2]))
    return _Moves(betas, np.linalg.cholesky(covariance), scales, past, np.full(betas.size, trust))


# ---- Running chains --------------------------------------------------------------------------------------------------

_ROUNDS = (1, 1, 2, 4, 8, 14, 2)  # Shares of the burn-in. The moves are fitted anew before each.
_FITTED = 2048  # The most steps of the trace that a mixture is fitted to.
_FROM_PEAKS = 0.25  # The peaks' share of a mixture, in units of the fit's.
_WIDEN = 1.2  # On a fit's covariance. One too narrow traps a walker in the tails; one too wide only wastes a little.


class _Stopped(Exception):
    """A chain has left off between two steps, as it was told to."""


class _Run:
    """One chain, as a row of stretches: the rounds of burn-in, and then one whose samples are kept.

    The default sampler fits its ladder and its moves anew before each round. The paper's has a single round.

    Attributes
    ----------
    stage : The number of the present stretch.
    steps_done : In all stretches together.
    """

    stretch: Any
    peaks: _Peaks

    def __init__(
        self, problem: _Problem, seed: Any, settings: Mapping[str, Any], stop: threading.Event, checkpoint: Any
    ) -> None:
        self.problem = problem
        self.rng = np.random.default_rng(seed)
        self.is_fisher = settings["proposal"] == "fisher"
        shares = (1,) if self.is_fisher else _ROUNDS
        ends = settings["burn"] * np.cumsum([0, *shares]) // sum(shares)
        self.rounds = [length for length in np.diff(ends).tolist() if length]
        self.thin = settings["thin"]
        self.stop = stop
        self.checkpoint = checkpoint
        self.stage = -1
        self.steps_done = 0
        self.samples = np.empty((0, problem.space.free.size))
        self.log_l = np.empty(0)
        self._piece = 16  # The steps that are made between two looks at the clock.

    @property
    def is_burning_in(self) -> bool:
        return self.stage < len(self.rounds)

    def sample(self, steps: int) -> None:
        """Go on until so many steps have been made after burn-in."""
        if self.stage < 0 and not (self.checkpoint and self.checkpoint.restore(self)):
            self._begin_next_stage(steps)
        try:
            while self.is_burning_in:
                self._finish_stage()
                self._begin_next_stage(steps)
            self.stretch.lengthen(steps)
            self.samples = _lengthened(self.samples, self.stretch.steps // self.thin)
            self.log_l = _lengthened(self.log_l, self.stretch.steps // self.thin)
            self._finish_stage()
        except _Stopped:
            if self.checkpoint:
                self.checkpoint.save(self)
            raise
        if self.checkpoint:
            self.checkpoint.save(self)

    def _begin_next_stage(self, steps: int) -> None:
        self.stage += 1
        length = self.rounds[self.stage] if self.is_burning_in else steps
        self.stretch = self._fisher_stretch(length) if self.is_fisher else self._tempered_stretch(length)

    def _finish_stage(self) -> None:
        stretch = self.stretch
        while stretch.done < stretch.steps:
            first = stretch.done
            made = self._advance(stretch, None if self.is_burning_in or self.thin > 1 else self.samples[first:])
            self.steps_done += stretch.done - first
            if not self.is_burning_in:
                kept = slice(-(first + 1) % self.thin, None, self.thin)
                self.samples[first // self.thin : stretch.done // self.thin] = made.samples[kept]
                self.log_l[first // self.thin : stretch.done // self.thin] = made.log_l[kept]
            if self.checkpoint:
                self.checkpoint.save_if_due(self)

    def _advance(self, stretch: _FisherStretch | _TemperedStretch, room: _Array | None = None) -> _Steps:
        """Walk for about a twentieth of a second, so that Ctrl-C is soon heard."""
        if self.stop.is_set():
            raise _Stopped
        began = monotonic()
        made = stretch.walk(self.rng, min(self._piece, stretch.steps - stretch.done), room)
        self._piece = math.ceil(0.05 * made.log_l.size / max(monotonic() - began, 1e-4))
        stretch.done += made.log_l.size
        stretch.accepted += made.accepted
        return made

    def _find_peaks(self, climb: bool) -> _Peaks:
        """Search the prior, or take the given start; and climb from there if asked to."""
        problem, search = self.problem, self.problem.search
        candidates = problem.best_walkers(search.first_look(self.rng))
        if not climb:
            return _Peaks(candidates, np.diag((problem.space.high - problem.space.low) ** 2 / 12)[None])
        rough = problem.to_thetas(self._climb(candidates, rounds=2).walkers.position)
        return self._climb(problem.best_walkers(search.second_look(rough) if search.needed else rough), rounds=3)

    def _climb(self, candidates: _Walkers, rounds: int) -> _Peaks:
        """Send scouts from the best candidates that stand apart. Each is a random walk at beta = 1, by itself."""
        problem, space = self.problem, self.problem.space
        chosen = _standing_apart(candidates.position / (space.high - space.low), candidates.log_l)
        walkers = _Walkers(*(values[chosen] for values in candidates))
        covariance = problem.search.widths(walkers)[:, None] ** 2 * np.eye(space.free.size)
        for _ in range(rounds):
            moves = _moves(np.ones(chosen.size), covariance, walkers.position[:, None])
            scouts = _TemperedStretch(problem, 60 * min(space.free.size, 20), walkers, moves, None, gain=0.1)
            while scouts.done < scouts.steps:
                self._advance(scouts)
            walkers = scouts.walkers
            covariance = _fit_gaussian(_unwrap(scouts.past, space.period), scouts.last_steps).covariance[:, 0]
        highest = scouts.trace[np.arange(chosen.size), scouts.trace[..., -1].argmax(axis=1), :-1]
        return _separate_peaks(space, problem.walkers_at(problem.to_thetas(highest)), 1.5 * covariance)

    def _fisher_stretch(self, steps: int) -> _FisherStretch:
        """With the Fisher matrix at the highest peak. With no burn-in, a given start stands for that."""
        if self.stage > 0:
            return _FisherStretch(self.problem, steps, self.stretch.theta, self.stretch.z, self.stretch.factor)
        peaks = self._find_peaks(climb=self.problem.search.needed or self.is_burning_in)
        theta = self.problem.to_thetas(peaks.walkers.position)[0]
        return _FisherStretch(self.problem, steps, theta, self.rng.standard_normal(theta.size))

    def _tempered_stretch(self, steps: int) -> _TemperedStretch:
        if not self.is_burning_in:
            walkers, moves, mixture = self._settled() if self.stage else self._on_the_peaks()
            return _TemperedStretch(self.problem, steps, walkers, moves, mixture, 0.0, _hot_every(moves, steps))
        walkers, moves, mixture = self._refitted() if self.stage else self._on_the_peaks()
        return _TemperedStretch(self.problem, steps, walkers, moves, mixture, 0.3 if self.stage < 4 else 0.05)

    def _on_the_peaks(self) -> tuple[_Walkers, _Moves, _Mixture | None]:
        """Walkers on the peaks, or at the given start, with moves that know only those and the prior's box."""
        space = self.problem.space
        self.peaks = self._find_peaks(climb=self.problem.search.needed)
        betas = np.append(4.0 ** -np.arange(9), 0.0)
        walkers = _Walkers(*(values[np.arange(betas.size) % len(values)] for values in self.peaks.walkers))
        past = self.rng.uniform(space.low, space.high, (betas.size, 64, space.free.size))
        covariance = np.tile(np.diag((space.high - space.low) ** 2 / 12), (betas.size, 1, 1))
        return walkers, _moves(betas, covariance, past, scale=0.1), _mixture(space, _heated(space, self.peaks, betas))

    def _refitted(self) -> tuple[_Walkers, _Moves, _Mixture | None]:
        """Space the ladder anew, and give each rung the walker and the past of the old rung nearest to it."""
        space, last = self.problem.space, self.stretch
        rejections = 1 - 2 * last.rungs["swaps"][:-1] / last.steps
        betas, nearest = tune_ladder(last.moves.beta, rejections, last.trace[-1, :, -1])
        thinning = max(math.ceil(last.past.shape[1] / _FITTED), 2)  # Neighbouring steps are much alike.
        past = _unwrap(last.past[nearest, ::thinning], space.period)
        overall = _fit_gaussian(past, last.last_steps[nearest])
        peaks = _heated(space, self.peaks, betas)
        groups = [peaks._replace(share=_FROM_PEAKS * peaks.share), overall._replace(share=0.1 * overall.share)]
        count = min(past.shape[1] // (12 * space.free.size), _GAUSSIANS - 1 - peaks.share.shape[1])
        groups.append(_fit_gaussians(past, overall, count) if count > 2 else overall)
        mixture = _mixture(space, *(group._replace(covariance=_WIDEN * group.covariance) for group in groups))
        walkers = _Walkers(*(values[nearest] for values in last.walkers))
        return walkers, _moves(betas, _WIDEN * overall.covariance[:, 0], past), mixture

    def _settled(self) -> tuple[_Walkers, _Moves, _Mixture | None]:
        """The moves as burn-in has left them."""
        last = self.stretch
        return last.walkers, last.moves._replace(scale=last.rungs["scale"].copy(), trust=last.trust), last.mixture


def _lengthened(rows: _Array, count: int) -> _Array:
    longer = np.empty((count, *rows.shape[1:]))
    longer[: len(rows)] = rows
    return longer


def _hot_every(moves: _Moves, steps: int) -> int:
    """A cold walker that mixes well by its own fit needs the hot ones only as often as the evidence reads them."""
    if moves.trust[0] < 0.7:
        return 1
    return 2 ** int(math.log2(min(math.ceil(steps / _TRACE), 16)))


def metropolis(
    like: Any,
    prior: Mapping[str, Any],
    steps: int | None = None,
    seed: int | None = None,
    *,
    effective_samples: int | None = None,
    chains: int = 1,
    start: Mapping[str, float] | None = None,
    proposal: str = "adaptive",
    burn: int | None = None,
    thin: int = 1,
    log_prior: _Function | None = None,
    threads: int | None = None,
    progress: Callable[[int, int], Any] | None = None,
    checkpoint: _Path | None = None,
) -> "Chain":
    """Sample a posterior by Metropolis-Hastings. One seed gives one result, on any number of threads.

    Parameters
    ----------
    like : A likelihood of this module. Or any function that returns log L, from the parameters by name or from one
        array of them in the order of `prior`. Or anything with `names`, `state` and a thread-safe ``@njit``
        ``kernel(theta, state)``: if that also has `bounds`, `check_prior`, `search`, `fisher`, `provenance` or
        `threaded`, they are used as those of a `ROQLikelihood` are, and `delay_names` as a `SumLikelihood`'s.
    prior : For each name ``(low, high)``, ``(low, high, "log")``, ``(low, high, "periodic")``, one of SciPy's
        continuous distributions, or a number to hold it fixed.
    steps : For each chain, after burn-in. With `effective_samples` it is the most that may be taken, and optional.
    effective_samples : Run until every parameter has so many, in all chains together. If that is 400 or more, the run
        also goes on until R-hat is under 1.01.
    seed : If it is left out, one is drawn and recorded.
    chains : The number of independent chains.
    start : Values to start from. The others come from a search that covers the prior.
    proposal : "adaptive" tempers, tunes itself during burn-in, and gives the evidence. "fisher" is the
        paper's sampler: one Gaussian proposal a step, from the Fisher matrix at the peak.
    burn : By default a fifth of the steps, between 5,000 and 50,000; 2,000 for "fisher".
    thin : Every so many steps are kept.
    log_prior : ``log_prior(theta)``, plain or ``@njit``, is added to the log of `prior`. It need not be
        normalised, and theta is in the order of ``like.names``.
    threads : By default one for each chain, up to the number of cores; one if Python code is called.
    progress : ``progress(done, total)`` is called about ten times a second, and at the end.
    checkpoint : A folder in which each chain keeps its state, every ten seconds and on Ctrl-C. The same call then
        goes on from there, and gives the very result that an unbroken run would have.
    """
    _require(proposal in ("adaptive", "fisher"), f"unknown proposal {proposal!r}; use 'adaptive' or 'fisher'")
    _require(proposal != "fisher" or hasattr(like, "fisher"), "proposal='fisher' needs the likelihood's .fisher(theta)")
    _require(steps is not None or effective_samples is not None, "give steps=, or effective_samples=")
    steps = None if steps is None else _count(steps, "steps")
    wanted = None if effective_samples is None else _count(effective_samples, "effective_samples")
    chains = _count(chains, "chains")
    thin = _count(thin, "thin")
    _require(steps is None or thin <= steps, f"thin={thin} would keep none of {steps} steps")
    if seed is None and checkpoint is not None:
        seed = _ChainCheckpoint.stored_seed(checkpoint)
    seed = _count(uuid.uuid4().int >> 80 if seed is None else seed, "seed", least=0)
    if callable(like) and not hasattr(like, "kernel"):
        like = _PlainLikelihood(like, prior)
    problem = _Problem(like, prior, {} if start is None else start, log_prior)
    _require(
        proposal != "fisher" or not problem.space.normal.any(), "proposal='fisher' takes no distribution as a prior"
    )
    length, longest = _lengths(steps, wanted, chains, thin, problem.space.free.size)
    if burn is None:
        burn = 2000 if proposal == "fisher" else min(max(length // 5, 5000), 50_000)
    burn = _count(burn, "burn", least=0)
    if threads is None:
        threaded = getattr(like, "threaded", True) and (log_prior is None or _suits_threads(log_prior))
        threads = _cores() if threaded else 1
    threads = _count(threads, "threads")

    settings = {
        "prior": problem.prior,
        "steps": steps,
        "seed": seed,
        "chains": chains,
        "start": problem.start,
        "proposal": proposal,
        "burn": burn,
        "thin": thin,
    }
    settings |= {"effective_samples": wanted} if wanted else {}
    provenance = _provenance(like, log_prior) | {"search_coverage": problem.search.coverage}
    stop = threading.Event()
    runs = []
    for n, stream in enumerate(np.random.SeedSequence(seed).spawn(chains)):
        keeper = None if checkpoint is None else _ChainCheckpoint(checkpoint, n, settings | provenance, like)
        runs.append(_Run(problem, stream, settings, stop, keeper))

    while True:
        _run_on_threads(runs, length, threads, progress, chains * (burn + length))
        chain = _chain_of(runs, length, settings, provenance)
        growth = _growth_needed(chain, wanted) if wanted and length < longest else 1
        if growth == 1:
            break
        length = min(math.ceil(growth * length), longest)
    for message in chain.warnings:
        warnings.warn(message, ChainWarning, stacklevel=2)
    return chain


_MOST_STEPS_PER_SAMPLE = 10_000  # A chain that mixes worse than this would run for ever, so it ends with a warning.


def _lengths(steps: int | None, wanted: int | None, chains: int, thin: int, d: int) -> tuple[int, int]:
    """The steps that each chain makes at first, and the most that it may make."""
    bytes_per_step = 8 * chains * d / thin
    first = longest = steps or 0
    if wanted:
        first = max(math.ceil(max(4, thin) * wanted / chains), 1000 * thin)  # Few chains mix in under four steps.
        affordable = int(MAX_BYTES / 4 / bytes_per_step)
        longest = steps or max(min(_MOST_STEPS_PER_SAMPLE * thin * wanted // chains, affordable), first)
    first = min(first, longest)
    _check_memory(bytes_per_step * (first if wanted else longest), "the samples, unless thinned with thin=,")
    return first, min(longest, max(int(MAX_BYTES / bytes_per_step), first))


def _growth_needed(chain: "Chain", wanted: int) -> float:
    """The factor by which to lengthen the chains, which is 1 if they are long enough."""
    if chain.ess.min() < wanted:
        return float(np.clip(1.1 * wanted / chain.ess.min(), 1.2, 8))  # A short chain's ESS is too rough to go further.
    return 1.5 if wanted >= _MIN_ESS and chain.rhat.max() > _MAX_RHAT else 1


def _cores() -> int:
    """The cores that this process may use, which under a batch system are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run_on_threads(runs: Sequence[_Run], steps: int, threads: int, progress: _Function | None, total: int) -> None:
    """Take each chain to this length. This thread stays free to report progress and to hear Ctrl-C."""
    executor = futures.ThreadPoolExecutor(min(threads, len(runs)))
    try:
        waiting = {executor.submit(run.sample, steps) for run in runs}
        while waiting:
            done, waiting = futures.wait(waiting, 0.1, futures.FIRST_EXCEPTION)
            for job in done:
                job.result()  # This raises a chain's error at once.
            if progress:
                progress(min(sum(run.steps_done for run in runs), total), total)
    except BaseException:
        runs[0].stop.set()
        raise
    finally:
        executor.shutdown(wait=runs[0].checkpoint is not None, cancel_futures=True)  # They need time to save.


def _chain_of(runs: Sequence[_Run], steps: int, settings: dict[str, Any], provenance: dict[str, Any]) -> "Chain":
    """The first so many steps of each run. One that was resumed from a checkpoint may have made more."""

    def joined(arrays: list[_Array]) -> _Array:
        kept = [array[: steps // runs[0].thin] for array in arrays]
        return np.concatenate(kept) if len(kept) > 1 else kept[0]

    problem = runs[0].problem
    evidences: list[Any] = [None if run.is_fisher else run.stretch.evidence() for run in runs]
    log_evidence, log_evidence_error = (None, None) if None in evidences else pool_evidence(evidences)
    return Chain(
        samples=joined([run.samples for run in runs]),
        names=tuple(problem.names[i] for i in problem.space.free),
        log_likelihood=joined([run.log_l for run in runs]),
        acceptance=float(np.mean([run.stretch.accepted / run.stretch.steps for run in runs])),
        log_evidence=log_evidence,
        log_evidence_error=log_evidence_error,
        settings=settings,
        provenance=provenance,
    )


def pool_evidence(evidences: Sequence[Evidence]) -> Evidence:
    """Combine the results of `evidence` for independent chains of equal length: ln of the mean of their Z.

    Its error follows from their own errors, or from their scatter if that is larger.
    """
    log_z, errors = np.array(evidences).T
    within = math.sqrt(np.mean(errors**2) / errors.size)
    between = np.std(log_z) / math.sqrt(max(log_z.size - 1, 1))
    return Evidence(float(scipy.special.logsumexp(log_z, b=1 / log_z.size)), float(max(within, between)))


def _provenance(like: Any, log_prior: _Function | None) -> dict[str, Any]:
    record: dict[str, Any] = {module.__name__: module.__version__ for module in (np, scipy, numba)}
    record["roq_burst"] = __version__
    record["likelihood"] = type(like).__name__
    record["log_prior"] = log_prior and getattr(log_prior, "__name__", type(log_prior).__name__)
    if callable(getattr(like, "provenance", None)):
        record |= like.provenance()
    return record


# ---- The chain and its diagnostics -----------------------------------------------------------------------------------

_MIN_ESS, _MAX_RHAT = 400, 1.01  # The thresholds that Vehtari et al. (2021) recommend.


class ChainWarning(UserWarning):
    """A chain has not converged, or its posterior is cut off by the edge of the prior."""


class Diagnostics(NamedTuple):
    """The result of `diagnose`.

    Attributes
    ----------
    ess : The bulk effective sample size of each parameter, for all chains together.
    rhat : The rank-normalised split R-hat of each. It is near 1 if the chains, and the halves of each, agree.
    """

    ess: _Array
    rhat: _Array


def diagnose(samples: ArrayLike, periods: ArrayLike | None = None) -> Diagnostics:
    """Judge chains from any sampler, as Vehtari et al. (2021) do.

    Parameters
    ----------
    samples : Shaped (chains, steps, parameters).
    periods : The period of each parameter, or 0 for one that has none.
    """
    x = _numbers(samples, "samples")
    _require(x.ndim == 3 and x.size, f"samples must have shape (chains, steps, parameters), not {x.shape}")
    lengths = np.zeros(x.shape[2]) if periods is None else _numbers(periods, "periods")
    _require(lengths.shape == x.shape[2:] and (lengths >= 0).all(), f"periods must be {x.shape[2]} numbers, 0 or more")
    return _convergence(_unwrapped_columns(x, lengths))


def _unwrapped_columns(x: _Array, periods: _Array) -> _Array:
    """(chains, n, d) as (d, chains, n), with each periodic parameter cut where it is least likely."""
    return np.moveaxis(_unwrap(x.reshape(-1, x.shape[2]), periods).reshape(x.shape), 2, 0)


def _convergence(x: _Array) -> Diagnostics:
    """The effective sample size and R-hat of each parameter, for x shaped (parameters, chains, n)."""
    if len(x) > 1 and x.size > 2**16:  # One at a time stays in cache, and needs less memory.
        return Diagnostics(*np.hstack([_convergence(column[None]) for column in x]))
    n = x.shape[2] // 2
    if n < 2:
        return Diagnostics(np.ones(len(x)), np.full(len(x), math.inf))
    halves = np.concatenate([x[..., :n], x[..., -n:]], axis=1)
    stuck = (halves == halves[..., :1]).all(axis=(1, 2))
    bulk, medians = _normal_scores(halves)
    tails, _ = _normal_scores(np.abs(halves - medians[:, None, None]))
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = bulk[0].size / _autocorrelation_time(bulk)
        rhat = _rhat(np.array([bulk, tails])).max(axis=0)
    return Diagnostics(np.where(stuck, 1.0, ess), np.where(stuck, math.inf, rhat))


def _normal_scores(x: _Array) -> tuple[_Array, _Array]:
    """Each value as the normal deviate of its rank, so that heavy tails do no harm; and each parameter's median."""
    values = x.reshape(len(x), -1)
    n = values.shape[1]
    order = (values.argsort(axis=1) + n * np.arange(len(x))[:, None]).ravel()
    ordered = values.ravel()[order]
    is_first = np.append(True, ordered[1:] != ordered[:-1])  # Of a run of equal values, which share their mean rank.
    is_first[::n] = True
    firsts = np.flatnonzero(is_first)
    counts = np.append(firsts[1:], ordered.size) - firsts
    ranks = firsts % n + (counts + 1) / 2
    scores = np.empty(ordered.size)
    scores[order] = np.repeat(scipy.special.ndtri((ranks - 0.375) / (n + 0.25)), counts)
    return scores.reshape(x.shape), (ordered[(n - 1) // 2 :: n] + ordered[n // 2 :: n]) / 2


def _rhat(x: _Array) -> _Array:
    """R-hat^2 = (n - 1) / n + (variance of the rows' means) / (mean of the rows' variances), for (..., rows, n)."""
    n = x.shape[-1]
    within = x.var(axis=-1, ddof=1).mean(axis=-1)
    between = x.mean(axis=-1).var(axis=-1, ddof=1)
    return np.where(within > 1e-20, np.sqrt((n - 1) / n + between / within), math.inf)


def _autocorrelation_time(x: _Array) -> _Array:
    """tau = 1 + 2 sum_t rho_t for (parameters, rows, n), summed as far as Geyer's initial monotone sequence goes."""
    rows, n = x.shape[1:]
    means = x.mean(axis=2, keepdims=True)
    length = scipy.fft.next_fast_len(2 * n, real=True)
    power = _power(scipy.fft.rfft(x - means, length))
    autocovariance = scipy.fft.irfft(power.mean(axis=1), length)[:, :n] / n
    within = autocovariance[:, :1] * n / (n - 1)
    total = autocovariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (within - autocovariance) / total
    rho[:, 0] = 1
    pairs = np.minimum.accumulate(rho[:, : n - 1 : 2] + rho[:, 1::2], axis=1)
    first_left_out = np.arange(n) == 2 * np.sum(pairs > 0, axis=1, keepdims=True)
    tau = 2 * np.maximum(pairs, 0).sum(axis=1) - 1 + np.sum(rho, axis=1, where=first_left_out & (rho > 0))
    return np.maximum(tau, 1 / math.log10(rows * n))


def convergence_warnings(name: str, ess: float, rhat: float) -> list[str]:
    """A list with a warning if this parameter's ESS is under 400 or its R-hat over 1.01, and else an empty one."""
    if ess < _MIN_ESS or rhat > _MAX_RHAT:
        return [f"{name} has not converged (ESS {ess:.0f}, R-hat {rhat:.3f}); run more steps"]
    return []


def pressed_edges(x: _Array, low: float, high: float, kind: str) -> list[tuple[str, float]]:
    """The edges of a prior that cut off a posterior, each as ``("lower", low)`` or ``("upper", high)``.

    An edge counts if the samples' density there is over a quarter of its peak, unless the density is nearly flat.

    Parameters
    ----------
    x : An array of one parameter's samples.
    low, high, kind : Its prior. `kind` is "uniform", "log" or "periodic".
    """
    scale: Any = np.log if kind == "log" else float
    least, most = scale(x.min()), scale(x.max())
    ends = ((0, "lower", low, least - scale(low)), (-1, "upper", high, scale(high) - most))
    touched = [(place, side, edge) for place, side, edge, gap in ends if gap <= (most - least) / 40]
    if kind == "periodic" or not touched:
        return []
    u = np.log(x) if kind == "log" else x
    counts = np.histogram(u - least, 20)[0]  # Unshifted, a stuck chain's range is too narrow to divide.
    if counts.max() <= 2 * counts.min() + 20:  # Data that leave a parameter free press on nothing.
        return []
    return [(side, edge) for place, side, edge in touched if counts[place] > counts.max() / 4]


@dataclass(frozen=True, eq=False)
class Chain:
    """The result of `metropolis`. Diagnostics are arrays in the order of `names`.

    Attributes
    ----------
    samples : (chains x kept steps, free parameters), chain after chain, taken after burn-in.
    names : The free parameters.
    log_likelihood : At each sample.
    acceptance : The share of proposals accepted at the posterior's own temperature.
    log_evidence, log_evidence_error : ln Z against noise alone, and its standard error. None for "fisher".
    settings : ``metropolis(like, **chain.settings)`` repeats the run, given the same `log_prior` if any.
    provenance : Versions, the model and the rule, and a hash of the data and PSD.
    """

    samples: _Array = field(repr=False)
    names: tuple[str, ...]
    log_likelihood: _Array = field(repr=False)
    acceptance: float
    log_evidence: float | None
    log_evidence_error: float | None
    settings: dict[str, Any] = field(repr=False)
    provenance: dict[str, Any] = field(repr=False)

    def __getitem__(self, name: str) -> _Array:
        """One parameter's samples, as in ``chain["f0"]``. One that was held fixed has its value in every row."""
        if name in self.names:
            return self.samples[:, self.names.index(name)]
        if name not in self.settings["prior"]:
            raise KeyError(f"the chain has no parameter {name!r}; it has {', '.join(self.settings['prior'])}")
        return np.full(len(self.samples), self.settings["prior"][name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.settings["prior"])

    @property
    def best(self) -> dict[str, float]:
        """The sample of highest likelihood, with the fixed parameters too, in the order of the likelihood's names."""
        values = dict(zip(self.names, self.samples[self.log_likelihood.argmax()].tolist(), strict=True))
        return {name: values.get(name, entry) for name, entry in self.settings["prior"].items()}

    @property
    def _by_chain(self) -> _Array:
        return self.samples.reshape(self.settings["chains"], -1, len(self.names))

    @property
    def _periods(self) -> _Array:
        entries = [self.settings["prior"][name] for name in self.names]
        return np.array([high - low if kind == "periodic" else 0.0 for low, high, kind in entries])

    @functools.cached_property
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self._by_chain, self._periods)

    @property
    def ess(self) -> _Array:
        """The effective sample size of all chains together."""
        return self._diagnostics.ess

    @property
    def rhat(self) -> _Array:
        """Split R-hat, across chains and between the halves of each."""
        return self._diagnostics.rhat

    @property
    def autocorrelation_time(self) -> _Array:
        """The integrated autocorrelation time, in rows of `samples`."""
        return len(self.samples) / self.ess

    @functools.cached_property
    def warnings(self) -> list[str]:
        """Reasons not to trust the result. They are judged on thinned chains, which is quick and enough."""
        thinned = self._by_chain[:, :: math.ceil(self._by_chain.shape[1] / 4096)]
        found = []
        columns = _unwrapped_columns(thinned, self._periods)
        for name, x, ess, rhat in zip(self.names, columns, *_convergence(columns), strict=True):
            found += convergence_warnings(name, ess, rhat)
            for side, edge in pressed_edges(x, *self.settings["prior"][name]):
                cure = "unless that edge is physical, widen the prior, and any rule"
                found.append(f"{name} presses on the {side} edge of its range, {edge:g}; {cure}")
        wanted = self.settings.get("effective_samples")
        if wanted and self.ess.min() < wanted:
            found.append(
                f"the run reached its most steps with {self.ess.min():.0f} of the {wanted} effective samples that were "
                "asked for; run afresh with more steps=, and with thin= if memory is short"
            )
        coverage = self.provenance.get("search_coverage")
        if coverage is not None and coverage < _MIN_COVERAGE:
            found.append(
                f"the search for a start could cover only about {100 * coverage:.2g} % of the prior, so a stronger "
                "peak may have been missed; narrow the prior, or pass the signal's parameters as start="
            )
        if self.log_evidence_error is not None and not self.log_evidence_error < 0.5:
            found.append(f"ln Z is uncertain by {self.log_evidence_error:.2g}; run more steps, or narrow the prior")
        return found

    def summary(self) -> str:
        """A table of the posterior and its diagnostics, with any warnings."""
        width = max(map(len, self.names))
        heads = "".join(f"{head:>15}" for head in ("mean", "std", "5%", "50%", "95%"))
        lines = [f"{'':{width}}{heads}{'tau':>9}{'ESS':>9}{'R-hat':>9}"]
        notes = []
        for i, x in enumerate(_unwrapped_columns(self._by_chain, self._periods)):
            name = self.names[i]
            places = self._mean_and_quantiles(name, x)
            mixing = f" {self.autocorrelation_time[i]:8.1f} {self.ess[i]:8.0f} {self.rhat[i]:8.4f}"
            lines.append(f"{name:<{width}}{_moments_as_text(places, x.std())}{mixing}")
            if places[1] > places[3]:
                low, high, _ = self.settings["prior"][name]
                notes.append(
                    f"{name} is periodic, and its interval wraps: from {places[1]:.4g} up to {high:.4g}, "
                    f"and on from {low:.4g} to {places[3]:.4g}"
                )
        lines.append(f"{len(self.samples)} samples, acceptance {self.acceptance:.2f}")
        if self.log_evidence is not None:
            lines[-1] += f", ln Z = {self.log_evidence:.2f} +/- {self.log_evidence_error:.2f}"
        return "\n".join(lines + notes + [f"warning: {message}" for message in self.warnings])

    def _mean_and_quantiles(self, name: str, unwrapped: _Array) -> _Array:
        low, high, kind = self.settings["prior"][name]
        places = np.array([unwrapped.mean(), *np.quantile(unwrapped, (0.05, 0.5, 0.95))])
        return low + (places - low) % (high - low) if kind == "periodic" else places

    __str__ = summary

    def save(self, path: _Path) -> None:
        """Write the chain to one .npz file, atomically."""
        _write_archive(path, "chain", _stored_chain(self))


def _moments_as_text(places: _Array, std: float) -> str:
    """The mean, the width and the quantiles, with enough digits to resolve the width."""
    digits = 4 + int(math.log10(1 + abs(places[0]) / std)) if std else 8
    mean, *quantiles = (f" {value:14.{digits}g}" for value in places)
    return f"{mean}{std:15.3g}{''.join(quantiles)}"


# ======================================================================================================================
# PART IV. FILES, AND NUMBA'S INTERNALS
# ======================================================================================================================

__all__ += ["load_chain", "load_rule"]

# ---- Files -----------------------------------------------------------------------------------------------------------
# A rule or a chain is an .npz archive of arrays, with everything else in one JSON entry. The keys are spelled out
# for each format version, and must never change: users' files have them.

_LATEST_FORMAT = {"rule": 2, "chain": 1, "part": 1, "running chain": 2}


def _stored_rule(rule: Rule) -> dict[str, Any]:
    content = {
        "model": rule._model.label,
        "built_in": rule._model.family is not None,
        "f": rule._grid,
        "bounds": rule.bounds,
        "tol": rule.tol,
        "error": rule.error,
        "quadratic_error": rule.quadratic_error,
    }
    part = rule.parts[0]
    if part._kept:
        content |= {
            "linear_indices": part._linear_indices,
            "linear_matrix": part._kept.linear.matrix,
            "quadratic_indices": part._quadratic_indices,
            "quadratic_matrix": part._kept.quadratic.matrix,
            "witnesses": part._check_points,
            "waveforms": part._kept.check_waveforms,
            "extremes": part._extremes,
            "powers": part._kept.powers,
            "envelope": part._kept.envelope,
        }
    return content | {
        "format": 2,
        "shape": rule.shape,
        "quadratic_tol": rule._goal.quadratic_tol,
        "accuracy": rule._goal.accuracy,
        "snr": rule._goal.snr,
        "parts": None if part._kept else [_stored_part(each) for each in rule.parts],
        "probe_points": rule._fingerprint.points,
        "probe_values": rule._fingerprint.values,
    }


def _stored_part(part: Part) -> dict[str, Any]:
    return {
        "box": part._box.tolist(),
        "band": [part.band.start, part.band.stop],
        "error": part.error,
        "quadratic_error": part.quadratic_error,
        "leak": part._leak,
        "linear_indices": part._linear_indices.tolist(),
        "linear_points": part._greedy_points[0].tolist(),
        "quadratic_indices": part._quadratic_indices.tolist(),
        "quadratic_points": part._greedy_points[1].tolist(),
        "check_points": part._check_points.tolist(),
        "extremes": part._extremes.tolist(),
    }


def _read_part(stored: Mapping[str, Any], model: _Model, f: _Array, kept: _Expanded | None = None) -> Part:
    """Unless its matrices were `kept`, it has the greedy points to make them from."""
    return Part(
        _model=model,
        _grid=f,
        _box=np.array(stored["box"]),
        band=slice(*stored["band"]),
        error=stored["error"],
        quadratic_error=stored["quadratic_error"],
        _linear_indices=np.array(stored["linear_indices"]),
        _quadratic_indices=np.array(stored["quadratic_indices"]),
        _check_points=np.array(stored["check_points"]),
        _extremes=np.array(stored["extremes"]),
        _leak=stored["leak"],
        _kept=kept,
        _greedy_points=() if kept else (np.array(stored["linear_points"]), np.array(stored["quadratic_points"])),
    )


def _whole_part(stored: "_Archive", model: _Model) -> Part:
    """The only part of a rule. Its matrices are stored, since their last bits would depend on BLAS's threads."""
    for point, waveform in zip(stored["witnesses"], stored["waveforms"], strict=True):
        same = _agree(model.rows(stored["f"], point[None])[0], waveform, np.abs(waveform).max())
        _require(same, f"{_CHANGED}: it differs at {_describe(model.names, point)}")
    kept = _Expanded(
        linear=Interpolant(stored["linear_indices"], stored["linear_matrix"]),
        quadratic=Interpolant(stored["quadratic_indices"], stored["quadratic_matrix"]),
        envelope=stored["envelope"],
        powers=stored["powers"],
        check_waveforms=stored["waveforms"],
    )
    stored |= {"box": model.box(stored["bounds"]), "band": (0, stored["f"].size), "leak": 0.0}
    stored["check_points"] = stored["witnesses"]
    return _read_part(stored, model, stored["f"], kept)


def load_rule(path: _Path, model: _Function | None = None) -> Rule:
    """Read a saved rule. Pass `model` unless it is built in: it is checked against the stored waveforms."""
    stored = _read_archive(path, "rule")
    waveform = _stored_model(stored, model, tuple(stored["bounds"]))
    if stored["format"] == 1:
        return Rule([_whole_part(stored, waveform)], _Goal(stored["tol"], stored["tol"] / 100))
    before = _Fingerprint(stored["probe_points"], stored["probe_values"])
    before.compare(waveform, _Fingerprint.take(waveform, stored["f"], before.points))
    if stored["parts"] is None:
        parts = [_whole_part(stored, waveform)]
    else:
        parts = [_read_part(_Archive(path, part), waveform, stored["f"]) for part in stored["parts"]]
    return Rule(parts, _Goal(stored["tol"], stored["quadratic_tol"], stored["accuracy"], stored["snr"]))


class _Checkpoint:
    """A folder with a file for each cell of a local rule that is settled. Other builds' files there are left alone."""

    def __init__(self, folder: _Path, splitter: _Splitter) -> None:
        self.job = job = splitter.job
        self.folder = os.path.abspath(folder)  # A worker may be in another folder.
        os.makedirs(self.folder, exist_ok=True)
        recipe = [job.model.label, job.model.names, splitter.root.box.tolist(), splitter.local_nodes, splitter.seed]
        recipe += [job.f[0], job.f[-1], job.f.size, job.goal, job.training, job.validation, job.max_nodes]
        self.prefix = hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:16]
        self.fingerprint = _Fingerprint.take(job.model, job.f, splitter.probes)

    def _path(self, cell: _Cell) -> str:
        return os.path.join(self.folder, f"{self.prefix}-{cell.path or 'root'}.npz")

    def _own_fingerprint(self, cell: _Cell) -> _Fingerprint:
        """At a quarter of the density of validation, so that an edit to a small corner of the model shows too."""
        count = 32 + math.ceil(self.job.validation / 4 * 0.5 ** len(cell.path))
        return _Fingerprint.take(self.job.model, self.job.f, _draw(np.random.default_rng(0), cell.box, count, 0.1))

    def save(self, cell: _Cell, outcome: Part | _Cut) -> None:
        content: dict[str, Any] = {"format": 1, "box": cell.box.tolist(), "probe_values": self.fingerprint.values}
        if isinstance(outcome, Part):
            content |= {"part": _stored_part(outcome), "own_probe_values": self._own_fingerprint(cell).values}
        else:
            content["cut"] = [outcome.axis, outcome.value, outcome.band.start, outcome.band.stop]
        _write_archive(self._path(cell), "part", content)

    def load(self, cell: _Cell) -> Part | _Cut | None:
        """None if the cell is not there, is damaged, or was made with a model that has changed since."""
        try:
            stored = _read_archive(self._path(cell), "part")
            self.fingerprint.compare(self.job.model, self.fingerprint._replace(values=stored["probe_values"]))
            _require(stored["box"] == cell.box.tolist(), "the cell was cut otherwise")
            if "part" in stored:
                now = self._own_fingerprint(cell)
                now.compare(self.job.model, now._replace(values=stored["own_probe_values"]))
                return _read_part(_Archive(stored.path, stored["part"]), self.job.model, self.job.f)
            axis, value, *band = stored["cut"]
            return _Cut(axis, value, slice(*band))
        except (FileNotFoundError, ValueError):
            return None


def _stored_model(stored: "_Archive", function: _Function | None, names: tuple[str, ...]) -> _Model:
    if function is None:
        known = stored["built_in"] and stored["model"] in _FAMILIES
        _require(known, f"{stored.path} is a rule for your own model {stored['model']}; pass model=")
        function = _FAMILIES[stored["model"]].function
    try:
        model = _model(function, names)
    except ValueError as error:
        raise ValueError(f"{_CHANGED}: {error}") from error
    _require(model.names == names, f"{_CHANGED}: its parameters are in another order")
    model = model.as_it_answers(stored["f"], stored["bounds"])
    _require(list(model.shape) == stored.get("shape", []), f"{_CHANGED}: it has another number of components")
    return model


def _stored_chain(chain: Chain) -> dict[str, Any]:
    return {
        "format": 1,
        "samples": chain.samples,
        "names": chain.names,
        "log_likelihood": chain.log_likelihood,
        "acceptance": chain.acceptance,
        "log_evidence": chain.log_evidence,
        "log_evidence_error": chain.log_evidence_error,
        "settings": chain.settings,
        "provenance": chain.provenance,
    }


def load_chain(path: _Path) -> Chain:
    """Read a chain that `Chain.save` wrote."""
    stored = _read_archive(path, "chain")
    prior = stored["settings"]["prior"]
    prior |= {name: tuple(entry) for name, entry in prior.items() if isinstance(entry, list)}
    return Chain(
        samples=stored["samples"],
        names=tuple(stored["names"]),
        log_likelihood=stored["log_likelihood"],
        acceptance=stored["acceptance"],
        log_evidence=stored["log_evidence"],
        log_evidence_error=stored["log_evidence_error"],
        settings=stored["settings"],
        provenance=stored["provenance"],
    )


class _ChainCheckpoint:
    """One chain's file in a folder, with all that a `_Run` needs to go on."""

    INTERVAL = 10.0  # Seconds between saves, unless saving would then take over a tenth of the time.

    def __init__(self, folder: _Path, number: int, record: dict[str, Any], like: Any) -> None:
        os.makedirs(folder, exist_ok=True)
        self.path = os.path.join(folder, f"chain-{number}.npz")
        upgradable = ("numpy", "scipy", "numba", "roq_burst", "search_coverage", *getattr(like, "tuned", ()))
        recipe = {"effective_samples": None} | record
        if not hasattr(like, "provenance"):  # Then only its state tells what data it holds.
            with contextlib.suppress(pickle.PicklingError, TypeError, AttributeError):
                recipe["state_sha256"] = hashlib.sha256(pickle.dumps(like.state)).hexdigest()
        self.recipe = json.loads(json.dumps({key: recipe[key] for key in recipe if key not in upgradable}))
        self.due = monotonic() + self.INTERVAL

    @staticmethod
    def stored_seed(folder: _Path) -> int | None:
        for name in sorted(os.listdir(folder)) if os.path.isdir(folder) else []:
            if name.startswith("chain-") and name.endswith(".npz"):
                return _read_archive(os.path.join(folder, name), "running chain")["recipe"]["seed"]
        return None

    def save_if_due(self, run: _Run) -> None:
        began = monotonic()
        if began >= self.due:
            self.save(run)
            self.due = began + max(self.INTERVAL, 10 * (monotonic() - began))

    def save(self, run: _Run) -> None:
        stretch = run.stretch
        kept = 0 if run.is_burning_in else stretch.done // run.thin
        content = {
            "format": 2,
            "recipe": self.recipe,
            "stage": run.stage,
            "steps_done": run.steps_done,
            "rng": run.rng.bit_generator.state if run.is_fisher else stretch.random_state(run.rng),
            "samples": run.samples[:kept],
            "log_likelihood": run.log_l[:kept],
            "stretch": {name: getattr(stretch, name) for name in ("steps", "done", "accepted")},
        }
        if not run.is_fisher:
            content["stretch"] |= {name: getattr(stretch, name) for name in ("block", "gain", "hot_every", "stride")}
            content |= {"trace": stretch.trace, "fit_counts": stretch.fit_counts, "swaps": stretch.rungs["swaps"]}
            content["peak_covariance"] = run.peaks.covariance
            moves = stretch.moves._replace(scale=stretch.rungs["scale"])
            groups = {
                "walkers": stretch.walkers,
                "moves": moves,
                "mixture": stretch.mixture,
                "peaks": run.peaks.walkers,
            }
        else:
            content |= {"theta": stretch.theta, "z": stretch.z, "factor": stretch.factor}
            groups = {"walkers": run.problem.walkers_at(stretch.theta[None])}
        for group, arrays in groups.items():
            content |= {f"{group}_{n}": array for n, array in enumerate(arrays)}
        _write_archive(self.path, "running chain", content)

    def restore(self, run: _Run) -> bool:
        """Put a run in the state that was saved, if there is one."""
        if not os.path.exists(self.path):
            return False
        stored = _read_archive(self.path, "running chain")
        another = f"{self.path} is the checkpoint of another run, so pass another folder or remove it"
        for key, value in self.recipe.items():
            theirs = stored["recipe"].get(key, value if key == "state_sha256" else None)  # Version 1 lacks that.
            cause = (
                f"its {key.removesuffix('_sha256')} differs" if key.endswith("_sha256") else f"its {key} is {theirs}"
            )
            _require(theirs == value, f"{another}: {cause}")

        if stored["format"] == 1:
            _upgrade_running_chain(stored, run)

        def read(group: str, kind: Any) -> Any:
            return kind(*(stored[f"{group}_{n}"] for n in range(len(kind._fields))))

        problem, walkers = run.problem, read("walkers", _Walkers)
        now = problem.walkers_at(problem.to_thetas(walkers.position))
        same = np.allclose(now[1:], walkers[1:], rtol=1e-9, atol=1e-6)
        _require(same, f"{another}: the likelihood or the prior has changed since")
        steps = stored["stretch"]["steps"]
        if not run.is_fisher:
            run.peaks = _Peaks(read("peaks", _Walkers), stored["peak_covariance"])
            run.stretch = _TemperedStretch(problem, steps, walkers, read("moves", _Moves), read("mixture", _Mixture), 0)
            run.stretch.trace = stored["trace"]
            run.stretch.fit_counts = stored["fit_counts"]
            run.stretch.rungs["swaps"] = stored["swaps"]
        else:
            run.stretch = _FisherStretch(problem, steps, stored["theta"], stored["z"], stored["factor"])
        vars(run.stretch).update(stored["stretch"])
        run.stage = stored["stage"]
        run.steps_done = stored["steps_done"]
        run.rng.bit_generator.state = stored["rng"]
        run.samples = stored["samples"]
        run.log_l = stored["log_likelihood"]
        return True


def _upgrade_running_chain(stored: "_Archive", run: _Run) -> None:
    """From version 1, which held samples as coordinates, and the paper's sampler as a ladder of one rung."""
    problem, space = run.problem, run.problem.space
    steps, _, stride, _, _, gain = stored["plan"]
    done, accepted = stored["tally_0"].tolist()
    stored["stretch"] = {"steps": steps, "done": done, "accepted": accepted}
    if not run.is_fisher:
        stored["stretch"] |= {"gain": float(gain), "hot_every": 1, "stride": stride}
        stored["trace"] = np.concatenate([stored["trace_0"], stored["trace_1"][..., None]], axis=2)
        stored["swaps"] = np.append(stored["tally_1"], 0)
        stored["fit_counts"] = np.zeros((2, stored["swaps"].size))
        problem.to_parameters(stored["samples"])
        return
    is_log = space.logged & (space.tilt == 0)  # The paper's sampler took no other logarithms.
    for values in (stored["samples"], stored["walkers_0"]):
        values[:, is_log] = np.exp(values[:, is_log]).clip(space.least[is_log], space.most[is_log])
    stored["theta"] = problem.box[0].copy()
    stored["theta"][space.free] = stored["walkers_0"][0]
    stored["walkers_0"] = problem.to_coordinates(stored["theta"][None])
    stored["walkers_2"] = stored["walkers_2"] + stored["walkers_0"] @ space.tilt
    stored["z"] = np.zeros(len(problem.names))
    stored["factor"] = None  # It is taken anew, where the walker is.
    stored["stage"] = 0 if gain else len(run.rounds)
    if gain:  # The rounds of burn-in are now one.
        stored["stretch"] |= {"steps": run.rounds[0], "done": stored["steps_done"]}


@contextlib.contextmanager
def _written_atomically(path: _Path) -> Iterator[str]:
    """Give a temporary name for a file or a folder, and then rename it, so that a crash leaves the old one whole."""
    folder, name = os.path.split(path)
    if not os.path.isdir(folder or "."):
        raise FileNotFoundError(f"cannot save {path}: its folder does not exist")
    temporary = os.path.join(folder, f".{uuid.uuid4().hex[:8]}.{name}")  # Some writers go by the name's ending.
    try:
        yield temporary
        if os.path.isfile(temporary):
            with open(temporary, "r+b") as file:
                os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        if os.path.isdir(temporary):
            shutil.rmtree(temporary)
        elif os.path.exists(temporary):
            os.remove(temporary)


def _write_archive(path: _Path, kind: str, content: dict[str, Any]) -> None:
    arrays = {name: value for name, value in content.items() if isinstance(value, np.ndarray)}
    header = json.dumps({"kind": kind} | {name: value for name, value in content.items() if name not in arrays})
    with _written_atomically(path) as temporary, open(temporary, "xb") as file:
        np.savez(file, roq_burst=header, **arrays)  # type: ignore[arg-type]


class _Archive(dict[str, Any]):
    """A file's entries. Asking for one that it lacks is an error that names the file."""

    def __init__(self, path: _Path, entries: Mapping[str, Any]) -> None:
        super().__init__(entries)
        self.path = path

    def __missing__(self, key: str) -> Any:
        raise ValueError(f"{self.path} is damaged: it lacks {key!r}")


def _read_archive(path: _Path, kind: str) -> _Archive:
    stored = _Archive(path, {})
    with open(path, "rb") as file:
        _require(b"PK".startswith(file.read(2)), f"{path} is not a roq-burst {kind}: it is no .npz file")
        try:
            with zipfile.ZipFile(file) as archive:
                ours = "roq_burst.npy" in archive.namelist()
                _check_memory(max((item.file_size for item in archive.infolist()), default=0), str(path))
                if ours:
                    for name in archive.namelist():
                        with archive.open(name) as entry:
                            stored[name.removesuffix(".npy")] = np.lib.format.read_array(entry)
                            # The checksum is tested at the entry's end, of which a damaged header may stop short.
                            _require(not entry.read(), f"{name} is longer than its header says")
                    stored |= json.loads(str(stored.pop("roq_burst")))
        except Exception as error:  # Damage surfaces as almost any error of the zip and array readers.
            raise ValueError(f"{path} is truncated or damaged, or too large: {error}") from error
    _require(ours, f"{path} is not a roq-burst {kind}: it is some other .npz file")
    _require(stored.get("kind") == kind, f"{path} holds a {stored.get('kind')}, not a {kind}")
    version, latest = stored.get("format"), _LATEST_FORMAT[kind]
    later = f"{path} has format version {version}, and this release reads up to {latest}; upgrade roq-burst"
    _require(version in range(1, latest + 1), later)
    return stored


# ---- Numba's internals -----------------------------------------------------------------------------------------------
# Nothing outside this section leans on them. They are as Numba 0.61 to 0.68 have them.

_INTERPRETED = not is_jitted(numba.njit(lambda: 0))  # As under NUMBA_DISABLE_JIT=1.


def _stack_array(_: Any, size: Any) -> Any:
    """An array of up to _STACK numbers in the caller's own frame."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            pointer = builder.alloca(context.get_value_type(numba.types.float64), size=_STACK)
        pointer.align = 64
        eight = context.get_constant(numba.types.intp, 8)
        array = context.make_array(signature.return_type)(context, builder)
        context.populate_array(array, data=pointer, shape=arguments, strides=[eight], itemsize=eight, meminfo=None)
        return array._getvalue()

    return numba.types.float64[::1](numba.types.intp), generate


# `_scratch(size)` is an array that lasts until its caller returns.
_scratch: Any = np.empty if _INTERPRETED else intrinsic(_stack_array)


def _entry_point(function: Any, signature: tuple[Any, ...]) -> _Function:
    """Compile for one signature. What comes back checks no types, which saves most of the cost of a call."""
    return function if _INTERPRETED else function.compile(signature)


def _returns_float(kernel: Any, arguments: tuple[Any, ...]) -> bool:
    """Whether the kernel is known to take exactly these types and to return a double."""
    if kernel._can_compile:
        kernel.compile(arguments)
    return any(s.args == arguments and s.return_type == numba.types.float64 for s in kernel.nopython_signatures)


def _tune_kernel(kernel: Any, allocates: bool) -> Any:
    """Cache a kernel on disk wherever that is safe. It must not have run yet.

    Unless it allocates, it need not count references to its arrays, which would double the cost of a call.
    """
    if _INTERPRETED:
        return kernel
    kernel.targetoptions["_nrt"] = allocates
    imported = "__file__" in globals() and getattr(sys.modules.get(__name__), "__dict__", None) is globals()
    if not imported:  # Pasted or exec'd, a cache could not find us again.
        return kernel
    # A cache entry imports the module that wrote it, so each import name needs entries of its own.
    name = kernel.py_func.__qualname__
    kernel.py_func.__qualname__ = f"{__name__}.{name}"
    with contextlib.suppress(RuntimeError):  # There is no writable folder.
        kernel.enable_caching()
        _forgive_cache(kernel._cache)
    kernel.py_func.__qualname__ = name
    return kernel


def _forgive_cache(cache: Any) -> None:
    """Let a kernel run whatever becomes of its cache, as after a crash or on a full disk."""

    def forgiving(method: _Function) -> _Function:
        def call(*arguments: Any) -> Any:
            try:
                return method(*arguments)
            except Exception:  # Unpickling can fail in any way.
                with contextlib.suppress(OSError):
                    cache.flush()
                return None

        return call

    cache.load_overload = forgiving(cache.load_overload)
    cache.save_overload = forgiving(cache.save_overload)
    # Numba writes its index before the machine code, and reuses the names of an earlier version's files. Had it
    # stopped between the two, the index would lead to the old code. So each version gets names of its own.
    files = cache._cache_file
    version = hashlib.sha256(repr((files._source_stamp, numba.__version__)).encode()).hexdigest()[:8]
    files._data_name_pattern = files._data_name_pattern.replace(".nbc", f".{version}.nbc")


def _cached_kernel(function: _Function, sums: bool = False, allocates: bool = False) -> Any:
    """`_njit`, for a kernel that is made after this file has been read."""
    return _tune_kernel(numba.njit(**_options(sums, inline=False))(function), allocates)


def _compiled_step(sums: bool = False, allocates: bool = False) -> _Function:
    """`_inlined`, for a step that counts references or not as it needs to, whatever its caller does.

    It must not return an array unless it `allocates`: a caller that counts references would free that twice.
    """
    return register_jitable(**_options(sums, inline=True), _nrt=allocates)


def _variant(function: _Function, *choices: Any) -> _Function:
    """Name a closure after what it closes over. Two processes could otherwise cache two variants in one file."""
    function.__qualname__ = "_".join(map(str, (function.__name__, *choices)))
    return function


def _bind(loop: Any, state: Any, *rest: Any) -> _Function:
    """Compile ``loop(kernel, state, *rest)`` for every kernel at once, so that it can be cached.

    The kernel, and a log prior among `rest`, are typed as function pointers.
    """
    if _INTERPRETED:
        return loop
    other_types = (_prior_type(argument) if callable(argument) else _typeof(argument) for argument in rest)
    return _bound(loop, _is_plain(state), _typeof(state), *other_types)


@functools.lru_cache(maxsize=32)
def _prior_type(log_prior: Any) -> Any:
    """It takes theta, and may take limits too."""
    double = numba.types.float64
    arguments = (double[::1], double[:, ::1])[: log_prior.py_func.__code__.co_argcount]
    return numba.types.FunctionType(double(*arguments))


@functools.lru_cache(maxsize=64)
def _bound(loop: Any, can_be_cached: bool, state_type: Any, *other_types: Any) -> _Function:
    """A user's class in the state cannot be cached: in the cache's index, it would break that for other scripts."""
    options: dict[str, Any] = _options(sums=False, inline=False) | {"no_cfunc_wrapper": True}  # Only Python calls it.
    twin = numba.njit(**options)(loop.py_func)
    twin = _tune_kernel(twin, allocates=False) if can_be_cached else twin
    kernel_type = numba.types.FunctionType(numba.types.float64(numba.types.float64[::1], state_type))
    return _entry_point(twin, (kernel_type, state_type, *other_types))


_KNOWN_TYPES: dict[Any, Any] = {}


def _typeof(value: Any) -> Any:
    """``numba.typeof``, remembered: for a tuple of arrays it takes longer than a short chain."""

    def outline(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(outline, part))
        if type(part) is np.ndarray:
            return part.dtype, part.ndim, part.flags.num
        return type(part) if type(part) in (bool, float) else numba.typeof(part)

    key = outline(value)
    if key not in _KNOWN_TYPES:
        _KNOWN_TYPES[key] = numba.typeof(value)
    return _KNOWN_TYPES[key]


def _is_plain(state: Any) -> bool:
    if type(state) is tuple:
        return all(map(_is_plain, state))
    return state is None or isinstance(state, np.ndarray | np.generic | int | float | complex)


def _is_compiled(function: Any) -> bool:
    return is_jitted(function) and not function.targetoptions.get("forceobj")


def _suits_threads(function: Any) -> bool:
    """Python code gains nothing from threads, and Numba's own fallback thread pool aborts if two enter it."""
    return _is_compiled(function) and not function.targetoptions.get("parallel")


for _kernel, _allocates in _KERNELS:
    if _kernel not in (_metropolis_chain, _tempered_chain, _evaluate):  # `_bind` sees to those that take a kernel.
        _tune_kernel(_kernel, _allocates)

# The private names that roq_network, roq_followup and roq_bilby use. A test holds them to this list.
_FOR_THE_EXTRAS = {
    "input checks": ("_require", "_numbers", "_interval", "_count", "_describe", "_observed", "_check_memory"),
    "likelihoods": ("_CompiledLikelihood", "_model", "_points"),
    "tables": ("_State", "_PartWeights", "_pack", "_spline_at", "_ticks_per_segment"),
    "priors": ("_prior_entry", "_DEVIATES"),
    "compiling": ("_cached_kernel", "_compiled_step", "_scratch", "_through_python"),
    "plumbing": ("_written_atomically", "_Progress", "_cores", "_map"),
}
