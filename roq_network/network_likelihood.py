"""A network's likelihood on a rule that was built beforehand, and that serves any data."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

from .detectors import longest_delays
from .likelihood import Likelihood, Tables, about, polarisation_of
from .rules import MIXING, Rule


class NetworkLikelihood(Likelihood):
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
    detectors : By name, for those that LAL does not know: a `Site`; "CE40" or "CE20", for Cosmic Explorer's; or
        ``(tensor, position)``, the 3 × 3 response tensor and the position from the Earth's centre in metres, both in
        Earth-fixed axes. Data that are named CE40 or CE20 need no entry.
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
        detectors: Mapping[str, Any] | None = None,
        accuracy: float | None = None,
        bounds: Mapping[str, Any] | None = None,
    ) -> None:
        _require(isinstance(rule, Rule | rb.Rule), "rule must come from build_rule or load_rule")
        _require(accuracy is None or accuracy > 0, f"accuracy must be positive, not {accuracy}")
        polarisation_of(isinstance(rule, Rule), polarisation)  # A wrong one is refused before the weights are made.
        super().__init__(rule.f, data, psd, start, tc_range, detectors)
        self._model = rb._model(rule.model, list(rule.bounds))
        single = rule.mixed if isinstance(rule, Rule) else rule
        options: dict[str, Any] = {"accuracy": accuracy and accuracy / len(data), "bounds": bounds}
        self._likes: dict[str, rb.ROQLikelihood] = {}
        for name, reach in zip(self.detectors, longest_delays(self._sites.positions), strict=True):
            with about(name):
                warnings.filterwarnings("ignore", "the data's noise")  # It has been said.
                arrivals = (self._times[0] - reach, self._times[1] + reach)
                self._likes[name] = rb.ROQLikelihood(
                    single, data[name], psd[name], arrivals, norm="quadrature", **options
                )
        likes = list(self._likes.values())
        self.error = sum(like.error for like in likes)
        boxes = {tuple(box[name] for name in self._model.names) for like in likes for box in like.refused}
        self.refused = [dict(zip(self._model.names, box, strict=True)) for box in sorted(boxes)]
        ranges = {name: likes[0].bounds[name] for name in self._model.names}
        self._set_parameters(ranges, isinstance(rule, Rule), polarisation)

    def _make_tables(self) -> Tables:
        joined = rb.join_tables([like.tables for like in self._likes.values()])
        return Tables(*joined, owners=np.arange(len(self.detectors)), gram_roots=np.zeros((0, 0, 0), complex))

    def _not_a_number(self, theta: NDArray) -> ValueError:
        for box in self.refused:
            if all(low <= value <= high for value, (low, high) in zip(theta, box.values(), strict=False)):
                return ValueError(f"{rb._describe(self.names, theta)} lies in the part {box}, which is refused")
        return super()._not_a_number(theta)

    def check_prior(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Raise ValueError if a run over these ranges, one for each name, would be wrong. `metropolis` calls it."""
        super().check_prior(ranges)
        for name, like in self._likes.items():
            with about(name):
                like.check_prior({"mixing": MIXING, **ranges})

    def _provenance_of(self, detector: str) -> dict[str, Any]:
        return self._likes[detector].provenance()
