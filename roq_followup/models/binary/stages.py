"""From a trigger to a binary's posterior: the stages in their order, and what the user is told of them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
from roq_network.lal_models import LATEST_REFERENCE
from roq_network.workers import start_processes

from ...errors import InputError, option, rounded
from ...fitting.job import Context
from ...judge.verdict import SIGNAL
from . import ranges
from .choices import Choices
from .glitch import Glitches
from .glitches import SAMPLES_PER_ROUND, Beginning, GlitchSampler, deglitched
from .inspiral import SUN
from .locating import HOPELESS, Located, first_goal, locate, with_counterpart
from .measurement import Lead, Measurement, measure
from .search import DECISIVE
from .waveform import Waveform

LEAST_SAMPLES = 30  # Fewer make no sky map, and are no quicker.
FIRST_SAMPLES = 200  # Effective ones, from which the ranges are judged.
FAR_OFF = 5.0  # A counterpart's distance that is off by this factor is a mistake.


class Sampled(NamedTuple):
    """Glitches alone limit ln B to `most_log_bayes`."""

    located: Located
    measurement: Measurement
    glitches: Glitches
    most_log_bayes: float


def sample(model: Choices, context: Context) -> Sampled:
    goal = max(context.settings.effective_samples, LEAST_SAMPLES)
    if not (Waveform(model, context.job.layout).has_one_mode or context.job.pool):
        start_processes(context.job.threads, _prepare_process)
    context.say("Stage 1 of 3: searching, and fitting aligned spins")
    free = model.without_counterpart()
    sampler = GlitchSampler(free, context)
    found = sampler.begin() if model.fits_glitches else Beginning(locate(free, context, context, {}), {})
    if found.located.model.tracked and found.log_bayes >= SIGNAL:
        return _tracked(found, model, context)
    beginning = _held(found, model, context)
    measurement = _first_fit(beginning, context)
    glitches = beginning.glitches
    is_doubtful = _is_hopeless(beginning) or beginning.located.counterpart_log_odds < -SIGNAL
    if model.fits_glitches and measurement is not beginning.located.quick and not is_doubtful:
        glitches = sampler.confirmed(measurement)
        if glitches.keys() != sampler.loud.keys() and not sampler.has_compared:
            beginning = _held(sampler.compare_starts(found.located), model, context)
            measurement = _first_fit(beginning, context)
            glitches = beginning.glitches if _is_hopeless(beginning) else sampler.confirmed(measurement)
        if glitches.keys() != beginning.glitches.keys():
            lead = Lead(measurement.chirp_mass, start=measurement.posterior)
            measurement = measure(measurement.model, context, lead, FIRST_SAMPLES, glitches)
    if glitches and not _is_hopeless(beginning):
        with rb._Progress("Sampling the binary and the glitch in turn") as progress:
            measurement, glitches = sampler.alternate(measurement, glitches, goal, progress)
    else:
        measurement = measurement.continued(goal)
        wider = ranges.widened(measurement.model, measurement.columns(context.gps))
        if wider != measurement.model and measurement.log_bayes >= SIGNAL:  # The first samples were too few to show it.
            context.say("Stage 2 of 3: sampling again, under a wider prior")
            measurement = measure(wider, context, Lead(measurement.chirp_mass, start=measurement.posterior), goal, {})
    context.say("Stage 3 of 3: checking the fit")
    return Sampled(beginning.located, measurement, glitches, beginning.log_bayes)


def _tracked(found: Beginning, model: Choices, context: Context) -> Sampled:
    """Its glitches are subtracted, and not sampled along with it."""
    cleaned = deglitched(context, found.glitches)
    located = found.located
    if found.glitches:
        context.say("Stage 2 of 3: sampling again, without the glitch")
        lead = Lead(located.quick.chirp_mass, start=located.quick.posterior)
        located = located._replace(quick=measure(located.model, cleaned, lead, first_goal(located.model, context), {}))
    located = _held(Beginning(located, {}), model, cleaned).located
    context.say("Stage 3 of 3: checking the fit")
    return Sampled(located, located.quick, found.glitches, found.log_bayes)


def _held(found: Beginning, model: Choices, context: Context) -> Beginning:
    if "distance" in model.counterpart and found.located.quick.log_bayes > DECISIVE:
        nearest, farthest = np.quantile(found.located.quick.posterior.samples["luminosity_distance"], [0.01, 0.99])
        if model.distance[1] < nearest / FAR_OFF or model.distance[0] > farthest * FAR_OFF:
            raise InputError(
                f"the binary lies at {rounded(nearest)} to {rounded(farthest)} Mpc, far from {option('distance')}; "
                "give that in Mpc, or drop it"
            )
    return found._replace(located=with_counterpart(found.located, model, context, found.glitches))


def _is_hopeless(beginning: Beginning) -> bool:
    return beginning.log_bayes < SIGNAL or beginning.located.quick.log_bayes < HOPELESS


def _first_fit(beginning: Beginning, context: Context) -> Measurement:
    """With all the physics that is asked for, beside the glitches, and with few samples."""
    model, quick, glitches = beginning.located.model, beginning.located.quick, beginning.glitches
    is_hopeless = _is_hopeless(beginning)
    is_slow = bool(Waveform(model, context.job.layout).grid)
    if is_hopeless and ("precessing" in model.unset or is_slow):
        model, is_slow = quick.model, False
    lead = Lead(ranges.padded_chirp_mass(model, quick.chirp_mass), (), quick.posterior, quick.inspiral.chirp_mass)
    if is_slow:
        default = model.with_default_waveform()
        context.say(f"Stage 2 of 3: sampling {default.approximant}, to start from")
        guide = measure(default, context, lead, max(context.settings.effective_samples, FIRST_SAMPLES), glitches)
        columns = guide.columns(context.gps)
        _check_reference(model, columns["total_mass"])
        model = replace(guide.model, approximant=model.approximant)
        narrowed = ranges.narrowed_chirp_mass(columns["chirp_mass"], guide.chirp_mass)
        lead = Lead(narrowed, (), guide.posterior, guide.inspiral.chirp_mass)
    context.say(f"Stage 2 of 3: sampling {model.approximant}")
    if model == quick.model and (is_hopeless or not glitches):
        return quick
    return measure(model, context, lead, SAMPLES_PER_ROUND if glitches else FIRST_SAMPLES, glitches)


def _check_reference(model: Choices, total_masses: NDArray) -> None:
    latest = LATEST_REFERENCE / (SUN * np.quantile(total_masses, 0.995))
    if model.reference_frequency > latest:
        raise InputError(
            f"so heavy a binary may have merged by {model.reference_frequency:g} Hz, where {model.approximant} is to "
            f"define its spins; set {option('reference_frequency', math.floor(0.8 * latest))}"
        )


def _prepare_process() -> None:
    """To find this function, a process imports all that a waveform needs but LAL."""
    import lalsimulation  # noqa: F401
