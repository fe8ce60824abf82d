"""The likelihood of one event, on a rule that is made for it and refined where its posterior lies."""

import copy
import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

from . import model_calls
from .calibration import Calibration
from .detectors import longest_delays
from .event_rule import EventRule, Waveforms, Weights, build_event_rule, gram_root
from .kernels.polarisation import TWO
from .likelihood import NetworkLikelihood, Spectrum, Tables
from .priors import Prior
from .rules import Model
from .tables import join_states

Points = Callable[[int], NDArray]  # From a count to so many random points of the model's parameters, as rows.

_ROUGH_TOLERANCE = 1e-3  # At an SNR of 30, log L is then off by about 1, which is enough to find the posterior.


class EventLikelihood(NetworkLikelihood):
    """A `NetworkLikelihood` that builds its own rule, in about a second, for these data and this prior.

    That first rule is rough, and serves to find the posterior. `importance_sample` then trains a finer one there, until
    log L is within `accuracy` of the sum over all bins. Its result's `likelihood` has that rule: give that one to any
    other sampler, and check the samples with `compare`.

    Parameters
    ----------
    model : ``model(f, p1, ...)``, which returns h or ``(plus, cross)``, as `lal_waveform`'s do. It is also asked for
        frequencies between the bins.
    f : The data's frequencies, evenly spaced.
    prior : As for `sample`. The model's parameters are those that it names.
    data, psd, start, tc_range, polarisation, detectors : As for `NetworkLikelihood`, on `f`.
    accuracy : The error in log L to aim for at the posterior's samples.
    calibration : For some detectors by name, a table with the seven columns of a published envelope: the frequency, and
        the median, -1σ and +1σ of the amplitude's factor and of the phase, in pairs. `importance_sample` marginalises
        over a spline with ten nodes within it, as bilby does.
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
        detectors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
        accuracy: float = 0.02,
        calibration: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        _require(isinstance(prior, Mapping), "prior must map parameters' names to their priors")
        _require(rb._numbers(accuracy, "accuracy") > 0, f"accuracy must be positive, not {accuracy}")
        grid = rb._numbers(f, "f")
        is_even = grid.ndim == 1 and grid.size > 8 and np.allclose(np.diff(grid), grid[1] - grid[0], rtol=1e-6)
        _require(is_even and 0 <= grid[0] < grid[1], "f must hold the data's frequencies, evenly spaced and increasing")
        times = self._observe(grid, data, psd, start, tc_range, detectors)
        self._model = rb._model(model, [name for name in model_calls.parameters_of(model) if name in prior])
        priors = [Prior.of(name, prior[name]) for name in self._model.names]
        ranges = {name: each.range for name, each in zip(self._model.names, priors, strict=True)}
        rng = np.random.default_rng(0)
        rows = model_calls.rows_at(self._model, grid[-4:], _over_priors(priors, rng, 1)[0])
        _require(rows.shape in ((1, 4), (2, 4)), "the model must return h or (plus, cross), with a value for each f")
        self._set_parameters(ranges, times, len(rows) == 2, polarisation)
        self.accuracy = float(accuracy)
        self.error = math.inf  # It is measured, and not estimated.
        self.refused = []
        self._likes = {}
        self._plain_spectra = self._spectra
        if calibration:
            self._calibration = Calibration(calibration, self._f, self._spectra)
        self._rule = self._build_rule(lambda count: _over_priors(priors, rng, count), _ROUGH_TOLERANCE, rng)

    def _build_rule(self, points: Points, tolerance: float, rng: np.random.Generator) -> EventRule:
        def draw(count: int) -> Waveforms:
            """What some detector might see: any mixture of the polarisations, under any error of calibration."""
            where = points(count)
            mixing = rng.uniform(0, math.pi, count)
            shares = np.column_stack(
                [np.cos(mixing), np.sin(mixing)] if self._polarisation == TWO else [1 + 0 * mixing]
            )
            errors = self._calibration.draw(rng, count) if self._calibration else None
            detector = rng.integers(len(self.detectors), size=count)

            def waveforms(f: NDArray) -> NDArray:
                rows = np.einsum("np,npf->nf", shares, model_calls.rows_of_many(self._model, f, where))
                if self._calibration and errors is not None:
                    rows *= self._calibration.factors(errors, f)[np.arange(count), detector]
                return rows

            return waveforms

        bin_weights = sum(spectrum.bin_weights for spectrum in self._spectra.values())
        return build_event_rule(draw, self._f, np.asarray(bin_weights), tolerance)

    def _refined(self, points: Points, tolerance: float, rng: np.random.Generator) -> Self:
        """A copy whose rule holds the waveforms at such points, to this squared relative error."""
        refined = copy.copy(self)  # It has nothing cached.
        refined._rule = self._build_rule(points, tolerance, rng)
        return refined

    def _beside(self, directions: Mapping[str, NDArray]) -> Self:
        """A copy for data that may also hold Σ z φ, over some detectors' rows φ, for complex z with unit normal parts.

        With C C† = 1 + (φ, φ) and u = φ C⁻†, integrating over z takes Σ u (u, s) from the data, and frees each u.
        """
        other = copy.copy(self)
        other._spectra = dict(self._plain_spectra)
        for name, rows in directions.items():
            data, bin_weights, _ = self._plain_spectra[name]
            root = np.linalg.cholesky(np.eye(len(rows)) + (rows.conj() * bin_weights) @ rows.T)
            free = scipy.linalg.solve_triangular(root.conj(), rows, lower=True)
            other._spectra[name] = Spectrum(data - (free.conj() @ (bin_weights * data)) @ free, bin_weights, free)
        return other

    def _provenance_of(self, detector: str) -> dict[str, Any]:
        data, bin_weights, _ = self._spectra[detector]
        inputs = np.concatenate([self._rule.nodes, data.view(float), bin_weights])
        return {"data_sha256": hashlib.sha256(inputs.data).hexdigest(), "tol": self._rule.tolerance}

    def _make_tables(self) -> Tables:
        reach = longest_delays(self._sites.positions).max()
        low, high = self.bounds["tc"]
        weights = Weights(self._rule, low - reach, high + reach)
        spectra = list(self._spectra.values())
        parts = [weights.of(each.data, each.bin_weights) for each in spectra]
        owners = list(range(len(spectra)))
        for d, each in enumerate(spectra):
            parts += [weights.of(direction, each.bin_weights) for direction in each.free]
            owners += [d] * len(each.free)
        limits = self._limits[[*range(len(self._model.names)), -2, -1]]
        states = [rb._pack(limits, limits.T[None], [part]) for part in parts]
        roots = np.array([gram_root(self._rule, each.bin_weights) for each in spectra])
        return Tables(*join_states(states), owners=np.array(owners), gram_roots=roots)


def _over_priors(priors: list[Prior], rng: np.random.Generator, count: int) -> NDArray:
    """Half from the priors, and half evenly over their cells, so that a thin end of a range is not left out."""
    columns = []
    for prior in priors:
        evenly = np.interp(rng.uniform(0, prior.masses.size, count), np.arange(prior.edges.size), prior.edges)
        columns.append(np.where(rng.random(count) < 0.5, prior.quantiles(rng.random(count)), evenly))
    return np.column_stack(columns)
