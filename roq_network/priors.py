"""The priors that a network's samplers take, as histograms."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

import roq_burst as rb
from roq_burst import _require

from . import model_calls
from .kernels.histograms import make_histogram
from .kernels.network import RA
from .kernels.polarisation import INCLINATION
from .likelihood import Likelihood
from .rules import SKY

_CELLS = 4096  # Of a prior's histogram.
_PHASE_TRIALS = 80  # Points at which the phase must merely turn the waveform...
_PHASE_BINS = 1000  # ...on up to so many bins.
DISTANCE = "luminosity_distance"


class Prior(NamedTuple):
    """One parameter's prior: its cells' edges, and their masses."""

    edges: NDArray
    masses: NDArray
    kind: str  # "fixed", "density", or one of `roq_burst.metropolis`'s.

    @classmethod
    def of(cls, name: str, entry: Any, decades: bool = False) -> "Prior":
        """From what a user gave. With `decades`, cells are even in the logarithm, even if the range starts at 0."""
        label = f"prior[{name!r}]"
        density = entry[2] if isinstance(entry, tuple | list) and len(entry) == 3 and callable(entry[2]) else None
        checked = rb._prior_entry(name, {name: entry[:2] if density else entry})
        if not isinstance(checked, tuple):
            return cls(np.full(_CELLS + 1, checked), np.full(_CELLS, 1 / _CELLS), "fixed")
        low, high, kind = checked
        if not isinstance(kind, str):  # One of SciPy's distributions.
            distinct = np.unique(kind)
            edges = np.interp(np.linspace(0, distinct.size - 1, _CELLS + 1), np.arange(distinct.size), distinct)
            below = scipy.special.ndtr(np.interp(edges, kind, rb._DEVIATES))
            return cls(edges, np.diff(below) / np.ptp(below), "density")
        if low > 0:
            edges = np.geomspace(low, high, _CELLS + 1)
        elif decades and low == 0:
            edges = np.append(0.0, np.geomspace(1e-8 * high, high, _CELLS))
        else:
            edges = np.linspace(low, high, _CELLS + 1)
        masses = np.diff(np.log(edges) if kind == "log" else edges)
        if density:
            try:
                values = density((edges[1:] + edges[:-1]) / 2)
            except (TypeError, ValueError) as error:
                raise ValueError(f"the density in {label} must take an array, and it raised: {error}") from error
            values = rb._numbers(values, f"the density in {label}")
            usable = values.shape in ((), masses.shape) and (values >= 0).all() and values.any()
            _require(usable, f"the density in {label} must take an array, and be nowhere negative and not all zero")
            masses = masses * values
        return cls(edges, masses / masses.sum(), "density" if density else kind)

    @property
    def range(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    def inverse(self) -> "Prior":
        """The prior of 1 / x. A cell that starts at 0 is taken to start halfway, so that it has an end."""
        return Prior(1 / np.maximum(self.edges, self.edges[1] / 2)[::-1], self.masses[::-1], self.kind)

    def quantiles(self, u: NDArray) -> NDArray:
        return np.interp(u, np.append(0.0, np.cumsum(self.masses)), self.edges)

    def masses_below(self, values: Any) -> NDArray:
        return np.interp(values, self.edges, np.append(0.0, np.cumsum(self.masses)))

    def log_density(self, values: NDArray) -> NDArray:
        densities = np.pad(self.masses / np.diff(self.edges), 1)
        with np.errstate(divide="ignore"):
            return np.log(densities[np.searchsorted(self.edges, values)])

    def spread(self, rng: np.random.Generator, count: int) -> NDArray:
        """Half from the prior, and half evenly over its cells, so that a thin end of a range is not left out."""
        evenly = np.interp(rng.uniform(0, self.masses.size, count), np.arange(self.edges.size), self.edges)
        return np.where(rng.random(count) < 0.5, self.quantiles(rng.random(count)), evenly)

    def spread_density(self, u: NDArray) -> NDArray:
        """That of `spread` at these quantiles, over the prior's own."""
        masses = self.masses[np.searchsorted(np.cumsum(self.masses), u).clip(max=self.masses.size - 1)]
        return 0.5 + 0.5 / np.maximum(self.masses.size * masses, 1e-300)

    def histogram(self) -> NDArray:
        return make_histogram(self.edges, self.masses)


def checked_priors(like: Likelihood, given: Mapping[str, Any]) -> dict[str, Prior]:
    """A prior for each of the likelihood's names but a free ra, dec or psi; and for the distance if it has one."""
    _require(isinstance(given, Mapping), "prior must map parameters' names to their priors")
    for name in given:
        known = name in like.names or name == DISTANCE
        _require(known, f"unknown parameter {name!r}; the likelihood has {like.names}, and takes {DISTANCE}")
    by_distance = DISTANCE in given and DISTANCE not in like.names
    _require(by_distance != ("amplitude" in given), f"the prior must have one of amplitude and {DISTANCE}")
    entries: dict[str, Any] = {name: low for name, (low, high) in like.bounds.items() if low == high}
    entries.setdefault("tc", like.bounds["tc"])
    if like._polarisation == INCLINATION:
        entries["theta_jn"] = (0.0, math.pi, np.sin)
    entries |= given
    for name in like.names[:RA]:
        _require(name in entries, f"the prior lacks {name!r}; give it (low, high), or a number to hold it fixed")
    scale = DISTANCE if by_distance else "amplitude"
    priors = {name: Prior.of(name, entry, decades=name == scale) for name, entry in entries.items()}

    _require(priors[scale].range[0] >= 0 and priors[scale].range[1] > 0, f"the prior of {scale} must be positive")
    if by_distance:
        priors["amplitude"] = priors[DISTANCE].inverse()
    other = "For any other prior, give the likelihood to roq_burst.metropolis"
    for name in SKY:
        fixed = name not in priors or priors[name].kind == "fixed"
        _require(fixed, f"leave {name} out of the prior to have it isotropic, or give it a number. {other}")
    _require(("ra" in priors) == ("dec" in priors), f"hold both ra and dec fixed, or neither. {other}")
    _require(priors["tc"].kind in ("uniform", "fixed"), f"the prior of tc must be (low, high) or a number. {other}")
    ranges = {name: priors[name].range if name in priors else like.bounds[name] for name in like.names}
    rb.check_ranges(like, ranges, like.bounds)
    return priors


def phase_harmonic(like: Likelihood, priors: Mapping[str, Prior]) -> int:
    """The m for which the model is exp(i m phase) times the rest. Raise ValueError if the phase has no marginal."""
    names = like._model.names
    _require("phase" in names, "the model has no parameter named phase")
    _require(priors["phase"].kind in ("uniform", "periodic"), "its prior is not uniform")
    least, most = np.array([priors[name].range for name in names]).T
    rng = np.random.default_rng(0)
    places = rng.random((_PHASE_TRIALS, len(names)))
    places[::2] = places[::2].round()  # Corners, where a waveform is shortest or has the strongest higher modes.
    points = least + places * (most - least)
    bins = slice(None, None, math.ceil(like._f.size / _PHASE_BINS))
    f, weights = like._f[bins], sum(each.bin_weights[bins] for each in like._spectra.values())
    harmonics = np.array([1, -1, 2, -2, 3, -3, 4, -4])
    low, high = priors["phase"].range
    for point in points:
        point[names.index("phase")] = low
        before = model_calls.rows_at(like._model, f, point)
        point[names.index("phase")] = phase = rng.uniform(low, high)
        after = model_calls.rows_at(like._model, f, point)
        turns = np.exp(1j * harmonics * (phase - low))
        errors = np.array([np.sum(weights * np.abs(after - turn * before) ** 2) for turn in turns])
        harmonics = harmonics[errors <= 1e-14 * np.sum(weights * np.abs(before) ** 2)]  # 1e-3 in log L at SNR 100.
        _require(
            harmonics.size,
            f"at {rb._describe(names, point)} the phase changes the waveform's shape, as with higher modes or a "
            "burst of few cycles, and does not merely turn it",
        )
    turns = harmonics[0] * (high - low) / (2 * math.pi)
    _require(math.isclose(turns, round(turns), rel_tol=1e-5), "its prior does not span whole periods of the waveform")
    return int(harmonics[0])
