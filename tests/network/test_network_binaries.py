"""LAL's binaries and a burst, against bilby's own full likelihood; and their export to bilby's ROQ."""

import functools

import bilby
import numpy as np
import pytest
from bilby.core.prior import Constraint, PriorDict, Uniform
from bilby.gw.likelihood import GravitationalWaveTransient, ROQGravitationalWaveTransient
from network_cases import BOUNDS, START, TC_RANGE, F, local_rule, unrelated

import roq_bilby
import roq_burst as rb
import roq_network as rn

pytestmark = [pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning", "ignore::roq_burst.RuleWarning")]
SKY = {"ra": 1.9, "dec": -1.1, "psi": 0.7, "geocent_time": START + 0.5}
BINARY = {"chirp_mass": 46.0, "mass_ratio": 0.35, "chi_1": 0.3, "chi_2": -0.2, "theta_jn": 1.0, "phase": 1.3}
RANGES = {"chirp_mass": (44, 48), "mass_ratio": (0.3, 0.4), "chi_1": (0.2, 0.4), "chi_2": -0.2}
ANGLES = {"theta_jn": (0, np.pi), "phase": (0, 2 * np.pi)}
NOT_SAMPLED = {"luminosity_distance": 700.0, **SKY}


def lal_source(approximant, source=bilby.gw.source.lal_binary_black_hole):
    arguments = {"waveform_approximant": approximant, "reference_frequency": 20.0}
    if source is bilby.gw.source.lal_binary_black_hole:
        # On an even grid LAL would interpolate the higher modes, to 1e-3.
        arguments |= {"minimum_frequency": F[0]} | ({"PhenomXHMThresholdMband": 0} if "HM" in approximant else {})
    return bilby.gw.WaveformGenerator(
        1, 1024, START, frequency_domain_source_model=source, waveform_arguments=arguments
    )


def burst_source():
    def burst(frequency_array, f0, skew, amplitude):
        plus, cross = unrelated(frequency_array, f0, skew)
        return {"plus": amplitude * plus, "cross": amplitude * cross}

    identity = bilby.gw.conversion.identity_map_conversion
    return bilby.gw.WaveformGenerator(
        1, 1024, START, frequency_domain_source_model=burst, parameter_conversion=identity
    )


def observe(source, injection):
    bilby.core.utils.random.seed(1)
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"])
    detectors.set_strain_data_from_power_spectral_densities(1024, 1, START)
    for detector in detectors:
        detector.minimum_frequency, detector.maximum_frequency = F[0], F[-1]
    detectors.inject_signal(parameters=injection, waveform_generator=source, raise_error=False)
    return detectors


def likelihood(rule, detectors, **options):
    data = {each.name: each.frequency_domain_strain[each.frequency_mask] for each in detectors}
    psd = {each.name: each.power_spectral_density_array[each.frequency_mask] for each in detectors}
    return rn.NetworkLikelihood(rule, data, psd, START, TC_RANGE, **options)


@functools.cache
def lal_rule(approximant, dominant_mode=False):
    model = rn.lal_waveform(approximant, dominant_mode=dominant_mode)
    bounds = RANGES | ({"phase": ANGLES["phase"]} if dominant_mode else ANGLES)
    return (rb if dominant_mode else rn).build_rule(model, F, bounds, 1e-9, training=500, validation=500)


def assert_equals_bilbys(like, prior, detectors, source):
    posterior = rn.sample(like, prior, 200, chains=1, burn=200)
    samples = posterior.samples | {"geocent_time": START + posterior.samples["tc"]}
    points = [{name: column[n] for name, column in samples.items()} for n in range(0, 200, 4)]
    full = GravitationalWaveTransient(detectors, source)
    expected = [full.log_likelihood_ratio(point) for point in points]
    assert np.median(expected) > 100
    np.testing.assert_allclose([point["log_likelihood"] for point in points], expected, rtol=0, atol=1e-2)
    return posterior


@pytest.mark.parametrize(
    ("approximant", "dominant_mode"),
    [("IMRPhenomXAS", True), pytest.param("IMRPhenomXHM", False, marks=pytest.mark.slow)],
)
def test_a_binarys_log_likelihood_is_bilbys_at_posterior_samples(approximant, dominant_mode):
    source = lal_source(approximant)
    detectors = observe(source, BINARY | NOT_SAMPLED | {"luminosity_distance": 2000.0})
    like = likelihood(
        lal_rule(approximant, dominant_mode), detectors, polarisation="inclination" if dominant_mode else None
    )
    prior = RANGES | ANGLES | {"luminosity_distance": (100, 9000)}
    assert assert_equals_bilbys(like, prior, detectors, source).integrated_phase == dominant_mode
    if not dominant_mode:
        with pytest.raises(ValueError, match="as with higher modes"):
            rn.sample(like, prior, integrate_phase=True)


@pytest.mark.slow
def test_a_bursts_log_likelihood_is_bilbys_and_so_is_its_exported_rules(tmp_path):
    truth = {"f0": 130.0, "skew": 0.3, "amplitude": 1e-23, **SKY}
    detectors = observe(burst_source(), truth)
    assert_equals_bilbys(
        likelihood(local_rule(), detectors), BOUNDS | {"amplitude": (0, 1e-22)}, detectors, burst_source()
    )

    priors = PriorDict(truth | uniform(BOUNDS | {"psi": (0, 3), "geocent_time": (START + 0.47, START + 0.53)}))
    arguments = roq_bilby.export_rule(local_rule(), tmp_path / "rule.hdf5", priors=priors)
    assert_roq_is_full(detectors, priors, arguments, burst_source())


def uniform(ranges):
    return {name: Uniform(*entry) if isinstance(entry, tuple) else entry for name, entry in ranges.items()}


def assert_roq_is_full(detectors, priors, arguments, source):
    roq = ROQGravitationalWaveTransient(detectors, priors=priors, **arguments)
    full = GravitationalWaveTransient(detectors, source)
    points = [priors.sample() for _ in range(30)]
    fast, exact = ([like.log_likelihood_ratio(point) for point in points] for like in (roq, full))
    assert np.ptp(exact) > 20
    np.testing.assert_allclose(fast, exact, rtol=0, atol=1e-2)


PRIORS = uniform(RANGES | ANGLES) | NOT_SAMPLED | uniform({"geocent_time": (START + 0.47, START + 0.53)})
PRIORS["luminosity_distance"] = 2000.0


@pytest.mark.parametrize(
    ("approximant", "dominant_mode"),
    [("IMRPhenomXAS", True), pytest.param("IMRPhenomXHM", False, marks=pytest.mark.slow)],
)
def test_bilbys_roq_with_its_own_source_runs_on_an_exported_rule(approximant, dominant_mode, tmp_path):
    priors = PriorDict(dict(PRIORS))
    generator = lal_source(approximant, bilby.gw.source.binary_black_hole_roq)
    rule = lal_rule(approximant, dominant_mode)
    arguments = roq_bilby.export_rule(rule, tmp_path / "rule.hdf5", waveform_generator=generator, priors=priors)
    detectors = observe(lal_source(approximant), BINARY | NOT_SAMPLED | {"luminosity_distance": 2000.0})
    assert_roq_is_full(detectors, priors, arguments, lal_source(approximant))


@pytest.mark.parametrize(
    ("approximant", "source", "changes", "message"),
    [
        ("IMRPhenomXHM", "binary_black_hole_roq", {}, "does not hold for bilby's source"),
        ("IMRPhenomXAS", "lal_binary_black_hole", {}, "not one for bilby's ROQ"),
        ("IMRPhenomXAS", "binary_black_hole_roq", {"chi_1": Uniform(0, 0.4)}, "prior of chi_1"),
        ("IMRPhenomXAS", "binary_black_hole_roq", {"chirp_mass": None, "mass_1": 90}, "in the component masses"),
        ("IMRPhenomXAS", "binary_black_hole_roq", {"chirp_mass": Constraint(44, 48), "mass_1": 90}, "component masses"),
    ],
)
def test_an_export_for_another_source_or_prior_is_refused(approximant, source, changes, message, tmp_path):
    generator = lal_source(approximant, getattr(bilby.gw.source, source))
    priors = {name: prior for name, prior in (PRIORS | changes).items() if prior is not None}
    with pytest.raises(ValueError, match=message):
        roq_bilby.export_rule(
            lal_rule("IMRPhenomXAS", True), tmp_path / "r.hdf5", waveform_generator=generator, priors=priors
        )
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("approximant", ["IMRPhenomXAS", "IMRPhenomXHM", "IMRPhenomD", "IMRPhenomPv2", "TaylorF2"])
def test_the_adapter_takes_any_frequencies(approximant, capfd):
    model = rn.lal_waveform(approximant, precessing=False)
    f = np.arange(0.0, 2049.0, 4)
    whole = np.array(model(f, **BINARY))
    assert not whole[:, 0].any()
    assert whole[:, 5:50].all()
    for places in ([40, 7, 300, 7, 0], [500, 510], [30]):  # The second lies wholly beyond a cut-off.
        np.testing.assert_allclose(model(f[places], **BINARY), whole[:, places], atol=1e-10 * abs(whole[:, 5:]).max())
    assert capfd.readouterr() == ("", "")


def test_the_adapters_refusals():
    for name in ("IMRPhenomXYZ", "NumApproximants", 3):
        with pytest.raises(ValueError, match="not one of LAL's approximants"):
            rn.lal_waveform(name)
    with pytest.raises(ValueError, match="only on an even grid"):
        rn.lal_waveform("SpinTaylorT4")
    with pytest.raises(ValueError, match="has higher modes"):
        rn.lal_waveform("IMRPhenomXHM", dominant_mode=True)
    with pytest.raises(ValueError, match="mass_ratio is at most 1"):
        rn.lal_waveform("IMRPhenomXAS")(F, 30, 2)
