"""Tracked binaries: against the plain integral over the sky, against symmetries, and against LAL's injections."""

import numpy as np
import pytest
import scipy.stats

import roq_burst as rb
import roq_network as rn
from benchmarks import long_injection as injection
from roq_network.detectors import all_sites
from roq_network.sky import from_equatorial

STARS = rn.lal_waveform("IMRPhenomXAS_NRTidalv2", dominant_mode=True)
PRIOR = {
    "chirp_mass": (1.185, 1.209),
    "mass_ratio": (0.6, 1.0),
    "chi_1": (-0.05, 0.05),
    "chi_2": (-0.05, 0.05),
    "lambda_1": (0, 2000),
    "lambda_2": (0, 2000),
    "phase": (0, 2 * np.pi),
    "luminosity_distance": (1, 5000, np.square),
}
ET = injection.EINSTEIN_TELESCOPE
pytestmark = pytest.mark.filterwarnings("ignore:.*presses on the")


def doubts(posterior):
    """The spins and the deformabilities fill their priors."""
    return [text for text in posterior.warnings if "presses on the" not in text]


def grid(band):
    """The bins, the segment's start and the range of tc."""
    duration = int(1.05 * injection.times_to_merger(injection.NEUTRON_STARS, np.array(band[:1]))[0]) + 4
    f = np.arange(band[0] * duration, band[1] * duration) / duration
    return f, injection.GPS + 2 - duration, (duration - 2.1, duration - 1.9)


def likelihood(data, f, start, tc_range, **options):
    psd = {name: injection.design_psd(name, f) for name in data}
    return rn.EventLikelihood(STARS, f, PRIOR, data, psd, start, tc_range, polarisation="inclination", **options)


def injected(names, band, snr, **options):
    """With no noise."""
    f, start, tc_range = grid(band)
    truth = injection.at_snr(names, injection.NEUTRON_STARS, band, snr)
    truth |= {"tc": injection.GPS - start + truth["time_offset"], "amplitude": 1 / truth["luminosity_distance"]}
    return likelihood(injection.spectra(names, truth, f, start), f, start, tc_range, **options), truth


def directions(posterior):
    return from_equatorial(posterior.samples["ra"], posterior.samples["dec"], injection.GPS)


def test_lal_s_injection_is_found_and_held():
    like, truth = injected(injection.NETWORK, (16.0, 400.0), 400)
    posterior = rn.importance_sample(like, PRIOR, 300)
    fitted, theta = posterior.likelihood, [truth[name] for name in like.names]
    assert (like.response, fitted.response, doubts(posterior)) == ("moving", "moving", [])
    assert fitted(theta) == pytest.approx(
        sum(np.sum(each.bin_weights * abs(each.data) ** 2) for each in like._spectra.values()) / 2, abs=0.01
    )
    assert fitted(np.add(theta, [1.0] + [0] * (len(theta) - 1))) == -np.inf
    assert abs(fitted.compare(theta)) < 0.01 and posterior.likelihood_error < 0.01
    for name in ("chirp_mass", "ra", "dec", "theta_jn", "luminosity_distance", "tc"):
        assert 0.03 < np.mean(posterior.samples[name] < truth[name]) < 0.97, name
    # Some ten parameters are measured, and each costs half.
    assert 3.5 < fitted(theta) - posterior.samples["log_likelihood"].mean() < 6.5


@pytest.mark.slow
def test_the_evidence_and_the_posterior_are_the_plain_integral_s():
    """Detectors that are given by their tensors have no arms, and the Earth hardly turns in a second."""
    f = np.arange(27.0, 512.0, 0.25)
    psd = dict.fromkeys("ABC", 2e-47 * (1 + (40 / f) ** 8 + (f / 300) ** 2))
    tensors, positions = all_sites(["H1", "L1", "V1"], {})
    sites = dict(zip(psd, zip(tensors, 299792458 * positions, strict=True), strict=True))
    model = rn.lal_waveform("IMRPhenomXAS", dominant_mode=True)
    prior = {"chirp_mass": (8, 12), "mass_ratio": (0.3, 1), "chi_1": (-0.5, 0.5), "phase": (0, 2 * np.pi)}
    prior["luminosity_distance"] = (100, 3000, np.square)

    def like(data, response):
        options = {"polarisation": "inclination", "detectors": sites, "response": response}
        return rn.EventLikelihood(model, f, prior, data, psd, injection.GPS, (3.4, 3.6), **options)

    signals = like(dict.fromkeys(psd, 0 * f), "fixed").signals([10, 0.7, 0.1, 1, 0.7, 2, 0.5, 0.7, 3.5, 1 / 600])
    data = {name: h + rb.gaussian_noise(f, psd[name], seed) for seed, (name, h) in enumerate(signals.items())}
    plain, tracked = (rn.importance_sample(like(data, each), prior, 5000) for each in ("fixed", "moving"))
    assert tracked.log_evidence == pytest.approx(plain.log_evidence, abs=0.08)
    for name in ("chirp_mass", "mass_ratio", "chi_1", "theta_jn", "luminosity_distance", "ra", "dec", "psi", "tc"):
        assert scipy.stats.ks_2samp(plain.samples[name], tracked.samples[name]).statistic < 0.05, name


@pytest.mark.slow
def test_a_triangle_keeps_the_few_skies_where_the_binary_is_face_on():
    """Any sky fits a triangle, at some inclination. The face-on ones are few, but reach far.

    With the distance and the phase integrated out, a sky and an orientation that give the three amplitudes a weigh
    |a|³ exp(-ρ² sin²α / 2), where α is the angle between a and the data's.
    """
    f, snr = np.arange(27.0, 512.0, 0.25), 300
    psd = dict.fromkeys("ABC", 2e-47 * (1 + (40 / f) ** 8 + (f / 300) ** 2))
    tensors = all_sites(ET, {}).tensors
    sites = {name: (tensor, np.zeros(3)) for name, tensor in zip(psd, tensors, strict=True)}
    model = rn.lal_waveform("IMRPhenomXAS", dominant_mode=True)
    prior = {"chirp_mass": (8, 12), "phase": (0, 2 * np.pi), "luminosity_distance": (1, 30000, np.square)}
    prior["mass_ratio"] = (0.3, 1)

    def like(data):
        options = {"polarisation": "inclination", "detectors": sites, "response": "moving"}
        return rn.EventLikelihood(model, f, prior, data, psd, 1.4e9, (3.4, 3.6), **options)

    silence = like(dict.fromkeys(psd, 0 * f))
    truth = dict(chirp_mass=10, mass_ratio=0.7, phase=1, theta_jn=0.05, ra=1.1, dec=-0.4, psi=0.7, tc=3.5, amplitude=1)
    signals = np.array(list(silence.signals([truth[name] for name in silence.names]).values()))
    signals *= snr / np.linalg.norm(signals / np.sqrt(psd["A"]))
    posterior = rn.importance_sample(like(dict(zip(psd, signals, strict=True))), prior, 2000)

    seen = signals[:, 0] / np.linalg.norm(signals[:, 0])
    rng, face_on, total = np.random.default_rng(0), 0.0, 0.0
    for _ in range(40):
        cos, height, longitude, psi = rng.uniform(-1, 1, (4, 500_000)) * np.array([[1], [1], [np.pi], [np.pi]])
        east = np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * longitude])
        across = np.sqrt(1 - height**2)
        towards = np.column_stack([across * np.cos(longitude), across * np.sin(longitude), height])
        circular = east + 1j * np.cross(towards, east)
        patterns = np.sum(circular @ tensors * circular, axis=2) * np.exp(2j * psi)
        a = patterns.real * (1 + cos**2) / 2 + 1j * patterns.imag * cos
        norms = np.linalg.norm(a, axis=0)
        weights = norms**3 * np.exp(snr**2 / 2 * (np.abs(seen.conj() @ a / norms) ** 2 - 1))
        face_on, total = face_on + weights[np.abs(cos) > 0.8].sum(), total + weights.sum()
    assert np.mean(np.abs(np.cos(posterior.samples["theta_jn"])) > 0.8) == pytest.approx(face_on / total, abs=0.06)
    assert face_on > 0.15 * total and not doubts(posterior)


@pytest.mark.slow
def test_strain_with_fixed_patterns_draws_a_warning_and_can_be_fitted_so():
    f, start, tc_range = grid((16.0, 400.0))
    truth = injection.NEUTRON_STARS | {"tc": np.mean(tc_range), "amplitude": 1 / 20}
    silence = likelihood(dict.fromkeys(injection.NETWORK, 0 * f), f, start, tc_range, response="fixed")
    data = silence.signals([truth[name] for name in silence.names])
    with pytest.warns(rb.ChainWarning, match="simulated with fixed antenna patterns"):
        rn.importance_sample(likelihood(data, f, start, tc_range), PRIOR, 100)
    fixed = rn.importance_sample(likelihood(data, f, start, tc_range, response="fixed"), PRIOR, 100)
    assert not doubts(fixed) and 0.03 < np.mean(fixed.samples["dec"] < truth["dec"]) < 0.97


def test_noise_has_no_signal_to_follow():
    f, start, tc_range = grid((30.0, 400.0))
    like = likelihood(
        {"E1": rb.gaussian_noise(f, injection.design_psd("E1", f), 0)}, f, start, tc_range, response="moving"
    )
    with pytest.raises(ValueError, match="found no signal"):
        rn.importance_sample(like, PRIOR)


@pytest.mark.slow
def test_the_einstein_telescope_has_eight_modes_while_the_earth_hardly_turns():
    """A triangle cannot tell a source from those a quarter turn about its zenith, nor from their images underground."""
    like, truth = injected(ET, (25.0, 200.0), 60)
    like = likelihood(
        {name: each.data for name, each in like._spectra.items()}, *grid((25.0, 200.0)), response="moving"
    )
    seen = directions(rn.importance_sample(like, PRIOR, 2000))
    source = from_equatorial(truth["ra"], truth["dec"], injection.GPS)
    zenith = np.linalg.eigh(np.sum(all_sites(ET, {}).tensors @ all_sites(ET, {}).tensors, axis=0))[1][:, 0]
    height = source @ zenith
    across, further = source - height * zenith, np.cross(zenith, source)
    modes = [side * height * zenith + turned for side in (1, -1) for turned in (across, further, -across, -further)]
    shares = np.bincount((seen @ np.transpose(modes)).argmax(axis=1), minlength=8) / len(seen)
    assert 0.08 < shares.min() <= shares.max() < 0.18


@pytest.mark.slow
def test_the_earth_s_rotation_leaves_the_einstein_telescope_the_source_and_its_antipode():
    """At the Earth's centre and with short arms, nothing tells those two apart. On the ground, its speed does."""
    band = (5.0, 64.0)
    like, truth = injected(ET, band, 1000)
    source = from_equatorial(truth["ra"], truth["dec"], injection.GPS)
    assert np.mean(directions(rn.importance_sample(like, PRIOR)) @ source > np.cos(0.5)) > 0.9

    f, start, tc_range = grid(band)
    sites = {name: (tensor, np.zeros(3)) for name, tensor in zip(ET, all_sites(ET, {}).tensors, strict=True)}
    silence = likelihood(dict.fromkeys(ET, 0 * f), f, start, tc_range, detectors=sites, response="moving")
    data = silence.signals([truth[name] for name in silence.names])
    cosines = directions(rn.importance_sample(likelihood(data, f, start, tc_range, detectors=sites), PRIOR)) @ source
    assert np.mean(np.abs(cosines) > np.cos(0.5)) > 0.99
    assert np.mean(cosines > 0) == pytest.approx(0.5, abs=0.06)
