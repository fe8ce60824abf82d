"""The wavelets' verdict, on made-up tables of evidences."""

import math

import pytest

from roq_followup.models.wavelets.hypotheses import POLARISED, UNPOLARISED, Entry, Hypothesis, judge

CLEAN, WITH_GLITCH, SECOND_MODE = Hypothesis(POLARISED), Hypothesis(POLARISED, ("L1",)), Hypothesis(UNPOLARISED)


def table(signals, error=0.4, **alone):
    rows = {Hypothesis(None, (detector,)): log_bayes for detector, log_bayes in alone.items()} | signals
    return {hypothesis: Entry(log_bayes, error) for hypothesis, log_bayes in rows.items()}


@pytest.mark.parametrize(
    ("against_glitches", "error", "verdict", "trusted"),
    [
        (3.1, 0.4, "coherent", True),
        (3.1, 1.0, "undecided", True),
        (-2.9, 0.4, "undecided", True),
        (-5.9, 0.4, "undecided", False),
        (-6.1, 0.4, "glitch", False),
        (-6.1, 1.0, "undecided", False),
        (-7.0, 1.0, "glitch", False),
    ],
)
def test_a_glitch_needs_longer_odds_than_a_signal(against_glitches, error, verdict, trusted):
    decision = judge(table({CLEAN: 100 + against_glitches}, error, H1=60, L1=40))
    assert (decision.verdict, decision.trusts_map, decision.shows_glitches) == (verdict, trusted, verdict == "glitch")
    assert decision.log_bayes_coherent == pytest.approx(against_glitches)


def test_glitches_that_do_not_fit_the_data_are_neither_the_verdict_nor_shown():
    decision = judge(table({CLEAN: 80}, H1=60, L1=40), glitches_fit=False)
    assert (decision.verdict, decision.shows_glitches, decision.trusts_map) == ("undecided", False, False)


def test_a_detector_that_hears_nothing_counts_for_neither_side():
    assert judge(table({CLEAN: 101}, H1=60, L1=40, V1=-3)).log_bayes_coherent == pytest.approx(1)


@pytest.mark.parametrize(("gain", "verdict"), [(5.9, "coherent"), (6.1, "partial")])
def test_a_glitch_on_a_signal_is_claimed_at_20_to_1_after_its_prior_odds_of_1_to_20(gain, verdict):
    assert judge(table({CLEAN: 120, WITH_GLITCH: 120 + gain}, H1=60, L1=40)).verdict == verdict


def test_a_glitch_with_next_to_nothing_beside_it_is_no_signal():
    assert judge(table({WITH_GLITCH: 204.5}, H1=0.5, L1=200)).verdict == "undecided"
    decision = judge(table({CLEAN: 190, WITH_GLITCH: 204.5}, H1=0.5, L1=200))
    assert (decision.verdict, decision.account) == ("glitch", CLEAN)


@pytest.mark.parametrize(
    ("unpolarised", "account", "other"),
    [
        (130, WITH_GLITCH, None),
        (140, WITH_GLITCH, SECOND_MODE),
        (138, WITH_GLITCH, SECOND_MODE),
        (142, SECOND_MODE, WITH_GLITCH),
        (150, SECOND_MODE, None),
    ],
)
def test_an_account_that_cannot_be_told_from_the_best_is_named(unpolarised, account, other):
    decision = judge(table({CLEAN: 110, WITH_GLITCH: 141, SECOND_MODE: unpolarised}, H1=60, L1=70))
    assert (decision.account, decision.other) == (account, other)
    assert decision.alone.log_bayes == pytest.approx(unpolarised + math.log(0.1), abs=1e-3)


@pytest.mark.parametrize(
    ("alone", "signal", "verdict"),
    [({"H1": 20}, 20, "single"), ({"H1": 2}, 2, "noise"), ({"H1": 1, "L1": 1}, 4, "noise")],
)
def test_one_detector_or_noise_has_no_map_to_trust(alone, signal, verdict):
    decision = judge(table({CLEAN: signal}, **alone))
    assert (decision.verdict, decision.trusts_map) == (verdict, False)
