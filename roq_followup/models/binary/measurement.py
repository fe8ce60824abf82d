"""Sampling a binary's posterior over the chirp masses that the search has left."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
import roq_network as rn
from roq_network.importance import Run
from roq_network.marginal import Marginal

from ...errors import InputError
from ...fitting.job import Context
from ...judge.verdict import SIGNAL
from . import calibration, prior
from .inspiral import Inspiral, cut_inspiral
from .search import Found
from .waveform import Waveform

if TYPE_CHECKING:
    from .glitches import Glitches
    from .model import Binary

ACCURACY = {False: 0.005, True: 0.05}  # In log L, without precession and with it.
OUTERMOST = 0.04  # The share of the sampled range, in ln M, at an end that the search chose...
MOST_OUTERMOST = 0.004  # ...and the share of the samples there that shows that it cuts the posterior off.
MOST_CHANGES = 3  # Of the sampled range.
WORTH_NARROWING = 1.2  # So much more for the least chirp mass lowers a short strain's lowest frequency by a tenth.


@dataclass(frozen=True)
class Measurement:
    """The posterior's samples are in the sampler's parameters, and its evidence is for the sampled `chirp_mass`."""

    inspiral: Inspiral
    chirp_mass: tuple[float, float]
    posterior: rn.Posterior
    share: float  # Of the whole prior, that the sampled range has.
    run: Run

    @property
    def log_bayes(self) -> float:
        """Under the whole prior. Outside the sampled range the search found nothing, so L averages to 1 or less."""
        inside = self.posterior.log_evidence + math.log(self.share)
        return float(np.logaddexp(inside, math.log(max(1 - self.share, 1e-300))))

    @property
    def best_row(self) -> int:
        return int(self.posterior.samples["log_likelihood"].argmax())

    def signals(self, row: int) -> NDArray:
        """What each detector sees of one sample, on the inspiral's bins."""
        seen = self.posterior.likelihood._signals_of(self.posterior.samples, row)
        return self.inspiral.from_start(np.array(list(seen.values())))


def measure(
    model: "Binary", waveform: Waveform, context: Context, found: Found, goal: int, glitches: "Glitches | None" = None
) -> Measurement:
    """The run is made again if an end that the search chose cuts the posterior off, or costs a part of the band."""
    chirp_mass = found.chirp_mass
    layout = context.job.layout
    for _ in range(MOST_CHANGES + 1):
        inspiral = cut_inspiral(context, chirp_mass[0], model.window, layout.low, layout.high)
        like = likelihood(model, waveform, context, inspiral, chirp_mass)
        if glitches:
            like = like._beside({name: glitch.directions(inspiral) for name, glitch in glitches.items()})
        regions = [region for region in found.regions if region[1] > chirp_mass[0]]
        measurement = sample(model, waveform, context, inspiral, like, regions, goal)
        better = widened(model, measurement)
        if better == chirp_mass and inspiral.raised_from(layout):
            better = narrowed(measurement)
        if better == chirp_mass or measurement.log_bayes < SIGNAL:
            break
        chirp_mass = better
    return measurement


def likelihood(
    model: "Binary", waveform: Waveform, context: Context, inspiral: Inspiral, chirp_mass: tuple[float, float]
) -> rn.EventLikelihood:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The command has checks of its own.
            return rn.EventLikelihood(
                waveform,
                inspiral.layout.frequencies,
                prior.for_sampling(model, chirp_mass, waveform.has_one_mode),
                {segment.detector: inspiral.from_start(segment.data) for segment in inspiral.segments},
                {segment.detector: segment.psd for segment in inspiral.segments},
                context.gps + inspiral.start,
                (-inspiral.start - model.window, -inspiral.start + model.window),
                polarisation="inclination" if waveform.has_one_mode else None,
                accuracy=ACCURACY[model.precessing],
                calibration=calibration.tables(model.calibration),
            )
    except ValueError as error:
        raise InputError(str(error)) from error


def sample(
    model: "Binary",
    waveform: Waveform,
    context: Context,
    inspiral: Inspiral,
    like: rn.EventLikelihood,
    regions: Sequence[tuple[float, float]],
    goal: int,
) -> Measurement:
    chirp_mass = like.bounds["chirp_mass"]
    rng = np.random.default_rng(context.settings.seed)
    try:
        priors = prior.for_sampling(model, chirp_mass, waveform.has_one_mode)
        marginal = Marginal.of(like, priors, None, context.job.threads)
        marginal.judged_edges = []  # Some are the search's, and `checks` words those of the prior.
        with rb._Progress("Sampling the binary") as progress:
            run = Run(marginal, [{"chirp_mass": region} for region in regions], goal, rng, progress)
            posterior = run.sample()
    except ValueError as error:  # LAL refuses some part of the prior.
        raise InputError(str(error)) from error
    return Measurement(inspiral, chirp_mass, posterior, prior.share_of_chirp_mass(model, *chirp_mass), run)


def widened(model: "Binary", measurement: Measurement) -> tuple[float, float]:
    low, high = measurement.chirp_mass
    places = np.log(measurement.posterior.samples["chirp_mass"] / low) / math.log(high / low)
    factor = min(high / low, 1.5)
    if np.mean(places < OUTERMOST) > MOST_OUTERMOST:
        low = max(low / factor, model.chirp_mass[0])
    if np.mean(places > 1 - OUTERMOST) > MOST_OUTERMOST:
        high = min(high * factor, model.chirp_mass[1])
    return low, high


def narrowed(measurement: Measurement) -> tuple[float, float]:
    """Without the binaries that are far lighter than any sample, whose inspiral is what the strain is too short for."""
    low, high = measurement.chirp_mass
    least, median = np.quantile(measurement.posterior.samples["chirp_mass"], [0, 0.5]).tolist()
    as_far_again = least**2 / median
    return (as_far_again if as_far_again > WORTH_NARROWING * low else low), high
