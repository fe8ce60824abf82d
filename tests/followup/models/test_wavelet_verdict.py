"""The wavelets' verdict, on made-up evidences."""

from types import SimpleNamespace

import pytest

from roq_followup.models.wavelets.comparison import Signal, WaveletComparison, _is_better


@pytest.mark.parametrize(
    ("log_bayes", "error", "verdict", "may_be_signal"),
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
def test_a_glitch_needs_longer_odds_than_a_signal(log_bayes, error, verdict, may_be_signal):
    fit = SimpleNamespace(posterior=SimpleNamespace(log_bayes=100.0), leaves_noise=True)
    comparison = WaveletComparison(Signal(fit, log_bayes, error), {"H1": fit, "L1": fit})
    assert (comparison.verdict, comparison.may_be_signal) == (verdict, may_be_signal)


@pytest.mark.parametrize(("leaves_noise", "gain", "better"), [(True, 4.9, False), (True, 5.1, True), (False, 2, True)])
def test_a_detector_is_left_out_of_a_fit_that_explains_it_only_at_long_odds(leaves_noise, gain, better):
    fit = SimpleNamespace(posterior=SimpleNamespace(log_bayes=100.0), leaves_noise=leaves_noise)
    assert _is_better(Signal(fit, 2.0 + gain, 0.4), Signal(fit, 2.0, 0.4)) == better
