"""The cache of rules."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from followup_cases import GPS, settings_of

from roq_followup.data.simulation import SimulatedStrain
from roq_followup.fitting import rule_cache
from roq_followup.fitting.job import Context, Job
from roq_followup.models.sine_gaussian.sampler import Sampler


def test_the_rule_is_built_once_for_each_recipe_even_by_two_runs_at_once(tmp_path, monkeypatch):
    built = []
    source = SimulatedStrain("H1", GPS, 4096.0, np.zeros(2))

    def rule(**changes):
        settings = settings_of(**{"f0": (100, 110), "q": (8, 9), "band": (80, 130)} | changes)
        return Sampler(settings.models[0], Context(Job([source], settings, tmp_path), GPS, built.append)).rule

    with ThreadPoolExecutor(2) as pool:
        first, second = (job.result() for job in [pool.submit(rule), pool.submit(rule)])
    rule(window=0.2, seed=3)
    assert len(built) == 1
    np.testing.assert_array_equal(first.nodes, second.nodes)

    (path,) = tmp_path.glob("*.npz")
    path.write_bytes(path.read_bytes()[:1000])
    np.testing.assert_array_equal(rule().nodes, first.nodes)
    assert rule(q=(8, 10)).bounds["q"] == (8, 10)
    assert rule(window=1.5).f.size == 301
    monkeypatch.setattr(rule_cache, "source_digest", lambda: "edited")
    rule()
    assert len(built) == 5
