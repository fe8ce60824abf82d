"""The same strain under two detectors' names."""

from dataclasses import replace

import numpy as np
import pytest
from followup_cases import GPS, SETTINGS
from scipy import signal

from roq_followup import InputError, Strain, follow_up, measure_binary
from roq_followup.data.conditioning import condition
from roq_followup.data.copies import refuse_copies
from roq_followup.data.simulation import simulate_noise
from roq_followup.models.binary import injection

H1, L1, V1 = simulate_noise(["H1", "L1", "V1"], GPS, seed=0, duration=32)
LAYOUT = SETTINGS.models[0].layout(None, [H1.rate])


def check(*sources):
    refuse_copies([condition(source, GPS, LAYOUT) for source in sources])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"samples": -0.5 * H1.samples.astype(np.float32).astype(float)},
        {"start": H1.start + 0.007},
        {"samples": signal.resample(H1.samples, 2 * H1.samples.size), "rate": 2 * H1.rate},
    ],
)
def test_a_copy_is_refused_however_it_was_saved(changes):
    with pytest.raises(InputError, match=r"H1 and L1 have the same strain.*its own strain, or leave one out"):
        check(H1, V1, replace(H1, detector="L1", **changes))


def test_a_loud_burst_in_both_is_no_copy():
    t = H1.start - GPS + np.arange(H1.samples.size) / H1.rate
    burst = 1e-19 * np.exp(-((t / 0.02) ** 2)) * np.cos(2 * np.pi * 150 * t)  # An SNR of thousands.
    check(*(replace(source, samples=source.samples + burst) for source in (H1, L1)))


@pytest.mark.parametrize(("chirp_mass", "distance"), [(1.2, 5.0), (8.0, 20.0), (30.0, 50.0)])
def test_an_inspiral_with_an_snr_of_hundreds_is_no_copy(chirp_mass, distance):
    binary = injection.EXAMPLE | {"chirp_mass": chirp_mass, "luminosity_distance": distance}
    check(*injection.simulate(["H1", "L1"], GPS, binary, seed=0, before=16, after=16))


@pytest.mark.parametrize("call", [follow_up, measure_binary])
def test_both_calls_refuse_a_copy(call, cache):
    with pytest.raises(InputError, match="H1 and L1 have the same strain"):
        call(dict.fromkeys(["H1", "L1"], Strain(H1.samples, H1.start, H1.rate)), GPS, cache=cache)
