"""What a binary's analysis chooses: the templates' spacing, the range to sample, a grid and a second start."""

from types import SimpleNamespace

import numpy as np
import pytest
from followup_cases import GPS

from roq_followup import api
from roq_followup.data.conditioning import Segment
from roq_followup.data.layout import Layout
from roq_followup.data.simulation import design_psd
from roq_followup.fitting.job import Context
from roq_followup.fitting.settings import Settings
from roq_followup.models import BINARY
from roq_followup.models.binary import stages
from roq_followup.models.binary.glitch import Glitch
from roq_followup.models.binary.glitches import Beginning
from roq_followup.models.binary.injection import simulate
from roq_followup.models.binary.model import Binary
from roq_followup.models.binary.search import Bank
from roq_followup.models.binary.waveform import Waveform
from roq_followup.models.wavelets import subtraction

RATE = 1024.0
LAYOUT = Layout(4, 20.0, 400.0)


def in_noise(**options):
    sources = simulate(["H1", "L1"], GPS, None, 0, before=24, after=8, rate=RATE)
    return Context(api.make_job(sources, Settings.from_options(BINARY, options, [RATE]), [], [], None, ""), GPS)


def bank_for(chirp_mass):
    context = in_noise(chirp_mass=chirp_mass)
    return Bank(context.settings.models[0], context)


def test_light_templates_that_are_a_step_apart_match_by_four_fifths():
    """LAL's waveforms, from 30 Hz on, at their best time and phase."""
    bank = bank_for((3.0, 3.2))
    y = bank._y(bank.searched).mean()
    first, second = (bank.waveform(bank.f, float(bank.chirp_mass(y + step)), 1.0, 0.0, 0.0) for step in (0, 1))
    weights = bank.weights.sum(axis=0) * (bank.f >= 30)
    overlaps = np.fft.ifft(weights * first * second.conj(), 8 * bank.f.size, norm="forward")
    match = np.abs(overlaps).max() / np.sqrt(weights @ abs(first) ** 2 * (weights @ abs(second) ** 2))
    assert match == pytest.approx(0.82, abs=0.06)


def test_in_noise_the_range_to_sample_keeps_the_sources_that_are_too_far_to_hear():
    """Their prior is uniform in the square of the chirp mass."""
    low, high = bank_for((15.0, 100.0)).find().chirp_mass
    assert 0.985 < (high**2 - low**2) / (100**2 - 15**2) <= 1
    low, high = bank_for((15.0, 100.0)).find(with_unheard=False).chirp_mass
    assert 0 < (high**2 - low**2) / (100**2 - 15**2) < 0.9


@pytest.mark.parametrize("chirp_mass", [5.0, 30.0, 80.0])
def test_a_grid_reaches_a_few_times_the_frequency_of_the_ringdown(chirp_mass):
    """Its higher harmonics ring at up to two and a half times that, and a longer grid only costs time."""
    ringdown = 250 * 70 / (chirp_mass * 2**1.2)  # GW150914 had 70 M☉, and rang at 250 Hz.
    grid = Waveform(Binary(approximant="IMRPhenomTPHM", precessing=True), LAYOUT, chirp_mass).grid
    assert 2.2 * ringdown < grid.highest < 5 * ringdown


def test_a_glitch_is_reported_at_its_time_after_the_trigger(monkeypatch):
    f = LAYOUT.frequencies
    psd = design_psd("H1", f)
    pulse = 1e-23 * np.exp(-(((f - 150) / 30) ** 2) - 2j * np.pi * f * 0.05)
    monkeypatch.setattr(subtraction.Part, "draws", lambda *_: pulse[None])
    described = Glitch(-1.2, Segment("H1", LAYOUT, pulse, psd, "", {}), None, None, 0.0).described()
    assert described.time == pytest.approx(-1.15, abs=2e-3)
    assert described.snr == pytest.approx(np.sqrt(4 / LAYOUT.duration * np.sum(abs(pulse) ** 2 / psd)))


class Stopped(Exception):
    pass


@pytest.mark.parametrize(("confirmed", "compares"), [({"L1": "a glitch"}, True), ({}, False)])
def test_a_glitch_that_only_the_full_fit_shows_has_the_starts_compared(confirmed, compares, monkeypatch):
    """The binary may have taken the glitch for its merger. Without a glitch, the fit just goes on."""
    context = in_noise(approximant="IMRPhenomXAS")
    model = context.settings.models[0]
    located = SimpleNamespace(model=model, quick=SimpleNamespace(log_bayes=50.0), counterpart_log_odds=0.0)
    called = []

    def stop_at(name):
        def stop(*_):
            called.append(name)
            raise Stopped

        return stop

    sampler = SimpleNamespace(
        begin=lambda: Beginning(located, {}),
        confirmed=lambda _: confirmed,
        compare_starts=stop_at("compare"),
        loud={},
        has_compared=False,
    )
    monkeypatch.setattr(stages, "GlitchSampler", lambda *_: sampler)
    monkeypatch.setattr(stages, "_held", lambda found, *_: found)
    monkeypatch.setattr(stages, "_first_fit", lambda *_: SimpleNamespace(continued=stop_at("go on")))
    with pytest.raises(Stopped):
        stages.sample(model, context)
    assert called == ["compare" if compares else "go on"]
