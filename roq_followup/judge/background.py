"""Times at which there is no signal, or none in common, and the trigger's rank among them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from ..data.conditioning import MARGIN, Source, clear_stretches
from ..data.layout import MAX_DELAY, Layout
from ..errors import InputError, option
from ..fitting.interface import TrialRunner
from ..fitting.job import Context
from ..fitting.records import Background, Trial
from ..fitting.settings import Settings

SPAN = 256.0  # s on each side of the trigger. Further away the noise is no longer the trigger's.


def choose_trials(sources: Sequence[Source], gps: float, layout: Layout, settings: Settings) -> list[list[float]]:
    """For each trial, the GPS time at which to look in each detector.

    Off-source trials use one time in all detectors, and time slides a different one in each. Half are of
    each kind, as far as the data allows. No trial's segment holds the trigger.
    """
    count = settings.background
    first = settings.searches[0]
    close = first.window + first.reach  # What is centred in one window of the first model does not reach the next.
    # Another model's windows may be wider, and overlap only if the strain is too short for that.
    spacings = [max(close, *(2 * (search.window + MAX_DELAY) for search in settings.searches)), close]
    detectors = np.arange(len(sources))
    for spacing in spacings:
        offsets = _free_offsets(sources, gps, layout, first.reach, spacing)
        slots = len(offsets)
        # A shift at which two detectors meet again would let a real signal stay coincident.
        shifts = [s for s in range(1, slots) if len(set(s * detectors % slots)) == len(sources) > 1]
        if count <= slots * (1 + len(shifts)):
            break
    else:
        raise InputError(
            f"the data about GPS {gps:.3f} has room for {slots * (1 + len(shifts))} background trials, not "
            f"{count}; lower {option('background')} or give longer strain"
        )
    unshifted = max(min(slots, (count + 1) // 2), count - slots * len(shifts))
    nearest = np.argsort(abs(offsets), kind="stable")
    pairs = [(slot, 0) for slot in nearest[:unshifted]]
    # Every slot serves once before any serves twice, so one glitch fills as few trials as it can.
    for n in range(count - unshifted):
        lap, place = divmod(n, slots)
        pairs.append((nearest[(unshifted + place) % slots], shifts[(len(shifts) // 2 + lap) % len(shifts)]))
    return [(gps + offsets[(slot + shift * detectors) % slots]).tolist() for slot, shift in pairs]


def _free_offsets(sources: Sequence[Source], gps: float, layout: Layout, reach: float, spacing: float) -> NDArray:
    """The multiples of `spacing` after the trigger about which every detector has a good segment without it."""
    half = layout.duration / 2 + MARGIN
    offsets = spacing * np.arange(-math.floor(SPAN / spacing), math.floor(SPAN / spacing) + 1)
    for source in sources:
        stretches = clear_stretches(source, gps, SPAN, [gps], reach)
        offsets = np.array([t for t in offsets if any(a + half < gps + t < b - half for a, b in stretches)])
    return offsets


def statistic(log_bayes: float, log_bayes_coherent: float | None) -> float:
    """ln B against the better of the two rivals, noise and glitches, so that a loud glitch ranks low."""
    return log_bayes if log_bayes_coherent is None else min(log_bayes, log_bayes_coherent)


def kind(times: dict[str, float]) -> str:
    return "off source" if len(set(times.values())) == 1 else "time slide"


def run_trials(context: Context, run_trial: TrialRunner) -> tuple[list[Trial], list[str]]:
    """The trigger's own analysis at other times, with the trigger kept out of the PSD; and any warning."""
    trial_times = context.trial_times
    trials, refusals = [], []
    with rb._Progress(f"Background of GPS {context.gps}") as count:
        for number, times in enumerate(trial_times, 1):
            context.say(f"Background trial {number} of {len(trial_times)}")
            try:
                segments = context.job.segments(times, avoid=[context.gps])
                trials.append(run_trial(dict(zip(context.job.detectors, times, strict=True)), segments))
            except InputError as error:
                refusals.append(str(error))
            count(number, len(trial_times))
    if not refusals:
        return trials, []
    return trials, [f"{len(refusals)} of {len(trial_times)} background trials are left out. {refusals[0]}"]


def rank(value: float, trials: list[Trial]) -> Background:
    place = 1 + sum(trial.statistic >= value for trial in trials)
    return Background(statistic=value, rank=place, p_value=place / (len(trials) + 1), trials=trials)
