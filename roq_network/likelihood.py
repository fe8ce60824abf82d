"""The likelihood of one signal in a network."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

from . import model_calls
from .calibration import Calibration
from .detectors import all_sites, geocentric_range, gps_time, longest_delays
from .event_rule import group_delays, log_spaced
from .kernels.geometry import antenna_patterns
from .kernels.network import AMPLITUDE, DEC, PSI, RA, TC, Network, inner_products, parts_of
from .kernels.polarisation import ELLIPTICITY, INCLINATION, TWO, polarisation_factors
from .posterior import Posterior
from .rules import MIXING, SKY, Rule, check_names
from .sky import from_equatorial, sidereal_angle
from .tables import join_tables

_POLARISATIONS = {
    "inclination": (INCLINATION, {"theta_jn": (0.0, math.pi)}),
    "ellipticity": (ELLIPTICITY, {"ellipticity": (-1.0, 1.0)}),
}
_CHECKED_BINS = 6e6  # A run's log L is checked at as many samples as have so many bins together...
_CHECKED_SAMPLES = (24, 100)  # ...within these limits.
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


class NetworkLikelihood(rb._CompiledLikelihood):
    """log L = Σ <s|h> - <h|h> / 2 over detectors, each of which sees amplitude × (F₊ plus + F× cross), delayed.

    It is -inf outside `bounds`. Give it to `sample`, to `roq_burst.metropolis`, or to any sampler that takes a
    function.

    Parameters
    ----------
    rule : From `build_rule`, or from `roq_burst.build_rule` for a model h of one polarisation.
    data : For each detector by name, ``np.fft.rfft(strain) / fs`` on ``rule.f``.
    psd : For each detector, one-sided: a number, or an array on ``rule.f``. inf drops a bin.
    start : The GPS time of the segment's first sample.
    tc_range : Of the arrival at the Earth's centre, in seconds after `start`.
    polarisation : For a rule of one polarisation. "ellipticity", the default, adds that parameter ε, with plus = h
        and cross = -i ε h. "inclination" adds theta_jn = ι, with plus = h (1 + cos² ι) / 2 and cross = -i h cos ι.
    detectors : ``(tensor, position)`` by name, for those that LAL does not know: the 3 × 3 response tensor, and the
        position from the Earth's centre in metres, both in Earth-fixed axes.
    accuracy : The error in log L above which to refuse. Each detector gets an equal share. By default each is
        allowed what a `roq_burst.ROQLikelihood` is.
    bounds : Narrower ranges than the rule's, for some of its parameters.

    Attributes
    ----------
    names : The rule's parameters, the polarisation's if there is one, then ra, dec, psi, tc and amplitude.
    bounds : The range of each.
    detectors : The detectors' names.
    error : The estimated largest error in log L: the sum of the detectors', for templates as loud as their data.
    refused : The bounds of each part of a local rule that is not accurate in some detector. A point or a prior that
        reaches one raises ValueError.
    """

    def __init__(
        self,
        rule: Rule | rb.Rule,
        data: Mapping[str, ArrayLike],
        psd: Mapping[str, ArrayLike],
        start: float,
        tc_range: tuple[float, float],
        *,
        polarisation: str | None = None,
        detectors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
        accuracy: float | None = None,
        bounds: Mapping[str, Any] | None = None,
    ) -> None:
        _require(isinstance(rule, Rule | rb.Rule), "rule must come from build_rule or load_rule")
        _require(accuracy is None or accuracy > 0, f"accuracy must be positive, not {accuracy}")
        _polarisation(isinstance(rule, Rule), polarisation)  # A wrong one is refused before the weights are made.
        times = self._observe(rule.f, data, psd, start, tc_range, detectors)
        self._model = rb._model(rule.model, list(rule.bounds))
        single = rule.mixed if isinstance(rule, Rule) else rule
        options: dict[str, Any] = {"accuracy": accuracy and accuracy / len(data), "bounds": bounds}
        self._likes: dict[str, rb.ROQLikelihood] = {}
        for name, reach in zip(self.detectors, longest_delays(self._sites.positions), strict=True):
            with _about(name):
                warnings.filterwarnings("ignore", "the data's noise")  # It has been said.
                arrivals = (times[0] - reach, times[1] + reach)
                self._likes[name] = rb.ROQLikelihood(
                    single, data[name], psd[name], arrivals, norm="quadrature", **options
                )
        likes = list(self._likes.values())
        self.error = sum(like.error for like in likes)
        boxes = {tuple(box[name] for name in self._model.names) for like in likes for box in like.refused}
        self.refused = [dict(zip(self._model.names, box, strict=True)) for box in sorted(boxes)]
        ranges = {name: likes[0].bounds[name] for name in self._model.names}
        self._set_parameters(ranges, times, isinstance(rule, Rule), polarisation)

    def _observe(
        self,
        f: NDArray,
        data: Mapping[str, ArrayLike],
        psd: Mapping[str, ArrayLike],
        start: float,
        tc_range: tuple[float, float],
        detectors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None,
    ) -> tuple[float, float]:
        """Check and keep all that does not depend on the model, before any slow work. Return the range of tc."""
        _require(isinstance(data, Mapping) and data, "data must map each detector's name to its spectrum")
        same = isinstance(psd, Mapping) and set(psd) >= set(data)
        _require(same, f"psd must map each detector that has data to its PSD: {', '.join(map(str, data))}")
        self.detectors = tuple(data)
        self.start = gps_time(start, data)
        self._f = f
        self._sites = all_sites(self.detectors, {} if detectors is None else detectors)
        self._calibration: Calibration | None = None
        self._spectra: dict[str, Spectrum] = {}
        for name in self.detectors:
            with _about(name):
                self._spectra[name] = Spectrum(*rb._observed(f, data[name], psd[name]))
        model_calls.remembered_rows.cache_clear()  # The model may read a global that has been set anew.
        return geocentric_range(f, tc_range, self._sites.positions)

    def _set_parameters(
        self,
        ranges: dict[str, tuple[float, float]],
        times: tuple[float, float],
        has_two: bool,
        polarisation: str | None,
    ) -> None:
        self._polarisation, added = _polarisation(has_two, polarisation)
        check_names(ranges, (*SKY, *added))
        anything = (-math.inf, math.inf)
        sky = {"ra": anything, "dec": (-math.pi / 2, math.pi / 2), "psi": anything}
        self._set_bounds(ranges | added | sky | {"tc": times, "amplitude": anything})
        self._warn_of_an_early_start()

    def _warn_of_an_early_start(self) -> None:
        """A waveform that begins before the segment, or in its taper, is fitted to data that lack that part."""
        low, high = self._limits[: len(self._model.names)].T
        points = np.vstack([low + share * (high - low) for share in (0.0, 0.5, 1.0)])
        places = log_spaced(self._f.size, self._f, 256)[1:-1]
        bin_weights = np.sum([each.bin_weights for each in self._spectra.values()], axis=0)
        try:
            delays, powers = group_delays(
                lambda f: model_calls.rows_of_many(self._model, f, points)[:, 0], self._f[places]
            )
        except Exception:  # A model of `build_rule` need not be defined between the bins.
            return
        powers *= np.add.reduceat(bin_weights, places)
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

    def _make_tables(self) -> Tables:
        joined = join_tables(list(self._likes.values()))
        return Tables(*joined, owners=np.arange(len(self.detectors)), gram_roots=np.zeros((0, 0, 0), complex))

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
            counts[n] = distinct.size
            frequencies[n, : distinct.size] = distinct
        angle, later = sidereal_angle(self.start, [0.0, 1.0]).tolist()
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
            sidereal_angle=angle % (2 * math.pi),
            sidereal_rate=later - angle,
        )
        return tuple(network)

    @property
    def _rows(self) -> Any:
        return model_calls.compiled_rows(self._model, self._polarisation == TWO)

    @functools.cached_property
    def kernel(self) -> Any:
        """``kernel(theta, state)`` is log L, for compiled code."""
        return model_calls.network_kernel(self._rows)

    def _points(self, theta: ArrayLike, names: Sequence[str] | None = None) -> NDArray:
        points = rb._numbers(theta, "theta")
        fits = points.ndim in (1, 2) and points.shape[-1] == len(names or self.names)
        _require(fits, f"theta has shape {points.shape}, but its last axis must hold {names or self.names}")
        return points

    def _not_a_number(self, theta: NDArray) -> ValueError:
        for box in self.refused:
            if all(low <= value <= high for value, (low, high) in zip(theta, box.values(), strict=False)):
                return ValueError(f"{rb._describe(self.names, theta)} lies in the part {box}, which is refused")
        return super()._not_a_number(theta)

    def _polarisations(self, point: NDArray) -> NDArray:
        """Plus and cross on all bins, for a point that begins with the model's parameters and the polarisation's."""
        rows = model_calls.rows_at(self._model, self._f, point)
        if self._polarisation == TWO:
            return rows
        p, c = polarisation_factors(self._polarisation, point[len(self._model.names)])
        return np.array([p * rows[0], -1j * c * rows[0]])

    def signals(self, theta: ArrayLike) -> dict[str, NDArray]:
        """What each detector sees at one point, on all bins. It does not use the quadrature."""
        point = self._points(theta)
        _require(point.ndim == 1, f"theta must be one point, which holds {self.names}")
        plus, cross = self._polarisations(point)
        direction = from_equatorial(point[RA], point[DEC], self.start, point[TC])
        found = {}
        for name, tensor, position in zip(self.detectors, *self._sites, strict=True):
            pattern = complex(*antenna_patterns(tensor, tuple(direction))) * np.exp(-2j * point[PSI])
            shift = np.exp(-2j * np.pi * self._f * (point[TC] - direction @ position))
            found[name] = point[AMPLITUDE] * (pattern.real * plus + pattern.imag * cross) * shift
        return found

    def _signals_of(self, samples: Mapping[str, NDArray], row: int) -> dict[str, NDArray]:
        """`signals` of one of a posterior's samples, with its error of calibration."""
        signals = self.signals([samples[name][row] for name in self.names])
        if self._calibration:
            errors = self._calibration.errors_of({name: samples[name][[row]] for name in self._calibration.names})
            signals = dict(
                zip(signals, list(signals.values()) * self._calibration.factors(errors, self._f)[0], strict=True)
            )
        return signals

    def _on_all_bins(self, signals: Mapping[str, NDArray]) -> float:
        total = 0.0
        for (data, bin_weights, free), h in zip(self._spectra.values(), signals.values(), strict=True):
            weighted = bin_weights * h
            total += np.vdot(data - h / 2, weighted).real + sum(abs(np.vdot(u, weighted)) ** 2 for u in free) / 2
        return total

    def _errors_at(self, samples: Mapping[str, NDArray], most: int | None = None) -> NDArray:
        """The samples' own log L minus that on all bins, at up to so many of them."""
        count = len(samples["log_likelihood"])
        rows = range(0, count, math.ceil(count / (most or self._checked_samples)))
        return np.array([samples["log_likelihood"][n] - self._on_all_bins(self._signals_of(samples, n)) for n in rows])

    @property
    def _checked_samples(self) -> int:
        return int(np.clip(_CHECKED_BINS / self._f.size, *_CHECKED_SAMPLES))

    def compare(self, samples: "ArrayLike | rb.Chain | Posterior") -> Any:
        """log L here minus log L on all bins: at points (k,) or (n, k), or at up to 1,000 samples of a run."""
        if isinstance(samples, rb.Chain | Posterior):
            if isinstance(samples, Posterior):
                values = samples.samples
            else:
                values = {**samples.settings["prior"], **dict(zip(samples.names, samples.samples.T, strict=True))}
            _require(set(values) >= set(self.names), f"the samples' parameters are not {self.names}")
            if getattr(samples, "likelihood", None) is self:  # They have its log L, so nothing need be compiled.
                return self._errors_at(values, 1000)
            table = np.column_stack(np.broadcast_arrays(*(values[name] for name in self.names)))
            samples = table[:: math.ceil(len(table) / 1000)]
        points = self._points(samples)
        on_all_bins = [self._on_all_bins(self.signals(row)) for row in np.atleast_2d(points)]
        return self(points) - np.reshape(on_all_bins, points.shape[:-1])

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
            times = np.linspace(low, high, math.ceil(4 * f[-1] * (high - low)) + 1)
            s_h, h_h = inner_products(theta, part, model_calls.rows_at(self._model, f, theta), self.state, times)
            theta[TC] = times[s_h.argmax()]
            theta[AMPLITUDE] = max(s_h.max(), 0) / h_h if h_h > 0 else 0.0
        return best.reshape(*points.shape[:-1], len(self.names))

    def check_prior(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Raise ValueError if a run over these ranges, one for each name, would be wrong. `metropolis` calls it."""
        for name, most in zip(SKY, (2 * math.pi, math.pi / 2, 2 * math.pi), strict=True):
            for end in filter(math.isfinite, ranges.get(name, ())):  # The 1 % lets a rounded 2π pass.
                _require(abs(end) <= 1.01 * most, f"the prior of {name} reaches {end:g}; give it in radians")
        for name, like in self._likes.items():
            with _about(name):
                like.check_prior({"mixing": MIXING, **ranges})

    def _provenance_of(self, detector: str) -> dict[str, Any]:
        return self._likes[detector].provenance()

    def provenance(self) -> dict[str, Any]:
        """What a chain records of this likelihood: the start, and each detector's site, data and rule."""
        detectors = {
            name: self._provenance_of(name) | {"tensor": tensor.tolist(), "position": position.tolist()}
            for name, tensor, position in zip(self.detectors, *self._sites, strict=True)
        }
        return {"model": self._model.label, "start": self.start, "names": list(self.names), "detectors": detectors}


@contextlib.contextmanager
def _about(detector: str) -> Iterator[None]:
    """Name the detector in an error or a warning."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except ValueError as error:
        raise ValueError(f"{detector}: {error}") from error
    for warning in caught:
        warnings.warn(f"{detector}: {warning.message}", warning.category, stacklevel=4)


def _polarisation(has_two: bool, wanted: str | None) -> tuple[int, dict[str, tuple[float, float]]]:
    """How the polarisations come about, and the range of any parameter that this adds."""
    if has_two:
        _require(wanted is None, "the model has its own two polarisations; leave out polarisation=")
        return TWO, {}
    _require(wanted in (None, *_POLARISATIONS), f"unknown polarisation {wanted!r}: inclination or ellipticity")
    return _POLARISATIONS[wanted or "ellipticity"]
