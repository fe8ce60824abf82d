"""Strain that a high-pass filter may have turned the phase of."""

from dataclasses import replace

import pytest
from followup_cases import GPS, OPTIONS, SIGNAL
from scipy import signal

from roq_followup import Strain, condition, follow_up
from roq_followup.data.high_pass import high_pass_warnings
from roq_followup.data.layout import Layout
from roq_followup.data.simulation import SimulatedStrain, simulate_noise
from roq_followup.data.strain import open_strain
from roq_followup.models.sine_gaussian.injection import simulate

LAYOUT = Layout(4, 20.0, 400.0)
MESSAGE = "H1: .*high-pass filter.*forwards only.*turned the phase.*sosfiltfilt"


def filtered(source, order=8, corner=20.0):
    sections = signal.butter(order, corner, "highpass", fs=source.rate, output="sos")
    return replace(source, samples=signal.sosfilt(sections, source.samples))


def is_recognised(source):
    return bool(high_pass_warnings(source, source.start + source.duration / 2, LAYOUT))


@pytest.mark.parametrize("detector", ["H1", "V1", "K1"])
def test_design_noise_is_recognised_only_after_a_filter(detector):
    (source,) = simulate_noise([detector], GPS, seed=0, duration=32, rate=1024.0)
    assert not is_recognised(source)
    assert is_recognised(filtered(source, corner=35.0))


@pytest.mark.parametrize(("order", "corner"), [(8, 20.0), (4, 30.0)])
def test_ligos_public_strain_is_recognised_after_a_filter(shared_data, order, corner):
    for event in ("GW150914", "GW170814", "GW190521", "GW190412"):
        for source in open_strain(sorted((shared_data / "strain" / event).glob("*[HL]1[_.]*5"))):
            samples, start = source.read_all()
            in_memory = SimulatedStrain(source.detector, start, source.rate, samples)
            assert is_recognised(filtered(in_memory, order, corner)), (event, source.detector)


def test_the_observatories_own_high_pass_is_not(shared_data):
    for path in [*shared_data.glob("strain/GW*/*5"), *shared_data.glob("catalogue/*.h5")]:
        (source,) = open_strain([path], allow_flagged=True)
        assert not is_recognised(source), path.name


def test_the_warning_names_the_cause_and_reaches_the_user(cache):
    source = filtered(*simulate(["H1"], GPS, SIGNAL, seed=0, duration=32))
    strain = {"H1": Strain(source.samples, source.start, source.rate)}
    with pytest.warns(UserWarning, match=MESSAGE) as caught:
        condition(strain, GPS)
    assert str(caught[0].message) in follow_up(strain, GPS, cache=cache, **OPTIONS).warnings
