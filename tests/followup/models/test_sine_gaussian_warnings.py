"""The verdict and the sine-Gaussian's warnings, on made-up posteriors."""

from types import SimpleNamespace

import numpy as np
import pytest
from followup_cases import SETTINGS

from roq_followup.fitting.posterior import Posterior
from roq_followup.fitting.records import Interval
from roq_followup.judge import verdict
from roq_followup.models.sine_gaussian import findings
from roq_followup.models.sine_gaussian.comparison import Comparison
from roq_followup.models.sine_gaussian.numbers import FitSummary


@pytest.mark.parametrize(
    ("signal", "coherent", "expected"),
    [(4, None, "noise"), (2, 4, "noise"), (20, 1, "undecided"), (20, -1, "undecided"), (2, -9, "glitch")],
)
def test_verdicts_near_the_thresholds(signal, coherent, expected):
    assert verdict.decide(signal, coherent) == expected


def made_up(log_bayes=50.0, error=0.1, **columns):
    """A fit whose f0 and Q have the 90 % intervals 141 to 159 and 4.1 to 5.9."""
    samples = {"f0": np.linspace(140, 160, 101), "q": np.linspace(4, 6, 101)}
    constant = {"hrss": 1e-21, "time_offset": 0.0, "log_likelihood": 60.0} | columns
    samples |= {name: np.full(101, value) for name, value in constant.items()}
    return Posterior([], samples, log_bayes, error, 1000.0, 1.0, missed=[], waveforms=None)


def warnings(signal, others=None, error=0.0):
    numbers = SimpleNamespace(log_bayes=signal.log_bayes, quadrature_error=error, psd_dependence=others or {})
    return list(findings._warnings(SETTINGS.models[0], Comparison(signal, {}), numbers, decides=True))


@pytest.mark.parametrize(
    ("f0", "q", "named"), [(158, 4.2, None), (160, 5, "f0 moves to 160"), (140, 5, "f0"), (150, 6, "q moves to 6")]
)
def test_a_psd_that_moves_a_median_out_of_its_interval_draws_a_warning(f0, q, named):
    other = FitSummary(10.0, 50.0, 0.1, {"f0": Interval(0, f0, 999), "q": Interval(0, q, 999)}, True, 1000.0)
    found = warnings(made_up(), {"of yesterday": other})
    assert len(found) == bool(named)
    assert all(f"With the PSD of yesterday, the median of {named}" in warning for warning in found)


@pytest.mark.parametrize(
    ("column", "value", "edge"),
    [
        ("f0", 100.5, "lower edge of f0="),
        ("q", 9.9, "upper edge of q="),
        ("hrss", 1.1e-23, "lower edge of hrss="),
        ("time_offset", 0.0299, "upper edge of window="),
        ("time_offset", -0.0299, "lower edge of window="),
    ],
)
def test_each_edge_of_the_prior_draws_a_warning_unless_there_is_no_signal(column, value, edge):
    (warning,) = warnings(made_up(**{column: value}))
    assert edge in warning
    assert warnings(made_up(log_bayes=4.0, **{column: value})) == []


def test_a_quadrature_error_draws_a_warning():
    assert warnings(made_up(), error=0.009) == []
    assert "off by up to 0.02" in warnings(made_up(), error=0.02)[0]


def test_the_errors_of_the_evidences_add_in_quadrature():
    comparison = Comparison(made_up(50, 0.2), {"H1": made_up(30, 0.3), "L1": made_up(12, 0.6)})
    assert (comparison.log_bayes_coherent, comparison.log_bayes_coherent_error) == pytest.approx((8, 0.7))
