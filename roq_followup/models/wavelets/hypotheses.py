"""From a table of evidences to the verdict, the fit to show and the trust in the map. Nothing here samples."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...judge.verdict import COHERENT, SIGNAL, decide
from .kernels.constants import GLITCH_ODDS
from .prior import UNPOLARISED_ODDS

POLARISED, UNPOLARISED = "polarised", "unpolarised"
# ln B for glitches of wavelets against a signal, 400 to 1. A signal that is called a glitch is thrown away.
WAVELET_GLITCH = 6.0
MAX_ERROR = 0.7  # In ln B against glitches. With more, it must clear its threshold by...
SIGMAS = 3  # ...so many times the excess.
TOLD_APART = 5.0  # ln of the odds beyond which a polarised account and an unpolarised one are told apart.


class Hypothesis(NamedTuple):
    """Whether there is a signal, and of which kind, and the detectors that have a glitch."""

    signal: str | None
    glitches: tuple[str, ...] = ()

    @property
    def log_prior_odds(self) -> float:
        """Against a polarised signal with no glitch."""
        unpolarised = math.log(UNPOLARISED_ODDS) if self.signal == UNPOLARISED else 0.0
        return unpolarised + len(self.glitches) * math.log(GLITCH_ODDS)


class Entry(NamedTuple):
    """ln B against noise. A signal's `error` is that of its ln B against glitches, on which the verdict turns."""

    log_bayes: float
    error: float


# It has a glitch in each detector alone. They are independent, so glitches in several have the sum of those ln B.
Table = Mapping[Hypothesis, Entry]


class Decision(NamedTuple):
    """`account` is the best hypothesis that has a signal, and `other` one of the other kind that is nearly as good.

    `alone` is for a signal with no glitch, and `best` for the account. `glitches_alone` is the best ln B of no signal.
    """

    verdict: str
    account: Hypothesis
    other: Hypothesis | None
    alone: Entry
    best: Entry
    glitches_alone: float | None
    is_uncertain: bool

    @property
    def log_bayes_coherent(self) -> float | None:
        return None if self.glitches_alone is None else self.best.log_bayes - self.glitches_alone

    @property
    def shows_glitches(self) -> bool:
        """Whether the fit to show is each detector's own, and not the account's."""
        return self.verdict == "glitch"

    @property
    def trusts_map(self) -> bool:
        """If a signal is at least not 20 times less likely than glitches. Later checks may only lower this trust."""
        log_bayes = self.log_bayes_coherent
        return self.verdict != "noise" and log_bayes is not None and log_bayes > -COHERENT


def log_bayes_of_glitches(table: Table, detectors: tuple[str, ...]) -> float:
    return sum(table[Hypothesis(None, (detector,))].log_bayes for detector in detectors)


def judge(table: Table, glitches_fit: bool = True) -> Decision:
    """Choose the best account with a signal, and weigh it against noise and against glitches alone.

    Those are a glitch in each detector whose own ln B is positive, so one that hears nothing counts for neither side.
    Unless `glitches_fit` the data, their beating a signal shows nothing.
    """
    own = {each.glitches: entry.log_bayes for each, entry in table.items() if each.signal is None}
    glitches_alone = sum(max(log_bayes, 0.0) for log_bayes in own.values()) if len(own) > 1 else None

    def beyond_its_glitches(each: Hypothesis) -> float:
        return table[each].log_bayes - log_bayes_of_glitches(table, each.glitches)

    # Any glitches may have a signal beside them that is too faint to see. That is no account of a signal.
    accounts = [each for each in table if each.signal and (not each.glitches or beyond_its_glitches(each) >= SIGNAL)]
    is_faint = not accounts  # Every sample so far has glitches, and next to nothing beside them.
    accounts = accounts or [each for each in table if each.signal]
    log_odds = {each: table[each].log_bayes + each.log_prior_odds for each in accounts}
    # A glitch, or a second polarisation, is claimed only at odds of 20 to 1.
    account = max(accounts, key=lambda h: log_odds[h] - COHERENT * (len(h.glitches) + (h.signal == UNPOLARISED)))
    near = [h for h in accounts if h.signal != account.signal and log_odds[h] > log_odds[account] - TOLD_APART]
    other = max(near, key=log_odds.__getitem__, default=None)

    clean = [each for each in accounts if not each.glitches] or [account]
    likeliest = max(clean, key=log_odds.__getitem__)
    alone = Entry(float(np.logaddexp.reduce([log_odds[each] for each in clean])), table[likeliest].error)
    best = table[account] if account.glitches else alone

    against_glitches = None if glitches_alone is None else best.log_bayes - glitches_alone
    verdict = decide(best.log_bayes, against_glitches, glitch=WAVELET_GLITCH)
    margin = SIGMAS * (best.error - MAX_ERROR)
    is_uncertain = (
        verdict in ("coherent", "glitch")
        and against_glitches is not None
        and -WAVELET_GLITCH - margin < against_glitches < COHERENT + margin
    )
    if is_uncertain or (verdict == "glitch" and not glitches_fit) or (verdict == "coherent" and is_faint):
        verdict = "undecided"
    if verdict == "coherent" and account.glitches:
        verdict = "partial"
    return Decision(verdict, account, other, alone, best, glitches_alone, is_uncertain)
