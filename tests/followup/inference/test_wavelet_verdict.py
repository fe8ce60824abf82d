"""The wavelets' verdict and the goals of their chains, on made-up evidences."""

from types import SimpleNamespace

import pytest

import roq_burst as rb
from roq_followup.inference.wavelet_comparison import Signal, WaveletComparison, _is_better
from roq_followup.models.wavelets.convergence import Goal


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


@pytest.mark.parametrize(("log_z", "error", "samples"), [(93.0, 0.3, 100), (93.0, 2.0, 1000), (95.0, 0.3, 1000)])
def test_only_a_signal_that_is_plainly_ruled_out_gets_few_samples(log_z, error, samples):
    assert Goal(1000, 50.0, ruled_out_below=94.0).given(rb.Evidence(log_z, error)).samples == samples


@pytest.mark.parametrize(
    ("ess", "rhat", "error", "words"),
    [
        (900, 1.005, 0.3, "900 effective samples, not 1000"),
        (1100, 1.02, 0.3, "R-hat 1.020, above 1.010"),
        (1100, 1.005, 0.5, "ln B ± 0.50, above 0.40"),
    ],
)
def test_the_measure_that_falls_short_is_named(ess, rhat, error, words):
    shortfalls = Goal(1000, 50.0).shortfalls(ess, rhat, rb.Evidence(100.0, error))
    assert [measure for measure, times in shortfalls.items() if times > 1] == [words]
