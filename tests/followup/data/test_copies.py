"""The same strain under two detectors' names."""

from dataclasses import replace

import numpy as np
import pytest
from followup_cases import GPS, OPTIONS, SETTINGS
from scipy import signal

from roq_followup import follow_up
from roq_followup.data.conditioning import condition
from roq_followup.data.copies import copy_warnings
from roq_followup.data.simulation import simulate_noise

H1, L1, V1 = simulate_noise(["H1", "L1", "V1"], GPS, seed=0, duration=32)
LAYOUT = SETTINGS.models[0].layout(None, [H1.rate])


def warnings(*sources):
    return copy_warnings([condition(source, GPS, LAYOUT) for source in sources])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"samples": -0.5 * H1.samples.astype(np.float32).astype(float)},
        {"start": H1.start + 0.007},
        {"samples": signal.resample(H1.samples, 2 * H1.samples.size), "rate": 2 * H1.rate},
    ],
)
def test_a_copy_is_known_however_it_was_saved(changes):
    (warning,) = warnings(H1, V1, replace(H1, detector="L1", **changes))
    assert warning.startswith("H1 and L1 have THE SAME STRAIN")


def test_a_loud_burst_in_both_is_no_copy():
    t = H1.start - GPS + np.arange(H1.samples.size) / H1.rate
    burst = 1e-19 * np.exp(-((t / 0.02) ** 2)) * np.cos(2 * np.pi * 150 * t)  # An SNR of thousands.
    assert warnings(*(replace(source, samples=source.samples + burst) for source in (H1, L1))) == []


@pytest.mark.slow
def test_it_is_a_results_first_warning(tmp_path, cache):
    np.save(path := tmp_path / "strain.npy", H1.samples)
    result = follow_up({"H1": path, "L1": path}, GPS, start=H1.start, rate=H1.rate, cache=cache, **OPTIONS)
    assert "THE SAME STRAIN" in result.warnings[0]
