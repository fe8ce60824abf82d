"""The likelihood of one event, on a rule that is made for it and refined where its posterior lies."""

import copy
import functools
import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

from . import model_calls
from .calibration import Calibration
from .detectors import longest_delays
from .event_rule import EventRule, Waveforms, build_event_rule, log_spaced, summed_about
from .event_weights import Weights, gram_roots
from .kernels.network import AMPLITUDE, DEC, PSI, RA, TC, Network
from .kernels.polarisation import INCLINATION, TWO
from .kernels.response import phasors
from .likelihood import Likelihood, Spectrum, Tables
from .moving_filters import MovingFilters
from .priors import Prior
from .response import FELT, Response, circular_amplitudes, delays_on_bins, isotropic, timed
from .rules import Model
from .workers import Workers

Points = Callable[[int], NDArray]  # From a count to so many random points of the model's parameters, as rows.

ROUGH_TOLERANCE = 1e-3  # At an SNR of 30, log L is then off by about 1, which is enough to find the posterior.
_TRIALS = 8  # Points of the prior at which the model is tried at once...
_TRIAL_BINS = 400  # ...on about so many bins.
_HIGHEST_ORDER = 12
LONG = 256.0  # s. A segment that is longer is tracked, whatever its response.
_RESPONSES = ("auto", "moving", "fixed")
_SUM_ERROR = 1e-7  # Squared. LAL's own finite differences leave up to 1e-8.


class _Quadrature(NamedTuple):
    """A rule, the model as it is called at the rule's nodes, and what does not depend on the data."""

    rule: EventRule
    model: Any
    gram_roots: NDArray


class EventLikelihood(Likelihood):
    """As a `NetworkLikelihood`, but it builds its own rule, in about a second, for these data and this prior.

    That first rule is rough, and serves to find the posterior. `importance_sample` then trains a finer one there, until
    log L is within `accuracy` of the sum over all bins. Its result's `likelihood` has that rule: give that one to any
    other sampler, and check the samples with `compare`.

    Parameters
    ----------
    model : ``model(f, p1, ...)``, which returns h or ``(plus, cross)``, as `lal_waveform`'s do. It is also asked for
        frequencies between the bins. Three attributes make it quicker, if it has them. ``harmonics`` maps whole numbers
        m > 0 to models that go as exp(i m phase) and sum to it: the rule is then smaller, and the phase is integrated
        out. ``at_many(f, columns)`` takes an array for each parameter by name, and returns (points, polarisations, f).
        ``mirror`` maps names to "reflected" or "turned" (by half of their range), for a change of them together that
        leaves the waveform nearly as it was: `importance_sample` then looks for each mode's twin.
    f : The data's frequencies, evenly spaced.
    prior : As for `sample`. The model's parameters are those that it names.
    data, psd, start, tc_range, polarisation, detectors : As for `NetworkLikelihood`, on `f`.
    accuracy : The error in log L to aim for at the posterior's samples.
    calibration : For some detectors by name, a table with the seven columns of a published envelope: the frequency, and
        the median, -1σ and +1σ of the amplitude's factor and of the phase, in pairs. `importance_sample` marginalises
        over a spline with ten nodes within it, as bilby does.
    response : "moving" follows the Earth's rotation and the arms' length. It is for a model of one polarisation with
        ``polarisation="inclination"``, and without calibration. "fixed" takes the antenna patterns at tc, for short
        arms, as most simulations do. "auto" moves them if the data may hold a signal for which that changes log L.

    Attributes
    ----------
    response : "moving" or "fixed". If `importance_sample` finds too faint a signal for "auto" to move, its result's
        `likelihood` is fixed.
    """

    def __init__(
        self,
        model: Model,
        f: ArrayLike,
        prior: Mapping[str, Any],
        data: Mapping[str, ArrayLike],
        psd: Mapping[str, ArrayLike],
        start: float,
        tc_range: tuple[float, float],
        *,
        polarisation: str | None = None,
        detectors: Mapping[str, Any] | None = None,
        accuracy: float = 0.02,
        calibration: Mapping[str, ArrayLike] | None = None,
        response: str = "auto",
    ) -> None:
        _require(response in _RESPONSES, f"unknown response {response!r}: auto, moving or fixed")
        _require(isinstance(prior, Mapping), "prior must map parameters' names to their priors")
        _require(rb._numbers(accuracy, "accuracy") > 0, f"accuracy must be positive, not {accuracy}")
        grid = rb._numbers(f, "f")
        is_even = grid.ndim == 1 and grid.size > 8 and np.allclose(np.diff(grid), grid[1] - grid[0], rtol=1e-6)
        _require(is_even and 0 <= grid[0] < grid[1], "f must hold the data's frequencies, evenly spaced and increasing")
        super().__init__(grid, data, psd, start, tc_range, detectors)
        self._model = rb._model(model, [name for name in model_calls.parameters_of(model) if name in prior])
        self._priors = [Prior.of(name, prior[name]) for name in self._model.names]
        has_two = self._tried_model()
        self._harmonics = self._tried_harmonics(getattr(model, "harmonics", {})) or {0: self._model}
        ranges = {name: each.range for name, each in zip(self._model.names, self._priors, strict=True)}
        self._set_parameters(ranges, has_two, polarisation)
        self.accuracy = float(accuracy)
        self._plain_spectra = self._spectra
        if calibration:
            self.calibration = Calibration(calibration, self._f, self._spectra)
        self._quadrature: _Quadrature | None = None
        self._choose_response(response)

    def _choose_response(self, wanted: str) -> None:
        """A likelihood that `_is_tracked` applies its response at the nodes, and is sampled by `tracking`."""
        can_move = self._polarisation == INCLINATION and not self.calibration
        cure = 'a model of one polarisation with polarisation="inclination", and no calibration'
        _require(can_move or wanted != "moving", f'response="moving" needs {cure}')
        self._is_fixed_by_choice = wanted == "fixed"
        self._must_move = wanted == "moving"
        middle = np.array([prior.quantiles(np.array(0.5)) for prior in self._priors])
        may_move = can_move and wanted == "auto" and self._lost_if_fixed(middle) * self._most_squared_snr() > FELT
        self.response = "moving" if self._must_move or may_move else "fixed"
        self._is_tracked = self.response == "moving" or (can_move and 1 / (self._f[1] - self._f[0]) > LONG)

    def _most_squared_snr(self) -> float:
        """The data's excess power, and three times the scatter that noise gives it. Data may have no noise at all."""
        power = sum(np.vdot(each.data, each.bin_weights * each.data).real for each in self._spectra.values())
        bins = sum(np.count_nonzero(each.bin_weights) for each in self._spectra.values())
        return float((power - 2 * bins if power > 1.5 * bins else power) + 6 * math.sqrt(bins))

    def _untracked(self) -> Self:
        """A copy with a fixed response, whose sky is integrated over for each waveform."""
        other = copy.copy(self)
        other.response, other._is_tracked, other._quadrature = "fixed", False, None
        return other

    @property
    def _response(self) -> Response:
        return self._true_response if self.response == "moving" else self._true_response.fixed()

    def _trial(self) -> tuple[NDArray, NDArray, NDArray]:
        """Some frequencies, their weights, and some points of the prior."""
        places = log_spaced(self._f.size, self._f, _TRIAL_BINS)
        weights = summed_about(places, self._summed_weights)
        return self._f[places], weights, _over_priors(self._priors, np.random.default_rng(0), _TRIALS)

    def _tried_model(self) -> bool:
        """Whether it has two polarisations."""
        f, _, points = self._trial()
        shape = model_calls.rows_at(self._model, f, points[0]).shape
        is_model = shape in ((1, f.size), (2, f.size))
        _require(is_model, "the model must return h or (plus, cross), with a value for each f")
        if not model_calls.rows_of_many(self._model, f, points).any():
            rows = model_calls.rows_of_many(self._model, self._f, points)
            _require(rows.any(), "the model is zero wherever the detectors have a finite PSD")
        return shape[0] == 2

    def _tried_harmonics(self, given: Mapping[int, Model]) -> dict[int, Any]:
        if not given:
            return {}
        is_known = all(order in range(1, _HIGHEST_ORDER + 1) for order in given)
        _require(is_known, f"the model's harmonics must be keyed by whole numbers from 1 to {_HIGHEST_ORDER}")
        names = self._model.names
        harmonics = {order: rb._model(each, names) for order, each in given.items()}
        f, weights, points = self._trial()
        whole = model_calls.rows_of_many(self._model, f, points)
        phases = np.zeros((len(points), 1, 1))
        if "phase" in names:
            phases[:, 0, 0] = points[:, names.index("phase")]
            points[:, names.index("phase")] = 0.0
        parts = [np.exp(1j * m * phases) * model_calls.rows_of_many(each, f, points) for m, each in harmonics.items()]
        misses = np.sum(weights * np.abs(sum(parts) - whole) ** 2, axis=(1, 2))
        # A few points may be irregular, and the check at the samples judges those.
        is_sum = np.mean(misses <= _SUM_ERROR * np.sum(weights * np.abs(whole) ** 2, axis=(1, 2))) > 0.5
        _require(is_sum, "the model is not the sum of its harmonics, each going as exp(i m phase)")
        return harmonics

    # ---- The rule

    @property
    def rule(self) -> EventRule:
        """Its `nodes` are where the model is called. The rough rule is built when it is first used."""
        return self._held.rule

    @property
    def _held(self) -> _Quadrature:
        if self._quadrature is None:
            rng = np.random.default_rng(0)
            over_priors = functools.partial(_over_priors, self._priors, rng)
            self._quadrature = self._trained(over_priors, ROUGH_TOLERANCE, rng, Workers())._quadrature
        assert self._quadrature is not None
        return self._quadrature

    def _trained(self, points: Points, tolerance: float, rng: np.random.Generator, workers: Workers) -> Self:
        """A copy whose rule holds the waveforms at such points, to this squared relative error."""

        def draw(model: Any, count: int) -> Waveforms:
            """What some detector might see: any mixture of the polarisations, under any error of calibration."""
            where = points(count)
            mixing = rng.uniform(0, math.pi, count)
            shares = np.column_stack(
                [np.cos(mixing), np.sin(mixing)] if self._polarisation == TWO else [1 + 0 * mixing]
            )
            errors = self.calibration.draw(rng, count) if self.calibration else None
            detector = rng.integers(len(self.detectors), size=count)

            def waveforms(f: NDArray) -> NDArray:
                pairs = workers.in_chunks(functools.partial(model_calls.rows_of_many, model, f), where)
                rows = np.einsum("np,npf->nf", shares, pairs)
                if self.calibration and errors is not None:
                    rows *= self.calibration.factors(errors, f)[np.arange(count), detector]
                return rows

            return waveforms

        def draw_moving(model: Any, count: int) -> Waveforms:
            """Either circular polarisation, from anywhere, in any detector."""
            where, directions = points(count), isotropic(rng, count)
            chosen = np.arange(count), rng.integers(len(self.detectors), size=count), rng.integers(2, size=count)

            def waveforms(f: NDArray) -> NDArray:
                h, delays = timed(model, f, where)
                return h * self._response.patterns(f, delays, directions)[chosen]

            return waveforms

        kind = draw_moving if self.response == "moving" else draw
        draws = {order: functools.partial(kind, model) for order, model in self._harmonics.items()}
        rule = build_event_rule(draws, self._f, self._summed_weights, tolerance, model_calls.is_on_grid(self._model))
        models = [self._harmonics[order] for order in rule.harmonics]
        model = model_calls.Harmonics(models, rule.starts) if len(self._harmonics) > 1 else self._model
        trained = copy.copy(self)  # It has nothing cached.
        trained._quadrature = _Quadrature(
            rule, model, gram_roots(rule, [each.bin_weights for each in self._spectra.values()])
        )
        return trained

    @property
    def _model_at_nodes(self) -> Any:
        return self._held.model

    # ---- The moving response

    @functools.cached_property
    def _filters(self) -> MovingFilters:
        return MovingFilters(Network(*self.state), self._response)

    @functools.cached_property
    def kernel(self) -> Any:
        """``kernel(theta, state)`` is log L, for compiled code."""
        if self.response == "moving":
            return model_calls.python_kernel(self._moving_log_l)
        return model_calls.network_kernel(self._rows)

    @property
    def threaded(self) -> bool:
        """Whether chains gain from threads, which they do not if the model is plain Python or the response moves."""
        return super().threaded and self.response == "fixed"

    def _direction_of(self, point: NDArray) -> NDArray:
        """As one row."""
        longitude = point[RA] - self._sidereal_angle - self._true_response.rate * point[TC]
        cos = math.cos(point[DEC])
        return np.array([[cos * math.cos(longitude), cos * math.sin(longitude), math.sin(point[DEC])]])

    def _moving_log_l(self, theta: NDArray) -> float:
        if penalty := rb.range_penalty(theta, self._limits):
            return float(penalty)
        filters, direction, size = self._filters, self._direction_of(theta), len(self._model.names)
        rows = filters.seen(*timed(self._model, filters.nodes, theta[None, :size]), direction)
        amplitudes = theta[AMPLITUDE] * circular_amplitudes(theta[size], theta[PSI])
        s_h, h_h = filters.products((amplitudes @ rows)[:, :, None], filters.weights_at(direction, theta[[TC]]))
        return float(s_h.real.sum() - h_h.real.sum() / 2)

    def _projected(self, point: NDArray, f: NDArray, values: NDArray) -> NDArray:
        if self.response == "fixed":
            return super()._projected(point, f, values)
        direction, size = self._direction_of(point), len(self._model.names)
        (patterns,) = self._response.patterns(f, delays_on_bins(self._model, f, point[:size]), direction)
        right, left = point[AMPLITUDE] * circular_amplitudes(point[size], point[PSI])
        (arrivals,) = self._response.arrivals(direction, point[[TC]])
        shifts = np.array([phasors(-2 * np.pi * arrival * f) for arrival in arrivals])
        return (right * patterns[:, 0] + left * patterns[:, 1]) * shifts * values[0]

    # ---- The data

    def beside(self, directions: Mapping[str, NDArray]) -> Self:
        """A copy for data that may also hold Σ z φ, over some detectors' rows φ, for complex z with unit normal parts.

        The rows are on `f`, and replace any earlier ones. Only `importance_sample` and `compare` take them in.
        With C C† = 1 + (φ, φ) and u = φ C⁻†, integrating over z takes Σ u (u, s) from the data, and frees each u.
        """
        _require(not (directions and self._must_move), 'beside takes no likelihood with response="moving"')
        other = self._untracked() if directions and self._is_tracked else copy.copy(self)
        other._spectra = dict(self._plain_spectra)
        for name, rows in directions.items():
            data, bin_weights, _ = self._plain_spectra[name]
            root = np.linalg.cholesky(np.eye(len(rows)) + (rows.conj() * bin_weights) @ rows.T)
            free = scipy.linalg.solve_triangular(root.conj(), rows, lower=True)
            other._spectra[name] = Spectrum(data - (free.conj() @ (bin_weights * data)) @ free, bin_weights, free)
        return other

    def _provenance_of(self, detector: str) -> dict[str, Any]:
        data, bin_weights, _ = self._spectra[detector]
        inputs = np.concatenate([self.rule.nodes, data.view(float), bin_weights])
        return {"data_sha256": hashlib.sha256(inputs.data).hexdigest(), "tol": self.rule.tolerance}

    def _make_tables(self) -> Tables:
        reach = longest_delays(self._sites.positions).max()
        low, high = self.bounds["tc"]
        weights = Weights(self.rule, low - reach, high + reach)
        spectra = list(self._spectra.values())
        parts = [weights.of(each.data[None], each.bin_weights)[0] for each in spectra]
        owners = list(range(len(spectra)))
        for d, each in enumerate(spectra):
            parts += weights.of(each.free, each.bin_weights) if len(each.free) else []
            owners += [d] * len(each.free)
        limits = self._limits[[*range(len(self._model.names)), -2, -1]]
        states = [rb._pack(limits, limits.T[None], [part]) for part in parts]
        return Tables(*rb.join_tables(states), owners=np.array(owners), gram_roots=self._held.gram_roots)


def _over_priors(priors: list[Prior], rng: np.random.Generator, count: int) -> NDArray:
    return np.column_stack([prior.spread(rng, count) for prior in priors])
