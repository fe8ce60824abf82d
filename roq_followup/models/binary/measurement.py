"""Sampling a binary's posterior over the chirp masses that the search has left."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_network as rn

from ...data.conditioning import given_sites
from ...errors import InputError
from ...fitting.job import Context
from ...judge.verdict import SIGNAL
from . import calibration, prior, ranges, tracking
from .choices import Choices
from .glitch import Glitches
from .inspiral import Inspiral, Span, cut_inspiral
from .waveform import Waveform

ACCURACY = {False: 0.005, True: 0.05}  # In log L: for a smooth waveform of moderate SNR, and for any other.
ROUGH_CALLS = 50_000  # At the most, for a fit that only leads to another.
MOST_CHANGES = 4  # Of the ranges.

Range = tuple[float, float]


@dataclass(frozen=True)
class Measurement:
    """The posterior's samples are in the sampler's parameters, and its evidence is for the sampled `chirp_mass`.

    The `model` has the ranges that the posterior called for. The `span` is that of the strain that was fitted. Of a
    tracked binary, the `inspiral` has only the end.
    """

    model: Choices
    inspiral: Inspiral
    span: Span
    chirp_mass: Range
    posterior: rn.Posterior
    sampler: rn.ImportanceSampler

    @property
    def log_bayes(self) -> float:
        """Under the whole prior. Outside the sampled range the search found nothing, so L averages to 1 or less."""
        inside = self.posterior.log_evidence + math.log(prior.share_of_chirp_mass(self.model, *self.chirp_mass))
        outside = 1 - prior.share_of_chirp_mass(self.model, *np.clip(self.chirp_mass, *self.model.chirp_mass))
        return float(np.logaddexp(inside, math.log(max(outside, 1e-300))))

    @property
    def best_row(self) -> int:
        return int(self.posterior.samples["log_likelihood"].argmax())

    @functools.cached_property
    def waveform(self) -> Waveform:
        return Waveform(self.model, self.span.layout, self.chirp_mass[0])

    def columns(self, gps: float) -> dict[str, NDArray]:
        return self.waveform.columns(self.posterior.samples, gps + self.span.start, gps)

    def signals(self, row: int) -> NDArray:
        """What each detector sees of one sample, on the inspiral's bins."""
        f = self.inspiral.layout.frequencies
        seen = self.posterior.likelihood.signals_of(self.posterior.samples, row, f)
        return np.array(list(seen.values())) * np.exp(2j * np.pi * f * (self.inspiral.centre - self.span.start))

    def continued(self, goal: int) -> "Measurement":
        try:
            return replace(self, posterior=self.sampler.run(goal))
        except ValueError as error:  # LAL refuses some part of the prior.
            raise InputError(str(error)) from error


class Lead(NamedTuple):
    """Where to look: the chirp masses to sample, and either the search's peaks or a simpler model's posterior.

    With `cut_for`, the segment is that of this chirp mass. Evidences compare best on one segment.
    """

    chirp_mass: Range
    regions: Sequence[dict[str, Range]] = ()
    start: rn.Posterior | None = None
    cut_for: float | None = None


def measure(
    model: Choices, context: Context, lead: Lead, goal: int, glitches: Glitches, is_rough: bool = False
) -> Measurement:
    """The run is made again if the posterior presses on a range that is open, or if one costs a part of the band.

    A fit that `is_rough` only leads to another, and needs no more accuracy than a precessing one.
    """
    for _ in range(MOST_CHANGES + 1):
        measurement = _sample(model, context.under(model), lead, goal, glitches, is_rough)
        if measurement.log_bayes < SIGNAL:
            break
        columns = measurement.columns(context.gps)
        measurement = replace(measurement, model=ranges.holding(model, columns["chirp_mass"], lead.chirp_mass))
        wider = ranges.widened(measurement.model, columns)
        chirp_mass = ranges.widened_chirp_mass(wider, columns["chirp_mass"], lead.chirp_mass)
        if chirp_mass == lead.chirp_mass and not lead.start and measurement.span.raised_from(context.job.layout):
            chirp_mass = ranges.narrowed_chirp_mass(columns["chirp_mass"], chirp_mass)
        if (wider, chirp_mass) == (measurement.model, lead.chirp_mass):
            break
        model = wider
        lead = Lead(chirp_mass, lead.regions, lead.start and measurement.posterior)
    return measurement


def _likelihood(
    model: Choices, context: Context, lead: Lead, is_rough: bool
) -> tuple[rn.EventLikelihood, dict[str, Any], Inspiral, Span]:
    """With its priors and its strain. Hours of that are kept only within the likelihood."""
    layout, least_mass = context.job.layout, lead.cut_for or lead.chirp_mass[0]
    if model.tracked:
        fitted, inspiral = tracking.cut_whole(model, context, least_mass)
    else:
        fitted = inspiral = cut_inspiral(context, least_mass, model.window, layout.low, layout.high)
    span = fitted.span
    data = {segment.detector: fitted.from_start(segment.data) for segment in fitted.segments}
    psds = {segment.detector: segment.psd for segment in fitted.segments}
    del fitted
    waveform = Waveform(model, span.layout, lead.chirp_mass[0])
    priors = prior.for_sampling(model, lead.chirp_mass, waveform.has_one_mode)
    response = "moving" if model.tracked else "auto"  # A waveform that cannot move then warns where it should.
    if model.fixed_patterns or (waveform.has_one_mode and not (model.tracked or model.calibration)):
        response = "fixed"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The command has checks of its own.
        like = rn.EventLikelihood(
            waveform,
            span.layout.frequencies,
            priors,
            data,
            psds,
            context.gps + span.start,
            (-span.start - model.window, -span.start + model.window),
            polarisation="inclination" if waveform.has_one_mode else None,
            detectors=given_sites(inspiral.segments),
            accuracy=ACCURACY[model.precessing or model.tracked or is_rough or bool(waveform.grid)],
            calibration=calibration.tables(model.calibration),
            response=response,
        )
    return like, priors, inspiral, span


def _sample(model: Choices, context: Context, lead: Lead, goal: int, glitches: Glitches, is_rough: bool) -> Measurement:
    try:
        like, priors, inspiral, span = _likelihood(model, context, lead, is_rough)
        sampler = rn.ImportanceSampler(
            like.beside({name: glitch.directions(inspiral) for name, glitch in glitches.items()}),
            priors,
            context.settings.seed,
            regions=[kept for region in lead.regions if (kept := _within(region, priors))],
            start=lead.start,
            threads=context.job.threads,
            pool=None if Waveform(model, span.layout).has_one_mode else context.job.pool,
            judge_edges=False,  # Some are the search's, and `ranges` judges those of the prior.
        )
        posterior = sampler.run(goal, most_calls=ROUGH_CALLS if is_rough else None)
        return Measurement(model, inspiral, span, lead.chirp_mass, posterior, sampler)
    except ValueError as error:  # LAL refuses some part of the prior.
        raise InputError(str(error)) from error


def _within(region: dict[str, Range], priors: dict[str, Any]) -> dict[str, Range]:
    """Its ranges that overlap the priors'. It is empty if the chirp mass is free, and lies elsewhere."""
    kept = {
        name: ends for name, ends in region.items() if max(ends[0], priors[name][0]) < min(ends[1], priors[name][1])
    }
    return kept if "chirp_mass" in kept or priors["chirp_mass"][0] == priors["chirp_mass"][1] else {}
