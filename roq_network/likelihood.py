"""The likelihood of one signal in a network: what it is for any kind of rule."""

import contextlib
import functools
import itertools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

from . import model_calls
from .calibration import Calibration
from .detectors import geocentric_range, gps_time
from .event_rule import log_spaced
from .kernels.geometry import antenna_patterns
from .kernels.network import AMPLITUDE, DEC, PSI, RA, TC, Network, inner_products, parts_of
from .kernels.polarisation import ELLIPTICITY, INCLINATION, TWO, polarisation_factors
from .posterior import Posterior
from .response import Response, timed
from .rules import SKY, check_names
from .sky import from_equatorial, sidereal_angle
from .workers import Workers

_POLARISATIONS = {
    "inclination": (INCLINATION, {"theta_jn": (0.0, math.pi)}),
    "ellipticity": (ELLIPTICITY, {"ellipticity": (-1.0, 1.0)}),
}
_CHECKED_BINS = 6e6  # A run's log L is checked at as many samples as have so many bins together...
_CHECKED_SAMPLES = (24, 100)  # ...within these limits...
_MOST_CHECKED_BINS = 1.5e7  # ...unless they would then have more than these...
_FEWEST_CHECKED = 3  # ...and are more than these.
_PIECE = 2**19  # Bins, on which the model is called at once.
_TAPERED = (0.5, 1 / 8)  # A segment is taken to lack what comes in its first so many seconds, or this share if less.
_MOST_LOST = 0.01  # The share of a waveform's SNR² that may come so early. Its distance is then too large by as much.


class Spectrum(NamedTuple):
    """One detector's data and its 4 df / S.

    Where the data may hold something else too, `free` has rows u such that a signal's <h|h> is less by Σ |(u, h)|²,
    for the complex product (u, h) = Σ 4 df u* h / S. Only `importance_sample` and `compare` take those in.
    """

    data: NDArray
    bin_weights: NDArray
    free: NDArray = np.zeros((0, 0))


class Tables(NamedTuple):
    """`kernels.network.Network` describes each."""

    tables: Any
    parts: int
    owners: NDArray
    gram_roots: NDArray


class Likelihood(rb._CompiledLikelihood, ABC):
    """log L = Σ <s|h> - <h|h> / 2 over detectors, whatever its rule. A subclass gives the model and the tables."""

    def __init__(
        self,
        f: NDArray,
        data: Mapping[str, ArrayLike],
        psd: Mapping[str, ArrayLike],
        start: float,
        tc_range: tuple[float, float],
        detectors: Mapping[str, Any] | None,
    ) -> None:
        """Check and keep all that does not depend on the model, before any slow work."""
        _require(isinstance(data, Mapping) and data, "data must map each detector's name to its spectrum")
        same = isinstance(psd, Mapping) and set(psd) >= set(data)
        _require(same, f"psd must map each detector that has data to its PSD: {', '.join(map(str, data))}")
        self.detectors = tuple(data)
        self.start = gps_time(start, data)
        self._f = f
        self._true_response = Response.of(self.detectors, {} if detectors is None else detectors, self.start)
        self._sites = self._true_response.sites
        self._sidereal_angle = float(sidereal_angle(self.start, 0.0)) % (2 * math.pi)
        self.response = "fixed"
        self._is_fixed_by_choice = False
        self.calibration: Calibration | None = None
        self._spectra: dict[str, Spectrum] = {}
        for name in self.detectors:
            with about(name):
                self._spectra[name] = Spectrum(*rb._observed(f, data[name], psd[name]))
        self._summed_weights: NDArray = functools.reduce(np.add, (each.bin_weights for each in self._spectra.values()))
        model_calls.remembered_rows.cache_clear()  # The model may read a global that has been set anew.
        self._times = geocentric_range(f, tc_range, self._sites.positions)

    def _set_parameters(
        self,
        ranges: dict[str, tuple[float, float]],
        has_two: bool,
        polarisation: str | None,
    ) -> None:
        self._polarisation, added = polarisation_of(has_two, polarisation)
        check_names(ranges, (*SKY, *added))
        anything = (-math.inf, math.inf)
        sky = {"ra": anything, "dec": (-math.pi / 2, math.pi / 2), "psi": anything}
        self._set_bounds(ranges | added | sky | {"tc": self._times, "amplitude": anything})
        self._warn_of_an_early_start()

    def _warn_of_an_early_start(self) -> None:
        """A waveform that begins before the segment, or in its taper, is fitted to data that lack that part."""
        low, high = self._limits[: len(self._model.names)].T
        points = np.vstack([low + share * (high - low) for share in (0.0, 0.5, 1.0)])
        places = log_spaced(self._f.size, self._f, 256)[1:-1]
        try:
            h, delays = timed(self._model, self._f[places], points)
        except Exception:  # A model of `build_rule` need not be defined between the bins.
            return
        powers = np.abs(h) ** 2 * np.add.reduceat(self._summed_weights, places)
        lead = min(_TAPERED[0], _TAPERED[1] / (self._f[1] - self._f[0]))
        is_early = (np.mean(self.bounds["tc"]) + delays < lead) & (delays < -lead)
        lost = np.sum(powers * is_early, axis=1) / np.maximum(powers.sum(axis=1), 1e-300)
        if lost.max() > _MOST_LOST:
            worst = lost.argmax()
            warnings.warn(
                f"the waveform at {rb._describe(self._model.names, points[worst])} starts "
                f"{-delays[worst, powers[worst] > 1e-3 * powers[worst].max()].min():.3g} s before tc, and has "
                f"{lost[worst]:.0%} of its SNR² before the segment or in its taper. That would bias the distance; take "
                "a longer segment, or start the band higher",
                stacklevel=4,
            )

    @abstractmethod
    def _make_tables(self) -> Tables: ...

    @property
    def _model_at_nodes(self) -> Any:
        return self._model

    @functools.cached_property
    def state(self) -> tuple[Any, ...]:
        """What `kernel` reads."""
        tables, parts, owners, gram_roots = self._make_tables()
        nodes = rb._State(*tables).nodes[:parts]
        frequencies = np.zeros(nodes.shape)
        counts = np.zeros(parts, int)
        places = np.zeros(nodes.shape, int)
        for n, row in enumerate(nodes):
            distinct, places[n] = np.unique(row, return_inverse=True)
            if len(gram_roots):  # An event's nodes stay in their order, which is by harmonic.
                distinct = row[: gram_roots.shape[1]]
                places[n] = np.arange(row.size).clip(max=distinct.size - 1)
            counts[n] = distinct.size
            frequencies[n, : distinct.size] = distinct
        network = Network(
            limits=self._limits,
            size=len(self._model.names),
            polarisation=self._polarisation,
            tables=tables,
            parts=parts,
            owners=owners,
            gram_roots=np.ascontiguousarray(gram_roots),
            frequencies=frequencies,
            counts=counts,
            places=places,
            tensors=self._sites.tensors,
            positions=self._sites.positions,
            sidereal_angle=self._sidereal_angle,
            sidereal_rate=self._true_response.rate,
        )
        return tuple(network)

    @property
    def _rows(self) -> Any:
        return model_calls.compiled_rows(self._model_at_nodes, self._polarisation == TWO)

    @functools.cached_property
    def kernel(self) -> Any:
        """``kernel(theta, state)`` is log L, for compiled code."""
        return model_calls.network_kernel(self._rows)

    def _points(self, theta: ArrayLike, names: Sequence[str] | None = None) -> NDArray:
        return rb._points(theta, names or self.names, "theta")

    def signals(self, theta: ArrayLike) -> dict[str, NDArray]:
        """What each detector sees at one point, on all bins. It does not use the quadrature."""
        point = self._points(theta)
        _require(point.ndim == 1, f"theta must be one point, which holds {self.names}")
        return self.signals_of(dict(zip(self.names, point[:, None], strict=True)), 0)

    def signals_of(self, samples: Mapping[str, NDArray], row: int, f: ArrayLike | None = None) -> dict[str, NDArray]:
        """`signals` of one row of a posterior's `samples`, with its error of calibration: on all bins, or on `f`."""
        frequencies = self._f if f is None else rb._numbers(f, "f")
        point = np.array([samples[name][row] for name in self._model.names])
        found = np.empty((len(self.detectors), frequencies.size), complex)
        for bins in _pieces(frequencies):
            values = model_calls.rows_at(self._model, frequencies[bins], point)
            found[:, bins] = self._seen_by(samples, row, frequencies[bins], values)
        return dict(zip(self.detectors, found, strict=True))

    def _projected(self, point: NDArray, f: NDArray, values: NDArray) -> NDArray:
        """A row for each detector, from the model's rows on f."""
        plus, cross = values[0], values[-1]
        if self._polarisation != TWO:
            p, c = polarisation_factors(self._polarisation, point[len(self._model.names)])
            plus, cross = p * values[0], -1j * c * values[0]
        direction = from_equatorial(point[RA], point[DEC], self.start, point[TC])
        found = []
        for tensor, position in zip(*self._sites, strict=True):
            pattern = complex(*antenna_patterns(tensor, tuple(direction))) * np.exp(-2j * point[PSI])
            shift = np.exp(-2j * np.pi * f * (point[TC] - direction @ position))
            found.append(point[AMPLITUDE] * (pattern.real * plus + pattern.imag * cross) * shift)
        return np.array(found)

    def _seen_by(self, samples: Mapping[str, NDArray], row: int, f: NDArray, values: NDArray) -> NDArray:
        signals = self._projected(np.array([samples[name][row] for name in self.names]), f, values)
        if self.calibration and self.calibration.names[0] in samples:
            errors = self.calibration.errors_of({name: samples[name][[row]] for name in self.calibration.names})
            signals *= self.calibration.factors(errors, f)[0]
        return signals

    def _on_all_bins(self, samples: Mapping[str, NDArray], rows: Sequence[int], workers: Workers | None) -> NDArray:
        """log L at these rows, summed a piece at a time."""
        points = np.column_stack([samples[name][rows] for name in self._model.names])
        tasks = list(itertools.product(range(len(points)), _pieces(self._f)))

        def sums(number: int, values: NDArray) -> list[complex]:
            """<s|h> - <h|h> / 2, and then each (u, h)."""
            n, bins = tasks[number]
            total, free_products = 0j, []
            signals = self._seen_by(samples, rows[n], self._f[bins], values[0])
            for (data, bin_weights, free), h in zip(self._spectra.values(), signals, strict=True):
                weighted = bin_weights[bins] * h
                total += np.vdot(data[bins] - h / 2, weighted)
                free_products += [np.vdot(u[bins], weighted) for u in free]
            return [total, *free_products]

        call = functools.partial(model_calls.rows_of_task, self._model)
        found = (workers or Workers()).run(call, [(self._f[bins], points[[n]]) for n, bins in tasks], sums)
        totals = np.reshape(found, (len(points), len(tasks) // len(points), -1)).sum(axis=1)
        return totals[:, 0].real + np.sum(np.abs(totals[:, 1:]) ** 2, axis=1) / 2

    def _errors_at(
        self, samples: Mapping[str, NDArray], most: int | None = None, workers: Workers | None = None
    ) -> NDArray:
        """The samples' own log L minus that on all bins, at up to so many of them."""
        count = len(samples["log_likelihood"])
        rows = range(0, count, math.ceil(count / (most or self._checked_samples)))
        return samples["log_likelihood"][rows] - self._on_all_bins(samples, rows, workers)

    @property
    def _checked_samples(self) -> int:
        usual = np.clip(_CHECKED_BINS / self._f.size, *_CHECKED_SAMPLES)
        return int(min(usual, max(_MOST_CHECKED_BINS / self._f.size, _FEWEST_CHECKED)))

    def _lost_if_fixed(self, point: NDArray, direction: NDArray | None = None) -> float:
        """The log L that a fixed response loses for each unit of SNR², at this Earth-fixed direction or at most."""
        weights = [each.bin_weights for each in self._spectra.values()]
        try:
            return self._true_response.mismatch(self._model, point, self._f, weights, direction)
        except Exception:  # A model of `build_rule` need not be defined between the bins.
            return 0.0

    def compare(self, samples: "ArrayLike | rb.Chain | Posterior") -> Any:
        """log L here minus log L on all bins: at points (k,) or (n, k), or at up to 1,000 samples of a run.

        With over 600,000 bins it takes fewer samples: 30 from five million on.
        """
        most = 1000 if self._checked_samples >= _CHECKED_SAMPLES[0] else 10 * self._checked_samples
        if isinstance(samples, rb.Chain | Posterior):
            if isinstance(samples, Posterior):
                values = samples.samples
            else:
                values = {**samples.settings["prior"], **dict(zip(samples.names, samples.samples.T, strict=True))}
            _require(set(values) >= set(self.names), f"the samples' parameters are not {self.names}")
            if getattr(samples, "likelihood", None) is self:  # They have its log L, so nothing need be compiled.
                return self._errors_at(values, most)
            table = np.column_stack(np.broadcast_arrays(*(values[name] for name in self.names)))
            samples = table[:: math.ceil(len(table) / most)]
        points = self._points(samples)
        columns = dict(zip(self.names, np.atleast_2d(points).T, strict=True))
        return self(points) - self._on_all_bins(columns, range(len(columns["tc"])), None).reshape(points.shape[:-1])

    def search(self, intrinsic: ArrayLike, tc_range: tuple[float, float] | None = None) -> NDArray:
        """Complete each point with its best tc and positive amplitude, by the network's matched filter.

        Parameters
        ----------
        intrinsic : One point or several, with all of `names` but tc and the amplitude.
        tc_range : By default the likelihood's own. It is searched at four times for each period of the highest node.
        """
        points = self._points(intrinsic, self.names[:TC])
        low, high = rb._interval(self.bounds["tc"] if tc_range is None else tc_range, "tc_range", may_be_a_point=True)
        network = Network(*self.state)
        best = np.pad(np.atleast_2d(points), ((0, 0), (0, 2)))
        for theta in best:
            for theta[TC] in (low, high):
                inside = (theta.clip(*self._limits.T) == theta).all()
                _require(inside, f"{rb._describe(self.names[:-1], theta)} lies outside the likelihood's bounds")
            part = parts_of(theta[None], self.state)[0]
            if part < 0:
                raise self._not_a_number(theta)
            f = network.frequencies[part, : network.counts[part]]
            times = np.linspace(low, high, math.ceil(4 * f.max() * (high - low)) + 1)
            values = model_calls.rows_at(self._model_at_nodes, f, theta)
            s_h, h_h = inner_products(theta, part, values, self.state, times)
            theta[TC] = times[s_h.argmax()]
            theta[AMPLITUDE] = max(s_h.max(), 0) / h_h if h_h > 0 else 0.0
        return best.reshape(*points.shape[:-1], len(self.names))

    def check_prior(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Raise ValueError if a run over these ranges, one for each name, would be wrong. `metropolis` calls it."""
        for name, most in zip(SKY, (2 * math.pi, math.pi / 2, 2 * math.pi), strict=True):
            for end in filter(math.isfinite, ranges.get(name, ())):  # The 1 % lets a rounded 2π pass.
                _require(abs(end) <= 1.01 * most, f"the prior of {name} reaches {end:g}; give it in radians")

    @abstractmethod
    def _provenance_of(self, detector: str) -> dict[str, Any]: ...

    def provenance(self) -> dict[str, Any]:
        """What a chain records of this likelihood: the start, and each detector's site, data and rule."""
        detectors = {
            name: self._provenance_of(name) | {"tensor": tensor.tolist(), "position": position.tolist()}
            for name, tensor, position in zip(self.detectors, *self._sites, strict=True)
        }
        record = {"model": self._model.label, "start": self.start, "names": list(self.names), "detectors": detectors}
        return record | ({"response": self.response} if self.response != "fixed" else {})


def _pieces(f: NDArray) -> list[slice]:
    return [slice(first, first + _PIECE) for first in range(0, f.size, _PIECE)]


@contextlib.contextmanager
def about(detector: str) -> Iterator[None]:
    """Name the detector in an error or a warning."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except ValueError as error:
        raise ValueError(f"{detector}: {error}") from error
    for warning in caught:
        warnings.warn(f"{detector}: {warning.message}", warning.category, stacklevel=4)


def polarisation_of(has_two: bool, wanted: str | None) -> tuple[int, dict[str, tuple[float, float]]]:
    """How the polarisations come about, and the range of any parameter that this adds."""
    if has_two:
        _require(wanted is None, "the model has its own two polarisations; leave out polarisation=")
        return TWO, {}
    _require(wanted in (None, *_POLARISATIONS), f"unknown polarisation {wanted!r}: inclination or ellipticity")
    return _POLARISATIONS[wanted or "ellipticity"]
