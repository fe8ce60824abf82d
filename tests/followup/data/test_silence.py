"""A detector that is off for part of its strain, which is then all but zero."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from test_conditioning import GPS, LAYOUT, Design, F, with_burst

import roq_followup
from roq_followup import InputError
from roq_followup.data.conditioning import clear_stretches, condition
from roq_followup.data.simulation import design_psd, simulate_noise

(NOISE,) = simulate_noise(["H1"], GPS, seed=0, duration=96)
TIMES = NOISE.start - GPS + np.arange(NOISE.samples.size) / NOISE.rate


def on_between(begin, end, residue=1e-7, fade=6.0):
    """The noise, faded in and out within these times about the trigger."""
    ramp = np.clip(np.minimum(TIMES - begin, end - TIMES) / fade, 0, 1)
    return replace(NOISE, samples=NOISE.samples * (residue + np.sin(np.pi / 2 * ramp) ** 2))


def psd_ratio(segment):
    return np.mean(design_psd("H1", F) / segment.psd)


@pytest.mark.parametrize(("begin", "end"), [(-10, 99), (-99, 10), (-10, 26)])
@pytest.mark.parametrize(("residue", "fade"), [(1e-3, 0.01), (1e-7, 6.0), (1e-15, 2.0)])
def test_the_psd_comes_from_the_part_with_noise(begin, end, residue, fade):
    segment = condition(on_between(begin, end, residue, fade), GPS, LAYOUT)
    assert np.isfinite(segment.psd).all()
    assert psd_ratio(segment) == pytest.approx(1, abs=0.04)


def test_long_tapers_at_the_ends_of_the_strain_do_not_lower_the_psd():
    tapered = on_between(TIMES[0], TIMES[-1], residue=0, fade=8.0)
    assert psd_ratio(condition(tapered, GPS, LAYOUT)) == pytest.approx(1, abs=0.02)


def test_the_background_is_kept_out_of_the_silence_and_its_fade():
    ((begin, end),) = clear_stretches(on_between(-10, 99), GPS, 256, [], 0)
    assert begin - GPS == pytest.approx(-4.5, abs=1)
    assert end == NOISE.start + NOISE.duration


@pytest.mark.parametrize("curve", [None, Design()])
@pytest.mark.parametrize("begin", [20, -1])
def test_a_trigger_before_the_detector_is_on_is_refused(begin, curve):
    with pytest.raises(InputError, match="all but zero from GPS"):
        condition(on_between(begin, 99), GPS, LAYOUT, curve)


def test_a_detector_that_is_on_too_briefly_takes_no_psd_from_its_silence():
    with pytest.raises(InputError, match="too little data for a PSD"):
        condition(on_between(-3, 3, fade=0.1), GPS, LAYOUT)


def test_noise_is_not_silence_beside_a_very_loud_glitch():
    source = with_burst(NOISE, GPS + 7, 1e-14, alpha=0.2)
    assert clear_stretches(source, GPS, 256, [], 0) == NOISE.usable(0, np.inf)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_every_merger_of_the_catalogue_is_conditioned(shared_data):
    folder = shared_data / "catalogue"
    with (folder / "published.csv").open() as file:
        times = {row["Name"]: float(row["GPS"]) for row in csv.DictReader(file)}
    events = {path.name.removesuffix(".h5")[:-3] for path in folder.glob("*.h5")}
    assert len(events) == 23
    for event in events:
        found = roq_followup.condition(sorted(folder.glob(f"{event}_??.h5")), times[event])
        for detector, psd in found.psd.items():
            assert np.isfinite(psd).all(), (event, detector)
            whitened = np.abs(found.data[detector]) ** 2 / psd / 2 / (1 - 1.25 / 4)
            assert np.mean(whitened[found.f > 100]) == pytest.approx(1, abs=0.17), (event, detector)
