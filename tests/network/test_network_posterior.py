"""`sample` against brute force over the prior, and against a chain in all the parameters."""

import functools
import math
import warnings

import numpy as np
import pytest
from network_cases import BOUNDS, PACKET_BOUNDS, PSD, SKY, TC_RANGE, local_rule, packet_like, two_like
from numba import njit
from scipy import special

import roq_burst as rb
import roq_network as rn
from roq_network.kernels.wave_draws import scaled_bessel
from roq_network.marginal import Marginal
from roq_network.priors import checked_priors

pytestmark = pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")
VOLUME = (0.5, 4.0, lambda distance: distance**2)
KNOWN_SKY = {"ra": SKY[0], "dec": SKY[1]}


def prior_draws(like, prior, count):
    """Independent draws of all the likelihood's parameters, by rejection."""
    rng = np.random.default_rng(0)
    entries = {"ra": (0, 2 * np.pi), "dec": (-np.pi / 2, np.pi / 2, np.cos), "psi": (0, np.pi), "tc": TC_RANGE}
    entries |= {"theta_jn": (0, np.pi, np.sin)} | prior

    def draw(entry):
        if not isinstance(entry, tuple):
            return np.full(count, entry)
        values = rng.uniform(*entry[:2], 5 * count)
        density = (
            {"log": np.reciprocal, "periodic": np.ones_like}.get(entry[2], entry[2]) if entry[2:] else np.ones_like
        )
        return values[rng.random(values.size) * density(values).max() < density(values)][:count]

    columns = {name: draw(entry) for name, entry in entries.items()}
    if "luminosity_distance" in columns:
        columns["amplitude"] = 1 / columns["luminosity_distance"]
    return np.column_stack([columns[name] for name in like.names])


CASES = {
    "one detector": (packet_like, ["H1"], PACKET_BOUNDS | {"luminosity_distance": VOLUME}),
    "three, with a density": (
        packet_like,
        ["V1", "L1", "H1"],
        PACKET_BOUNDS | {"f0": (110, 150, lambda f0: f0 - 100), "luminosity_distance": (2, 5, VOLUME[2])},
    ),
    "a phase that is held": (packet_like, ["H1", "L1"], {"f0": 130, "phase": 1.0, "amplitude": (0, 1.0)}),
    "a known sky": (
        functools.partial(packet_like, polarisation="ellipticity"),
        ["H1", "V1"],
        PACKET_BOUNDS | KNOWN_SKY | {"ellipticity": (0, 1), "psi": 0.7, "amplitude": (0.2, 2.0, "log")},
    ),
    "five, on a local rule": (
        lambda detectors, amplitude: two_like(detectors, amplitude, local_rule()),
        list(PSD),
        BOUNDS | {"amplitude": 0.2, "tc": (0.49, 0.52)},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_weak_signals_posterior_and_evidence_are_those_of_brute_force(case):
    make, detectors, prior = CASES[case]
    like, _ = make(detectors, 0.27 if len(detectors) > 2 else 0.45)
    posterior = rn.sample(like, prior, 1500, threads=1)
    assert posterior.integrated_phase == (prior.get("phase") == PACKET_BOUNDS["phase"])

    points = prior_draws(like, prior, 500_000)
    log_l = like(points)
    weights = special.softmax(log_l)
    size = 1 / np.sum(weights**2)
    log_z = special.logsumexp(log_l) - np.log(log_l.size)
    assert size > 100 and log_z > 0.3
    assert posterior.log_evidence == pytest.approx(log_z, abs=4 * np.hypot(posterior.log_evidence_error, size**-0.5))
    samples = np.column_stack([posterior.samples[name] for name in like.names])
    np.testing.assert_allclose(like(samples), posterior.samples["log_likelihood"], atol=1e-4)
    for ours, theirs in zip([*samples.T, like(samples)], [*points.T, log_l], strict=True):
        for level in np.quantile(ours, [0.2, 0.5, 0.8]):
            error = 0.5 * np.hypot(size**-0.5, min(posterior.ess.values()) ** -0.5)
            assert np.mean(ours <= level) == pytest.approx(weights[theirs <= level].sum(), abs=4 * error)


@pytest.mark.slow
def test_a_loud_signals_posterior_is_that_of_a_chain_in_all_the_parameters():
    like, _ = two_like(["V1", "H1", "L1"], 2.5)
    posterior = rn.sample(like, BOUNDS | {"amplitude": (0.5, 10, "log")}, 2000, threads=1)
    assert posterior.samples["network_snr"].max() > 20
    assert min(posterior.ess.values()) > 400
    assert abs(like.compare(posterior)).max() < like.error

    prior = BOUNDS | {"ra": (0, 2 * np.pi, "periodic"), "dec": (-np.pi / 2, np.pi / 2), "psi": (0, np.pi, "periodic")}
    prior |= {"tc": TC_RANGE, "amplitude": (0.5, 10, "log")}
    chain = rb.metropolis(like, prior, 30_000, 0, log_prior=isotropic, threads=1)
    assert abs(like.compare(chain)).max() < like.error
    assert posterior.log_evidence == pytest.approx(chain.log_evidence, abs=1)  # The long chain's is good to 0.4.
    for name, theirs in zip(chain.names, chain.samples.T, strict=True):
        for share in (0.2, 0.5, 0.8):
            assert np.mean(posterior.samples[name] < np.quantile(theirs, share)) == pytest.approx(share, abs=0.08)


@njit
def isotropic(theta):
    return np.log(np.cos(theta[3]))


def test_the_phases_marginal_equals_sampling_it():
    like, _ = packet_like(["H1", "L1"], 1.5)
    prior = {"f0": 130, "phase": (0, 2 * np.pi, "periodic"), "luminosity_distance": VOLUME}
    integrated, sampled = (rn.sample(like, prior, 1000, integrate_phase=wanted) for wanted in (True, False))
    assert integrated.integrated_phase and not sampled.integrated_phase
    assert integrated.log_evidence > 20
    assert integrated.log_evidence == pytest.approx(sampled.log_evidence, abs=0.15)


def test_the_pilots_map_steadies_the_integral_and_leaves_its_mean():
    like, _ = packet_like(["H1", "L1", "V1"], 1.5)
    marginal = Marginal(like, checked_priors(like, PACKET_BOUNDS | {"luminosity_distance": VOLUME}), 2)
    point = marginal.points_at(np.array([[0.3]]))
    rng = np.random.default_rng(0)
    marginal._set(skies=512)
    without = marginal.integrate(point.repeat(3000, axis=0), rng).log_l
    marginal.learn_sky(point, rng)
    with_map = marginal.integrate(point.repeat(300, axis=0), rng).log_l
    assert with_map.std() < without.std() / 2
    assert special.logsumexp(with_map, b=1 / 300) == pytest.approx(special.logsumexp(without, b=1 / 3000), abs=0.1)


def test_the_bessel_function():
    x = np.geomspace(1e-3, 1e5, 200)
    np.testing.assert_allclose([scaled_bessel(value) for value in x], special.i0e(x), rtol=2e-8)


def test_a_phase_that_does_more_than_turn_the_waveform_has_no_marginal():
    like, data = packet_like(["H1"], 1.0)
    with pytest.raises(ValueError, match=r"cannot be integrated out.*whole periods"):
        rn.sample(like, {"f0": 130, "phase": (0, 2), "amplitude": 1}, integrate_phase=True)
    with pytest.raises(ValueError, match="no parameter named phase"):
        rn.sample(two_like(["H1"], 1.0)[0], BOUNDS | {"amplitude": 1}, integrate_phase=True)
    bounds = {"f0": 100, "q": (2, 10), "phase": (0, 2 * np.pi)}
    rule = rb.build_rule(rb.sine_gaussian_q, like._f, bounds, training=200, validation=200)
    short = rn.NetworkLikelihood(rule, data, PSD, like.start, TC_RANGE)
    with pytest.raises(ValueError, match=r"q=2.*changes the waveform's shape"):
        rn.sample(short, bounds | {"ellipticity": 0, "amplitude": 1}, integrate_phase=True)


def test_an_interrupted_run_resumes_bit_for_bit_and_is_saved(tmp_path):
    like, _ = packet_like(["H1", "L1"], 1.5)
    run = functools.partial(rn.sample, like, PACKET_BOUNDS | {"luminosity_distance": VOLUME}, 2000, 3, chains=1)
    steps = []

    def interrupt(done, total):
        if done > 0.2 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run", progress=interrupt)
    resumed = run(checkpoint=tmp_path / "run", progress=lambda done, total: steps.append(done / total))
    assert steps[0] > 0.2
    whole = run()
    assert resumed.log_evidence == whole.log_evidence
    resumed.save(tmp_path / "samples.csv")
    table = np.genfromtxt(tmp_path / "samples.csv", delimiter=",", names=True)
    assert table.dtype.names == tuple(whole.samples)
    for name, column in whole.samples.items():
        np.testing.assert_array_equal(table[name], column)
    with pytest.raises(ValueError, match=r"checkpoint.*its prior differs"):
        rn.sample(
            like, PACKET_BOUNDS | {"luminosity_distance": (0.5, 4)}, 2000, 3, chains=1, checkpoint=tmp_path / "run"
        )


def test_a_short_run_and_a_posterior_at_an_edge_are_warned_of():
    like, _ = packet_like(["H1", "L1"], 1.5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = rn.sample(like, PACKET_BOUNDS | {"f0": (140, 200), "luminosity_distance": VOLUME}, 150)
    assert [str(item.message) for item in caught] == posterior.warnings
    assert "has not converged" in str(posterior)
    assert "f0 presses on the lower edge of its range, 140" in str(posterior)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f0": None}, "the prior lacks 'f0'"),
        ({"f0": (90, 200)}, "the prior of f0.*widen the rule"),
        ({"tc": (0.4, 0.5)}, "widen tc_range"),
        ({"tc": 0.4}, "widen tc_range"),
        ({"mass": 1}, "unknown parameter 'mass'"),
        ({"amplitude": None}, "one of amplitude and luminosity_distance"),
        ({"luminosity_distance": VOLUME}, "one of amplitude and luminosity_distance"),
        ({"amplitude": (-1, 1)}, "must be positive"),
        ({"amplitude": (0, 1, lambda a: a - 0.5)}, "nowhere negative"),
        ({"amplitude": (1, 2, math.log)}, r"density in prior\['amplitude'\] must take an array"),
        ({"ra": 197.4, "dec": -0.4}, "ra reaches 197.4; give it in radians"),
        ({"ra": 3.4, "dec": -23.4}, "dec reaches -23.4; give it in radians"),
        ({"ra": 1.0}, "both ra and dec"),
        ({"psi": (0, 1)}, "leave psi out"),
    ],
)
def test_a_bad_prior_is_refused(changes, message):
    prior = {name: entry for name, entry in (PACKET_BOUNDS | {"amplitude": 1} | changes).items() if entry is not None}
    with pytest.raises(ValueError, match=message):
        rn.sample(packet_like(["H1"], 1.0)[0], prior)


@pytest.mark.parametrize("degrees", [{"ra": 197.4}, {"dec": (-90, 90)}, {"psi": (0, 180)}])
def test_metropolis_refuses_a_sky_in_degrees(degrees):
    like, _ = packet_like(["H1"], 1.0)
    prior = dict(like.bounds) | {"ra": 1.0, "dec": 0.5, "psi": 0.2, "amplitude": 1} | degrees
    with pytest.raises(ValueError, match="give it in radians"):
        rb.metropolis(like, prior, steps=10)
