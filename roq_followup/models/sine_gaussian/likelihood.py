"""The sine-Gaussian's marginal likelihood as a sampler takes it, and the physical samples that follow."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
from roq_network.sky import baseline_axes, from_equatorial, sites, to_equatorial

from ...fitting.weights import WeightedSegment
from . import polarisation
from .choices import Choices
from .kernels.marginal import F0, NORM, OVERLAP, PATTERN, SCALE, Q, State, locate_all, log_marginal, project_all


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
    kernel = staticmethod(log_marginal)

    def __init__(self, parts: Sequence[WeightedSegment], model: Choices, gps: float, timed: bool = True) -> None:
        self.segments = [part.segment for part in parts]
        self.gps = gps
        tensors, self.positions = sites([segment.detector for segment in self.segments])
        axes = baseline_axes(self.positions)
        twin_axes = axes * [[1], [-1], [1]] if timed else -axes
        state = State(
            *rb.join_tables([part.of_data.tables for part in parts]),
            tensors=tensors,
            positions=self.positions,
            sky_axes=np.array([axes, twin_axes]),
            window=float(model.window),
        )
        self.state = tuple(state)
        self.prior = {
            "f0": (*model.f0, "log"),
            "q": (*model.q, "log"),
            "arrival": (-model.window, model.window, "periodic"),
            "along": (-1.0, 1.0),
            "azimuth": (0.0, math.pi),
            "scale": (*model.hrss, "log"),
            "side": (-1.0, 1.0),
        }

    def physical_samples(self, theta: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
        """All nine physical parameters for each row of `theta`, by an exact draw of the amplitudes."""
        directions, times = locate_all(np.ascontiguousarray(theta), self.state)
        f0, q = theta[:, F0], theta[:, Q]
        amplitudes = _draw_amplitudes(self._project_all(f0, q, directions, times), theta[:, SCALE], rng)
        ra, dec = to_equatorial(directions, self.gps, times)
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
        directions = from_equatorial(samples["ra"], samples["dec"], self.gps, times)
        projections = self._project_all(samples["f0"], samples["q"], directions, times)
        amplitudes = projections[:, :, PATTERN] @ polarisation.to_amplitudes(samples)
        return _AsSeen(projections, amplitudes, arrivals=times[:, None] - directions @ self.positions.T)

    def _project_all(self, f0: NDArray, q: NDArray, directions: NDArray, times: NDArray) -> NDArray:
        return project_all(*(np.array(values, float) for values in (f0, q, directions, times)), self.state)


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
