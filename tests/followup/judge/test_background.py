"""The background's times, statistic and rank."""

from types import SimpleNamespace

import numpy as np
import pytest
from followup_cases import GPS, SIGNAL, narrow, result_in, settings_of

from roq_followup import InputError
from roq_followup.analysis import analyse
from roq_followup.data.layout import Layout
from roq_followup.data.simulation import SimulatedStrain
from roq_followup.fitting.job import Job
from roq_followup.judge import background
from roq_followup.models.sine_gaussian.injection import simulate


def test_the_trigger_outranks_its_background(finished):
    ranking = result_in(finished)["background"]
    assert (ranking["rank"], ranking["p_value"]) == (1, 0.2)
    assert sorted(trial["kind"] for trial in ranking["trials"]) == ["off source"] * 2 + ["time slide"] * 2
    assert max(trial["log_bayes"] for trial in ranking["trials"]) < 3


@pytest.mark.parametrize(("size", "count"), [(1, 20), (2, 7), (3, 300), (5, 100)])
def test_background_trials_are_distinct_and_avoid_the_trigger(size, count):
    sources = [SimulatedStrain(str(d), GPS - 16, 4096.0, np.zeros(32 * 4096)) for d in range(size)]
    trials = background.choose_trials(sources, GPS, Layout(4, 20.0, 1024.0), settings_of(background=count))
    assert len(set(map(tuple, trials))) == count
    assert np.all((abs(np.subtract(trials, GPS)) > 2.7) & (abs(np.subtract(trials, GPS)) < 13.5))
    assert {len(set(times)) for times in trials} == {1, size}


def test_background_trials_without_an_estimate_get_a_fitted_psd(cache):
    sources = simulate(["H1"], GPS, SIGNAL, seed=0, duration=18)
    result = analyse(Job(sources, narrow(background=2), cache), GPS)
    assert [trial.log_bayes < 3 for trial in result.background.trials] == [True, True]


def test_background_trials_that_are_refused_cost_a_warning_and_not_the_result(cache, monkeypatch):
    def refuse_trials(job, times, avoid=()):
        if avoid:
            raise InputError("H1: a gate covers all the data")
        return segments(job, times)

    segments = Job.segments
    monkeypatch.setattr(Job, "segments", refuse_trials)
    sources = simulate(["H1"], GPS, SIGNAL, seed=0, duration=18)
    result = analyse(Job(sources, narrow(background=2), cache), GPS).to_dict()
    assert (result["verdict"], result["background"]) == ("single", None)
    assert "2 of 2 background trials are left out. H1: a gate covers" in result["warnings"][-1]


@pytest.mark.parametrize(("noise", "glitches", "expected"), [(90, 8, 8), (500, -6, -6), (-1, 2, -1), (7, None, 7)])
def test_the_statistic_is_against_the_better_rival(noise, glitches, expected):
    assert background.statistic(noise, glitches) == expected


def test_the_stored_statistics_follow_from_the_stored_bayes_factors(finished):
    result = result_in(finished)
    assert result["background"]["statistic"] == result["log_bayes_coherent"] < result["log_bayes"]
    for trial in result["background"]["trials"]:
        assert trial["statistic"] == min(trial["log_bayes"], trial["log_bayes_coherent"])
        assert (len(set(trial["gps"].values())) == 1) == (trial["kind"] == "off source")


def test_a_tie_counts_against_the_trigger():
    ranking = background.rank(2.0, [SimpleNamespace(statistic=value) for value in (1.0, 2.0, 3.0, 0.0)])
    assert (ranking.rank, ranking.p_value) == (3, 0.6)


def test_no_trial_has_the_trigger_in_its_psd(cache, monkeypatch):
    avoided, segments = [], Job.segments
    monkeypatch.setattr(Job, "segments", lambda job, t, avoid=(): avoided.append(avoid) or segments(job, t, avoid))
    analyse(Job(simulate(["H1"], GPS, SIGNAL, 0, 32), narrow(background=1), cache), GPS)
    assert avoided == [(), [GPS]]
