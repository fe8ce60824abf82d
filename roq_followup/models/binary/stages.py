"""From a trigger to a binary's posterior: the stages in their order, and what the user is told of them."""

from time import monotonic
from typing import TYPE_CHECKING, NamedTuple

from roq_network.workers import start_processes

from ...fitting.job import Context, Say
from ...judge.verdict import SIGNAL
from . import ranges
from .glitches import SAMPLES_PER_ROUND, Beginning, Glitches, GlitchSampler
from .locating import Located, locate
from .measurement import Lead, Measurement, measure
from .waveform import Waveform

if TYPE_CHECKING:
    from .model import Binary

LEAST_SAMPLES = 30  # Fewer make no sky map, and are no quicker.
FIRST_SAMPLES = 200  # Effective ones, from which the ranges are judged.
HOPELESS = 1.0  # A quick fit with a lower ln B has found nothing that a richer waveform could make a signal of.
QUIET_SECONDS = 10.0  # Between two lines about one stage.


class Sampled(NamedTuple):
    """Glitches alone limit ln B to `most_log_bayes`."""

    located: Located
    measurement: Measurement
    glitches: Glitches
    most_log_bayes: float


def sample(model: "Binary", context: Context) -> Sampled:
    goal = max(context.settings.effective_samples, LEAST_SAMPLES)
    if not Waveform(model).has_one_mode:
        start_processes(context.job.threads, _prepare_process)
    context.say("Stage 1 of 3: searching, and fitting aligned spins")
    sampler = GlitchSampler(model, context)
    located, glitches, most_log_bayes = (
        sampler.begin() if model.fits_glitches else Beginning(locate(model, context, context, {}), {})
    )
    model, measurement = located.model, located.quick
    is_hopeless = most_log_bayes < SIGNAL or measurement.log_bayes < HOPELESS
    if is_hopeless and "precessing" in model.unset:
        model = measurement.model
    stage = "Stage 2 of 3: sampling {} over chirp masses of {:.5g} to {:.5g}"
    context.say(stage.format(model.approximant, *measurement.chirp_mass))
    if model != measurement.model or (glitches and not is_hopeless):
        lead = Lead(ranges.padded_chirp_mass(model, measurement.chirp_mass), start=measurement.posterior)
        measurement = measure(model, context, lead, SAMPLES_PER_ROUND if glitches else FIRST_SAMPLES, glitches)
        if model.fits_glitches and measurement.log_bayes >= SIGNAL and model != located.quick.model:
            earlier, glitches = glitches, sampler.confirmed(measurement)
            if glitches.keys() != earlier.keys():
                lead = Lead(measurement.chirp_mass, start=measurement.posterior)
                measurement = measure(measurement.model, context, lead, FIRST_SAMPLES, glitches)
    if glitches and not is_hopeless:
        progress = _Progress(context.say, "rounds of the binary and the glitch")
        measurement, glitches = sampler.alternate(measurement, glitches, goal, progress)
    else:
        measurement = measurement.continued(goal, _Progress(context.say, "effective samples"))
    context.say("Stage 3 of 3: checking the fit")
    return Sampled(located, measurement, glitches, most_log_bayes)


def _prepare_process() -> None:
    """To find this function, a process imports all that a waveform needs but LAL."""
    import lalsimulation  # noqa: F401


class _Progress:
    def __init__(self, say: Say, counted: str) -> None:
        self.say = say
        self.counted = counted
        self.said = monotonic()

    def __call__(self, done: int, total: int) -> None:
        if monotonic() - self.said > QUIET_SECONDS and done < total:
            self.said = monotonic()
            self.say(f"Stage 2 of 3: {done} of {total} {self.counted}")
