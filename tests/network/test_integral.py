"""The integral over the extrinsic parameters, against a plain sum with LAL's patterns, to a few parts in 1,000."""

import numpy as np
import pytest
from network_cases import PSD, SIZES, SKY, START, TC_RANGE, F, inclined, observe, project
from scipy import special

import roq_burst as rb
import roq_network as rn
from roq_network.marginal import Marginal

DETECTORS = ["H1", "V1"]
PACKET = np.exp(-(((F - 130) / 30) ** 2)) + 0j


def alike(f, f0):
    """Its plus and cross overlap by 0.9, so their cross term is most of <h|h>."""
    plus = np.exp(-(((f - f0) / 30) ** 2)) + 0j
    return plus, plus * (0.9 + 0.44j)


def one_polarisation(f, f0):
    return alike(f, f0)[0]


def log_mean_by_kernel(model, data, amplitude, **options):
    prior = {"f0": 130, "ra": SKY[0], "dec": SKY[1], "tc": SKY[3], "amplitude": amplitude}
    rule = (rb if options else rn).build_rule(model, F, {"f0": (120, 140)}, **SIZES)
    like = rn.NetworkLikelihood(rule, data, PSD, START, TC_RANGE, **options)
    marginal = Marginal.of(like, prior, None, threads=1)
    marginal._set(states=512)
    log_l = marginal.integrate(np.full((10_000, 1), 130.0), np.random.default_rng(0)).log_l
    return special.logsumexp(log_l, b=1 / log_l.size)


def log_mean_by_sum(data, factors, amplitude):
    """Over these rows of factors on the packet, as the plus and as the cross that are seen at psi = 0."""
    log_l = 0
    for name, s in data.items():
        h = np.array([project(name, *pair, *SKY[:2], 0.0, SKY[3], amplitude) for pair in ((PACKET, 0), (0, PACKET))])
        h_h = np.einsum("nj,jk,nk->n", factors, (4 * h / PSD[name]) @ h.conj().T, factors.conj())
        log_l = log_l + (factors @ h @ (4 * s.conj() / PSD[name])).real - h_h.real / 2
    return special.logsumexp(log_l, b=1 / log_l.size)


def turned(plus, cross, psi):
    """The polarisations that a detector at psi = 0 would see alike."""
    return np.cos(2 * psi) * plus - np.sin(2 * psi) * cross, np.sin(2 * psi) * plus + np.cos(2 * psi) * cross


def test_the_cross_term_of_two_polarisations_that_overlap():
    data = observe(DETECTORS, alike(F, 130.0), 1.0)
    psi = np.arange(1000) * np.pi / 1000
    factors = np.column_stack(turned(1, 0.9 + 0.44j, psi))
    expected = log_mean_by_sum(data, factors, 1.0)
    assert expected > 10
    assert log_mean_by_kernel(alike, data, 1.0) == pytest.approx(expected, abs=0.002)


def test_the_states_that_the_roulette_spares_stand_for_those_that_it_drops():
    data = observe(DETECTORS, inclined(PACKET, 1.2), 1.5)
    psi, cosine = (each.ravel() for each in np.meshgrid(np.arange(100) * np.pi / 100, np.arange(-99, 100, 2) / 100))
    factors = np.column_stack(turned(*inclined(1, np.arccos(cosine)), psi))
    expected = log_mean_by_sum(data, factors, 1.5)
    ours = log_mean_by_kernel(one_polarisation, data, 1.5, polarisation="inclination")
    assert expected > 10 and ours == pytest.approx(expected, abs=0.002)


def test_the_cross_term_beside_a_glitch():
    """A free direction φ adds φ φ† to the covariance of the whitened noise."""
    data = observe(DETECTORS, alike(F, 130.0), 1.0)
    glitch = 0.3 * project("H1", PACKET, 0, *SKY[:2], 0.0, SKY[3] + 0.003, 1.0)
    psi = np.arange(1000) * np.pi / 1000
    factors = np.column_stack(turned(1, 0.9 + 0.44j, psi))
    log_l = 0
    for name, s in data.items():
        whitening = np.sqrt(4 / PSD[name])
        free = glitch * whitening * (name == "H1")
        inverse = np.linalg.inv(np.eye(F.size) + np.outer(free, free.conj()))
        seen = [project(name, *pair, *SKY[:2], 0.0, SKY[3], 1.0) for pair in ((PACKET, 0), (0, PACKET))]
        h = factors @ seen * whitening
        log_l = log_l + np.sum(h.conj() * ((s * whitening - h / 2) @ inverse.T), axis=1).real

    prior = {"f0": 130, "ra": SKY[0], "dec": SKY[1], "tc": SKY[3], "amplitude": 1.0}
    like = rn.EventLikelihood(alike, F, prior, data, PSD, START, TC_RANGE).beside({"H1": glitch[None]})
    ours = rn.ImportanceSampler(like, prior, threads=1).run(100, most_calls=2000).log_evidence
    assert ours == pytest.approx(special.logsumexp(log_l, b=1 / log_l.size), abs=0.02)
