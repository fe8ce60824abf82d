"""When a run is long enough."""

import pytest

import roq_burst as rb
from roq_followup.fitting.convergence import Goal


@pytest.mark.parametrize(("log_z", "error", "samples"), [(93.0, 0.3, 100), (93.0, 2.0, 1000), (95.0, 0.3, 1000)])
def test_only_a_signal_that_is_plainly_ruled_out_gets_few_samples(log_z, error, samples):
    assert Goal(1000, ruled_out_below=94.0).given(rb.Evidence(log_z, error)).samples == samples


@pytest.mark.parametrize(
    ("ess", "rhat", "error", "words"),
    [
        (900, 1.005, 0.3, "900 effective samples, not 1000"),
        (1100, 1.02, 0.3, "R-hat 1.020, above 1.010"),
        (1100, float("nan"), 0.3, "R-hat nan, above 1.010"),
        (1100, 1.005, 0.5, "ln B ± 0.50, above 0.40"),
    ],
)
def test_the_measure_that_falls_short_is_named(ess, rhat, error, words):
    assert Goal(1000).missed(ess, rhat, rb.Evidence(100.0, error)) == [words]


def test_a_fit_is_given_up_only_if_three_times_its_error_leaves_it_far_below_its_rival():
    goal = Goal(1000, ruled_out_below=100)
    assert goal.is_hopeless(rb.Evidence(91, 1)) and not goal.is_hopeless(rb.Evidence(91, 2))
    assert not Goal(1000).is_hopeless(rb.Evidence(-1e9, 1))
