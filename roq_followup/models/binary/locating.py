"""Finding a binary of any mass: the search, and a quick fit with aligned spins from which any other starts."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ...fitting.job import Context
from ...judge.verdict import SIGNAL
from . import checks, ranges, tracking
from .choices import Choices
from .glitch import Glitches
from .measurement import Lead, Measurement, measure
from .search import DECISIVE, HEAVIEST, Bank, Found, Rival
from .waveform import Waveform

QUICK_SAMPLES = 200  # Effective ones.
HOPELESS = 1.0  # A quick fit with a lower ln B has found nothing that a richer waveform could make a signal of.
LIGHTEST = 0.9  # The chirp mass from which the search goes, unless it is given another.
NEUTRON_STARS = 1.7  # Below this chirp mass the waveform is the tidal one.
NEAREST = 1.0  # Mpc, for light binaries.
MIMICRY = 2.0  # A binary may pass for one that is up to so many times heavier.
TRACK_ALARM = 1e-3  # A fit that leaves so much along its track may be of a far lighter binary's last cycles.
WINDOW_MARGIN = 0.1  # s


class Located(NamedTuple):
    """The `model` has the physics and the ranges that the data call for. The `quick` fit is of its aligned form.

    `counterpart_log_odds` is what holding the sky or the distance has added to that fit's ln B.
    """

    model: Choices
    found: Found
    quick: Measurement
    rival: Rival
    searched: tuple[float, float]
    counterpart_log_odds: float = 0.0


def locate(model: Choices, context: Context, cleaned: Context, glitches: Glitches) -> Located:
    """The search takes the `cleaned` data. The fit takes those of the `context`, in which these glitches are free."""
    is_open = "chirp_mass" in model.unset and not model.tides
    low, high = model.chirp_mass
    bank = Bank(model, cleaned, (low, HEAVIEST if is_open else high))
    found = bank.find()
    if is_open and tracking.may_be_tracked(context):  # A light binary may be so loud that it passes for a heavy one.
        context.say(f"Searching lighter binaries, from a chirp mass of {LIGHTEST:.2g}")
        light = [(each, each.find(with_unheard=False)) for each in _light_banks(model, cleaned, LIGHTEST)]
        bank, found = max([(bank, found), *light], key=lambda pair: (pair[1].score > SIGNAL / 2) * pair[1].score)
        located = _fitted(bank.model, context, bank, found, glitches)._replace(searched=(LIGHTEST, HEAVIEST))
    else:
        located = _fitted(model, context, bank, found, glitches)
    if is_open and (lightest := _lightest_worth_searching(located)) < min(low, located.searched[0]):
        context.say(f"Searching lighter binaries, from a chirp mass of {lightest:.2g}")
        banks = list(_light_banks(model, cleaned, lightest))
        bank, found = max(((each, each.find(with_unheard=False)) for each in banks), key=lambda pair: pair[1].score)
        if found.score > max(min(located.found.score, located.quick.log_bayes) - DECISIVE, SIGNAL / 2):
            lighter = _fitted(bank.model, context, bank, found, glitches)
            if lighter.quick.log_bayes > max(located.quick.log_bayes, HOPELESS):
                located = lighter
        located = located._replace(searched=(lightest, HEAVIEST))

    rival, log_l = located.rival, float(located.quick.posterior.samples["log_likelihood"].max())
    if checks.is_better(rival, log_l) and located.model.window < abs(rival.time) < ranges.WIDEST_WINDOW:
        wider = model.changed(window=min(abs(rival.time) + WINDOW_MARGIN, ranges.WIDEST_WINDOW))
        if wider.window > model.window:
            return locate(wider, context, cleaned, glitches)
    return located


def with_counterpart(located: Located, given: Choices, context: Context, glitches: Glitches) -> Located:
    """A binary is located without its counterpart. Under a wrong one, it would leave what passes for a glitch."""
    held = {name: getattr(given, name) for name in given.counterpart}
    if not held:
        return located
    free, model = located.quick, replace(located.model, **held)
    lead = Lead(free.chirp_mass, start=free.posterior)
    quick = measure(
        replace(free.model, **held), context, lead, first_goal(model, context), glitches, located.model != free.model
    )
    model = replace(quick.model, precessing=model.precessing, approximant=model.approximant)
    return located._replace(model=model, quick=quick, counterpart_log_odds=quick.log_bayes - free.log_bayes)


def first_goal(model: Choices, context: Context) -> int:
    """A tracked binary's samples cost less than their check on all bins, so its first fit has them all."""
    return max(context.settings.effective_samples, QUICK_SAMPLES) if model.tracked else QUICK_SAMPLES


def _fitted(model: Choices, context: Context, bank: Bank, found: Found, glitches: Glitches) -> Located:
    if found.best_chirp_mass < NEUTRON_STARS:
        model = model.as_neutron_stars()
    if not glitches:
        model = tracking.as_needed(model, context, found)
    if model.tracked:
        context.say(f"Stage 2 of 3: tracking a chirp mass of {found.best_chirp_mass:.3g} with {model.approximant}")
    is_final = Waveform(model, context.job.layout).has_one_mode
    simple = model if is_final else model.aligned()
    lead = Lead(found.chirp_mass, found.regions)
    quick = measure(simple, context, lead, first_goal(simple, context), glitches, not is_final)
    model = replace(quick.model, precessing=model.precessing, approximant=model.approximant)
    return Located(model, found, quick, bank.rival(quick.chirp_mass), bank.searched)


def _lightest_worth_searching(located: Located) -> float:
    quick = located.quick
    if quick.log_bayes < DECISIVE:
        return LIGHTEST
    mimicked = float(quick.posterior.samples["chirp_mass"].min()) / MIMICRY
    if mimicked > located.searched[0]:
        return math.inf
    is_poor = checks.chance_along_track(quick.inspiral.segments, quick.signals(quick.best_row)) < TRACK_ALARM
    return LIGHTEST if is_poor else max(mimicked, LIGHTEST)


def _light_banks(model: Choices, cleaned: Context, lightest: float) -> Iterator[Bank]:
    """Each kind of binary is searched under a prior of its own."""
    heaviest = model.chirp_mass[0]
    middle = model.changed(chirp_mass=(NEUTRON_STARS, heaviest), distance=(NEAREST, model.distance[1]))
    yield Bank(middle, cleaned, (max(lightest, NEUTRON_STARS), heaviest))
    if lightest < NEUTRON_STARS:
        stars = middle.changed(chirp_mass=(LIGHTEST, heaviest)).as_neutron_stars()
        yield Bank(stars, cleaned, (lightest, NEUTRON_STARS))
