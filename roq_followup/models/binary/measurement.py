"""Sampling a binary's posterior over the chirp masses that the search has left."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_network as rn

from ...errors import InputError
from ...fitting.job import Context
from ...judge.verdict import SIGNAL
from . import calibration, prior, ranges
from .choices import Choices
from .glitch import Glitches
from .inspiral import Inspiral, cut_inspiral
from .waveform import Waveform

ACCURACY = {False: 0.005, True: 0.05}  # In log L: for a smooth waveform, and with precession or in the time domain.
ROUGH_CALLS = 50_000  # At the most, for a fit that only leads to another.
MOST_CHANGES = 4  # Of the ranges.

Range = tuple[float, float]
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Measurement:
    """The posterior's samples are in the sampler's parameters, and its evidence is for the sampled `chirp_mass`.

    The `model` has the ranges that the posterior called for.
    """

    model: Choices
    inspiral: Inspiral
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

    @property
    def waveform(self) -> Waveform:
        return Waveform(self.model, self.inspiral.layout, self.chirp_mass[0])

    def columns(self, gps: float) -> dict[str, NDArray]:
        return self.waveform.columns(self.posterior.samples, gps + self.inspiral.start, gps)

    def signals(self, row: int) -> NDArray:
        """What each detector sees of one sample, on the inspiral's bins."""
        seen = self.posterior.likelihood.signals_of(self.posterior.samples, row)
        return self.inspiral.from_start(np.array(list(seen.values())))

    def continued(self, goal: int, progress: Progress) -> "Measurement":
        try:
            return replace(self, posterior=self.sampler.run(goal, progress))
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
        if chirp_mass == lead.chirp_mass and not lead.start and measurement.inspiral.raised_from(context.job.layout):
            chirp_mass = ranges.narrowed_chirp_mass(columns["chirp_mass"], chirp_mass)
        if (wider, chirp_mass) == (measurement.model, lead.chirp_mass):
            break
        model = wider
        lead = Lead(chirp_mass, lead.regions, lead.start and measurement.posterior)
    return measurement


def _sample(model: Choices, context: Context, lead: Lead, goal: int, glitches: Glitches, is_rough: bool) -> Measurement:
    layout = context.job.layout
    inspiral = cut_inspiral(context, lead.cut_for or lead.chirp_mass[0], model.window, layout.low, layout.high)
    waveform = Waveform(model, inspiral.layout, lead.chirp_mass[0])
    priors = prior.for_sampling(model, lead.chirp_mass, waveform.has_one_mode)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The command has checks of its own.
            like = rn.EventLikelihood(
                waveform,
                inspiral.layout.frequencies,
                priors,
                {segment.detector: inspiral.from_start(segment.data) for segment in inspiral.segments},
                {segment.detector: segment.psd for segment in inspiral.segments},
                context.gps + inspiral.start,
                (-inspiral.start - model.window, -inspiral.start + model.window),
                polarisation="inclination" if waveform.has_one_mode else None,
                accuracy=ACCURACY[model.precessing or is_rough or bool(waveform.grid)],
                calibration=calibration.tables(model.calibration),
            )
        sampler = rn.ImportanceSampler(
            like.beside({name: glitch.directions(inspiral) for name, glitch in glitches.items()}),
            priors,
            context.settings.seed,
            regions=[kept for region in lead.regions if (kept := _within(region, priors))],
            start=lead.start,
            threads=context.job.threads,
            pool=None if waveform.has_one_mode else context.job.pool,
            judge_edges=False,  # Some are the search's, and `ranges` judges those of the prior.
        )
        posterior = sampler.run(goal, _unseen, ROUGH_CALLS if is_rough else None)
        return Measurement(model, inspiral, lead.chirp_mass, posterior, sampler)
    except ValueError as error:  # LAL refuses some part of the prior.
        raise InputError(str(error)) from error


def _within(region: dict[str, Range], priors: dict[str, Any]) -> dict[str, Range]:
    """Its ranges that overlap the priors'. It is empty if the chirp mass is free, and lies elsewhere."""
    kept = {
        name: ends for name, ends in region.items() if max(ends[0], priors[name][0]) < min(ends[1], priors[name][1])
    }
    return kept if "chirp_mass" in kept or priors["chirp_mass"][0] == priors["chirp_mass"][1] else {}


def _unseen(done: int, total: int) -> None:
    pass
