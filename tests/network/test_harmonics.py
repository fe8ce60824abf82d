"""The integral over the phase of a model with several harmonics, against a grid and against sampling the phase."""

from functools import partial

import numpy as np
import pytest
from network_cases import PSD, SKY, START, TC_RANGE, F, observe, project
from scipy import special, stats

import roq_network as rn

DETECTORS = ("H1", "L1")
RA, DEC, PSI, TC = SKY
AMPLITUDES = (0.2, 2.0)
FREE = {"f0": 65.0, "phase": (0.0, 2 * np.pi), "amplitude": AMPLITUDES}
HELD = FREE | {"ra": RA, "dec": DEC, "tc": TC}
SIZES = {2: 1.0, 3: 0.7}


def harmonic(order, f, f0, phase):
    plus = SIZES[order] * np.exp(-(((f - order * f0) / 60) ** 2) + 1j * order * phase)
    return plus, (0.2 * order - 0.6j) * plus


class Model:
    def __init__(self):
        self.harmonics = {order: partial(harmonic, order) for order in SIZES}

    def __call__(self, f, f0, phase):
        return tuple(np.sum([each(f, f0, phase) for each in self.harmonics.values()], axis=0))


DATA = observe(DETECTORS, Model()(F, 65.0, 1.0), 0.6)


def likelihood(prior, model=None):
    return rn.EventLikelihood(model or Model(), F, prior, DATA, PSD, START, TC_RANGE)


def on_a_grid(psis, directions):
    """log L as (phases, psis, amplitudes). A free direction φ adds φ φ† to the covariance of the whitened noise."""
    phases = (np.arange(120) + 0.5) / 120 * 2 * np.pi
    amplitudes = AMPLITUDES[0] + np.ptp(AMPLITUDES) * (np.arange(150) + 0.5) / 150
    pair = np.array([Model()(F, 65.0, phase) for phase in phases]).swapaxes(0, 1)
    s_h = h_h = 0
    for name in DETECTORS:
        whitening = np.sqrt(4 / PSD[name])
        rows = directions.get(name, np.zeros((1, F.size))) * whitening
        inverse = np.linalg.inv(np.eye(F.size) + rows.T @ rows.conj())
        h = np.stack([project(name, *pair, RA, DEC, psi, TC, 1.0) for psi in psis], axis=1) * whitening
        s_h = s_h + (h.conj() @ (inverse @ (DATA[name] * whitening))).real
        h_h = h_h + np.sum(h.conj() * (h @ inverse.T), axis=-1).real
    return phases, s_h[..., None] * amplitudes - h_h[..., None] * amplitudes**2 / 2


@pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")
@pytest.mark.parametrize(("is_psi_held", "has_glitch"), [(True, False), (False, False), (False, True)])
def test_the_evidence_and_the_phase_are_those_of_a_grid(is_psi_held, has_glitch):
    glitch = 0.3 * np.exp(-(((F - 150) / 50) ** 2) - 2j * np.pi * F * (TC + 0.01))
    directions = {"L1": glitch[None]} if has_glitch else {}
    phases, log_l = on_a_grid([PSI] if is_psi_held else np.arange(40) / 40 * np.pi, directions)
    prior = HELD | ({"psi": PSI} if is_psi_held else {})
    posterior = rn.importance_sample(likelihood(prior).beside(directions), prior, 1500, threads=1)
    assert posterior.integrated_phase and posterior.likelihood_error < 0.02
    expected = special.logsumexp(log_l, b=1 / log_l.size)
    assert expected > 5 and posterior.log_evidence == pytest.approx(expected, abs=0.06)
    weights = special.softmax(log_l).sum(axis=(1, 2))
    for order in (1, 2, 3):
        drawn = np.exp(1j * order * posterior.samples["phase"]).mean()
        assert drawn == pytest.approx(weights @ np.exp(1j * order * phases), abs=0.06)


@pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")
def test_over_the_whole_sky_it_agrees_with_sampling_the_phase():
    prior = FREE | {"f0": (55.0, 75.0)}
    integrated = rn.importance_sample(likelihood(prior), prior, 500, threads=1)
    sampled = rn.importance_sample(likelihood(prior), prior, 500, integrate_phase=False, threads=1)
    assert integrated.integrated_phase and not sampled.integrated_phase
    error = np.hypot(integrated.log_evidence_error, sampled.log_evidence_error)
    assert integrated.log_evidence == pytest.approx(sampled.log_evidence, abs=4 * error)
    for name in ("f0", "phase", "amplitude", "dec", "psi"):
        assert stats.ks_2samp(integrated.samples[name], sampled.samples[name]).statistic < 0.11, name


def test_harmonics_that_do_not_sum_to_the_model_are_refused():
    class Wrong(Model):
        def __call__(self, f, f0, phase):
            return harmonic(2, f, f0, phase)

    with pytest.raises(ValueError, match="not the sum of its harmonics"):
        likelihood(FREE, Wrong())
