"""The parts of a binary's analysis: its priors and columns against bilby and astropy, its search, and its checks."""

import inspect
from dataclasses import replace
from types import SimpleNamespace

import lal
import lalsimulation
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from followup_cases import GPS
from scipy import integrate, stats

import roq_network as rn
from roq_followup import api
from roq_followup.data.conditioning import Segment
from roq_followup.data.layout import Layout
from roq_followup.data.simulation import design_psd
from roq_followup.fitting.job import Context
from roq_followup.fitting.settings import Settings
from roq_followup.models import BINARY
from roq_followup.models.binary import checks, prior, ranges
from roq_followup.models.binary.glitch import Glitch
from roq_followup.models.binary.glitches import JUDGED, _pooled
from roq_followup.models.binary.injection import EXAMPLE, simulate
from roq_followup.models.binary.inspiral import cut_inspiral, frequency_before, time_to_merger
from roq_followup.models.binary.measurement import Measurement
from roq_followup.models.binary.model import Binary
from roq_followup.models.binary.search import Bank, Rival
from roq_followup.models.binary.waveform import Waveform, precession_until_late
from roq_followup.models.wavelets.kernels.state import WAVELET
from roq_network.priors import Prior

COSMOLOGY = FlatLambdaCDM(H0=67.9, Om0=0.3065)  # LAL's Planck 2015, which the catalogues use.
LEVELS = np.linspace(0.01, 0.99, 50)
BOTH = Binary(precessing=True, tides=True, approximant="IMRPhenomXP_NRTidalv2", max_spin=0.8)
RATE = 1024.0


def chosen(options):
    return Settings.from_options([Binary], options).models[0]


def sampled_priors(model):
    entries = prior.for_sampling(model, model.chirp_mass, has_one_mode=False)
    return {name: Prior.of(name, entry, decades=name == "luminosity_distance") for name, entry in entries.items()}


def draws_of(model, count):
    rng = np.random.default_rng(0)
    draws = {name: each.quantiles(rng.random(count)) for name, each in sampled_priors(model).items()}
    return draws | {"tc": rng.uniform(2.9, 3.1, count), "amplitude": 1 / draws["luminosity_distance"]}


# ---- The priors


def test_the_redshift_is_lals():
    z = np.geomspace(1e-4, 20, 40)
    planck = lal.CreateCosmologicalParameters(0.679, 0.3065, 0.6935, -1, 0, 0)
    distances = np.array([lal.LuminosityDistance(planck, each) for each in z])
    np.testing.assert_allclose(prior.redshift(distances), z, rtol=2e-5)


def test_sources_are_uniform_in_comoving_volume_and_source_time():
    z = np.geomspace(1e-3, 3, 3000)
    distance = COSMOLOGY.luminosity_distance(z).value
    nearer = integrate.cumulative_trapezoid(COSMOLOGY.differential_comoving_volume(z).value / (1 + z), z, initial=0)
    ours = sampled_priors(Binary(distance=(distance[0], distance[-1])))["luminosity_distance"]
    np.testing.assert_allclose(ours.masses_below(distance[300:]), nearer[300:] / nearer[-1], rtol=1e-3)


def test_a_euclidean_prior_grows_as_the_cube_of_the_distance():
    ours = sampled_priors(Binary(distance=(1.0, 5000.0), euclidean=True))["luminosity_distance"]
    np.testing.assert_allclose(ours.quantiles(LEVELS), 5000 * LEVELS ** (1 / 3), rtol=1e-4)


@pytest.mark.parametrize("name", ["chirp_mass", "mass_ratio", "chi_1", "chi_2", "theta_jn"])
def test_the_priors_that_are_sampled_and_those_that_are_written_are_bilbys(name):
    import bilby

    model = Binary(chirp_mass=(10.0, 80.0), max_spin=0.7)
    spin = bilby.gw.prior.AlignedSpin(a_prior=bilby.core.prior.Uniform(0, 0.7))
    theirs = {
        "chirp_mass": bilby.gw.prior.UniformInComponentsChirpMass(10, 80),
        "mass_ratio": bilby.gw.prior.UniformInComponentsMassRatio(0.05, 1),
        "theta_jn": bilby.core.prior.Sine(),
    }.get(name, spin)
    values = sampled_priors(model)[name].quantiles(LEVELS)
    np.testing.assert_allclose(theirs.cdf(values), LEVELS, atol=1e-3)
    kind, arguments = prior.for_bilby(model, GPS)[name]
    np.testing.assert_allclose(getattr(bilby.core.prior, kind)(**arguments).cdf(values), LEVELS, atol=3e-3)


def test_the_prior_is_uniform_in_the_two_masses():
    model = Binary(chirp_mass=(10.0, 30.0), mass_ratio=(0.3, 1.0))
    ours = Waveform(model).columns(draws_of(model, 20_000), GPS - 3, GPS)
    heavier, lighter = np.random.default_rng(1).uniform(0, 70, (2, 100_000))
    chirp_mass = (heavier * lighter) ** 0.6 / (heavier + lighter) ** 0.2
    inside = (chirp_mass > 10) & (chirp_mass < 30) & (lighter > 0.3 * heavier) & (lighter < heavier)
    assert stats.ks_2samp(ours["mass_1"], heavier[inside]).pvalue > 0.01
    assert stats.ks_2samp(ours["mass_2"], lighter[inside]).pvalue > 0.01
    share = np.mean((chirp_mass[inside] > 12) & (chirp_mass[inside] < 20))
    assert prior.share_of_chirp_mass(model, 12, 20) == pytest.approx(share, abs=0.01)


# ---- The waveform and the columns


def test_precessing_spins_are_isotropic_and_uniform_in_size():
    columns = Waveform(BOTH).columns(draws_of(BOTH, 20_000), GPS - 3, GPS)
    for n in (1, 2):
        size, cosine = columns[f"a_{n}"], np.cos(columns[f"tilt_{n}"])
        counts = np.histogram2d(size, cosine, 6, [(0, 0.8), (-1, 1)])[0]
        assert counts.sum() == size.size and stats.chisquare(counts.ravel()).pvalue > 0.005


def test_the_derived_columns_are_bilbys():
    from bilby.gw import conversion

    draws = draws_of(BOTH, 20)
    ours = Waveform(BOTH).columns(draws, GPS - 3, GPS)
    names = list(inspect.signature(rn.lal_waveform(BOTH.approximant, precessing=True, tides=True)).parameters)[1:]
    theirs = {name: ours[name] for name in names} | {"reference_frequency": 20.0}
    theirs = conversion.generate_mass_parameters(theirs)
    theirs = conversion.generate_tidal_parameters(conversion.generate_spin_parameters(theirs))
    for name in ("mass_1", "mass_2", "total_mass", "chi_eff", "chi_p", "spin_1z", "spin_2z", "lambda_tilde"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-7, err_msg=name)
    z = conversion.luminosity_distance_to_redshift(ours["luminosity_distance"], COSMOLOGY)
    for name in ("chirp_mass", "mass_1", "mass_2", "total_mass"):
        np.testing.assert_allclose(ours[f"{name}_source"], theirs[name] / (1 + z), rtol=1e-5)
    np.testing.assert_allclose(ours["geocent_time"] - (GPS - 3), draws["tc"], atol=1e-6)
    assert "chi_1" not in ours


def test_the_columns_describe_the_waveform_that_was_fitted():
    model = replace(BOTH, chirp_mass=(1.0, 2.0), mass_ratio=(0.5, 1.0))
    waveform, draws = Waveform(model), draws_of(model, 5)
    columns = waveform.columns(draws, GPS - 3, GPS)
    plain = rn.lal_waveform(model.approximant, precessing=True, tides=True)
    f = np.linspace(20, 500, 30)
    for row in range(5):
        fitted = waveform(f, *(draws[name][row] for name in list(inspect.signature(waveform).parameters)[1:]))
        named = {name: columns[name][row] for name in list(inspect.signature(plain).parameters)[1:]}
        np.testing.assert_allclose(fitted, plain(f, **named), rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "approximant", "precessing", "tides", "has_one_mode"),
    [
        ({}, "IMRPhenomXPHM", True, False, False),
        ({"precessing": False}, "IMRPhenomXAS", False, False, True),
        ({"tides": True}, "IMRPhenomXAS_NRTidalv2", False, True, True),
        ({"tides": True, "precessing": True}, "IMRPhenomXP_NRTidalv2", True, True, False),
        ({"approximant": "IMRPhenomXHM"}, "IMRPhenomXHM", False, False, False),
        ({"approximant": "IMRPhenomPv2"}, "IMRPhenomPv2", True, False, False),
        ({"approximant": "IMRPhenomD_NRTidalv2"}, "IMRPhenomD_NRTidalv2", False, True, True),
    ],
)
def test_the_physics_follows_from_the_options(given, approximant, precessing, tides, has_one_mode):
    model = chosen(given)
    assert (model.approximant, model.precessing, model.tides) == (approximant, precessing, tides)
    assert Waveform(model).has_one_mode == has_one_mode


def test_only_the_default_waveform_gives_way_to_that_of_neutron_stars():
    stars = chosen({"distance": (5.0, 300.0)}).as_neutron_stars()
    assert (stars.approximant, stars.max_spin, stars.distance) == ("IMRPhenomXP_NRTidalv2", 0.4, (5.0, 300.0))
    named = chosen({"approximant": "IMRPhenomXPHM"})
    assert named.as_neutron_stars() == named


def test_the_precession_until_late_is_that_of_lals_spin_taylor():
    """LAL integrates the orbit's normal. Its azimuth about the total angular momentum turns from 20 to 60 Hz."""
    chirp_mass, q, size, tilt = 3.0, 0.2, 0.6, 1.0
    heavier = chirp_mass * (1 + q) ** 0.2 / q**0.6
    spin = size * np.array([np.sin(tilt), 0, np.cos(tilt)])
    masses = heavier * lal.MSUN_SI, q * heavier * lal.MSUN_SI
    second_spin, axes = [0, 0, 0], [0, 0, 1, 1, 0, 0]
    tides, orders = [0, 0, 1, 1], [6, 0, 7, 0]
    series = lalsimulation.SimInspiralSpinTaylorPNEvolveOrbit(
        1 / 512, *masses, 20.0, 60.0, *spin, *second_spin, *axes, *tides, *orders, lalsimulation.SpinTaylorT4
    )
    normal = np.array([each.data.data for each in series[8:11]])
    total = spin + np.array([0, 0, q / series[0].data.data[0]])
    across = np.cross([0, 1, 0], total / np.linalg.norm(total))
    turned = np.unwrap(np.arctan2(normal[1], across @ normal))
    columns = {"chirp_mass": chirp_mass, "mass_ratio": q, "a_1": size, "tilt_1": tilt, "chi_1": spin[2], "chi_2": 0.0}
    ours = precession_until_late({name: np.array([value]) for name, value in columns.items()})
    assert ours == pytest.approx(turned[-1] - turned[0], rel=0.2)


# ---- The segment and the search


def context_of(injected, before=16, seed=0, **options):
    sources = simulate(["H1", "L1"], GPS, injected, seed, before=before, after=32 - before, rate=RATE)
    return Context(api.make_job(sources, Settings.from_options(BINARY, options, [RATE]), [], [], None, ""), GPS)


@pytest.mark.parametrize(("chirp_mass", "mass_ratio", "spin"), [(1.2, 1.0, 0.05), (5, 0.2, 0.9), (12, 1.0, 0.9)])
def test_the_time_allowed_for_an_inspiral_is_a_little_more_than_lals(chirp_mass, mass_ratio, spin):
    heavier = chirp_mass * (1 + mass_ratio) ** 0.2 / mass_ratio**0.6 * lal.MSUN_SI
    lals = lalsimulation.SimIMRPhenomXASDuration(heavier, mass_ratio * heavier, spin, spin, 20.0)
    allowed = time_to_merger(chirp_mass, 20.0)
    assert lals < allowed < 1.2 * lals
    assert frequency_before(chirp_mass, allowed) == pytest.approx(20)


def test_strain_that_is_too_short_for_the_inspiral_raises_the_lowest_frequency():
    """From 20 Hz a chirp mass of 5 takes 15 s, and one of 12 takes 3.5 s."""
    context = context_of(None, before=8)
    whole = cut_inspiral(context, 12.0, 0.15, 20.0, 400.0)
    assert whole.layout.low == 20 and whole.start < -4.5
    assert list(checks.band_warnings(context, whole.span, False)) == []

    short = cut_inspiral(context, 5.0, 0.15, 20.0, 400.0)
    mass = 5 * 2**0.2 * lal.MSUN_SI
    assert 4.5 < lalsimulation.SimIMRPhenomXASDuration(mass, mass, 0, 0, short.layout.low) < 7
    (message,) = checks.band_warnings(context, short.span, False)
    assert "too short" in message and f"{short.layout.low:g} Hz in H1" in message


@pytest.mark.parametrize(("chirp_mass", "distance", "widest"), [(11.0, 1200.0, 1.3), (70.0, 4000.0, 10)])
def test_the_search_narrows_the_range_about_the_truth(chirp_mass, distance, widest):
    context = context_of(EXAMPLE | {"chirp_mass": chirp_mass, "luminosity_distance": distance}, chirp_mass=(9, 200))
    found = Bank(context.settings.models[0], context).find()
    low, high = found.chirp_mass
    assert low < chirp_mass < high < widest * low
    low, high = found.regions[0]["chirp_mass"]
    assert low < chirp_mass < high
    assert found.log_l > 80


def test_a_light_template_finds_the_snr_of_a_matched_filter_on_all_bins():
    """It lasts half a minute, of which the search keeps 4 s once a shared chirp has been taken out."""
    truth = EXAMPLE | {"chirp_mass": 2.0, "mass_ratio": 0.8, "chi_1": 0.1, "chi_2": 0.1, "luminosity_distance": 200.0}
    context = context_of(truth, before=28, chirp_mass=(1.95, 2.05))
    bank = Bank(context.settings.models[0], context)
    found = bank._filter(np.array([[bank._y((2.0, 2.0))[0], np.log(0.8), 0.1]]), 0.15)
    h = bank.waveform(bank.f, 2.0, 0.8, 0.1, 0.1) * (bank.f > frequency_before(2.0, bank.inspiral.room["H1"]))
    for segment, snr in zip(bank.inspiral.segments, found.snrs[0], strict=True):
        terms = 4 * np.ptp(bank.f[:2]) * segment.data * h.conj() / segment.psd
        expected = np.abs(np.fft.ifft(terms, 8 * terms.size, norm="forward")).max() / np.sqrt(segment.inner(h, h))
        assert expected > 10 and snr == pytest.approx(expected, rel=0.04)
    assert found.times[0] == pytest.approx(truth["time_offset"], abs=0.04)


def test_a_template_that_ends_below_one_detectors_band_has_no_snr_there():
    context = context_of(EXAMPLE)
    context = Context(replace(context.job, lowest=api.per_detector({"H1": 28})), GPS)
    found = Bank(context.settings.models[0], context, (5, 500)).find()
    assert found.best_chirp_mass == pytest.approx(25, rel=0.2) and 50 < found.log_l < 500


def test_a_loud_glitch_long_before_the_trigger_is_no_light_binary():
    context = context_of(None, before=28, chirp_mass=(2, 2.5))
    source = context.job.sources[1]
    t = source.start - GPS + 12 + np.arange(source.samples.size) / RATE
    glitch = np.exp(-((t / 0.15) ** 2)) * np.sin(2 * np.pi * 38 * t)
    source.samples[:] += 150 * glitch * np.sqrt(design_psd("L1", np.array([38.0])) * RATE / 2 / np.sum(glitch**2))
    assert Bank(context.settings.models[0], context).find(with_unheard=False).log_l < 35
    assert Bank(context.settings.models[0], context, (2, 5.1)).find(with_unheard=False).log_l > 100


def test_the_rival_is_found_beyond_the_range_and_the_window():
    context = context_of(EXAMPLE | {"time_offset": 0.6}, chirp_mass=(15, 19))
    rival = Bank(context.settings.models[0], context).rival((15, 19))
    assert rival.chirp_mass == pytest.approx(25, rel=0.15)
    assert rival.time == pytest.approx(0.6, abs=0.04)
    assert min(rival.snrs.values()) > 10


# ---- The checks

LAYOUT = Layout(4, 20.0, 400.0)
PSD = design_psd("H1", LAYOUT.frequencies)


def template(chirp_mass, snr):
    h = rn.lal_waveform("IMRPhenomXAS", dominant_mode=True)(LAYOUT.frequencies, chirp_mass, 1.0)
    return snr * h / np.sqrt(np.sum(abs(h) ** 2 / PSD))


def chance(signal, fit, rng):
    noise = rng.standard_normal((2, 2 * PSD.size)).view(complex) * np.sqrt(PSD)
    segments = [Segment(name, LAYOUT, signal + n, PSD, "", {}) for name, n in zip(("H1", "L1"), noise, strict=True)]
    return checks.chance_along_track(segments, np.array([fit, fit]))


def test_the_test_along_the_track_passes_noise_and_fails_a_wrong_chirp():
    rng, h = np.random.default_rng(0), template(25.0, 15)
    chances = np.array([chance(h, h, rng) for _ in range(400)])
    assert np.mean(chances < 0.05) < 0.06 and 0.4 < np.median(chances) < 0.85
    assert chance(template(24.0, 15), h, rng) < 1e-6


@pytest.mark.parametrize(
    ("rival", "cure"),
    [
        (Rival(28.0, 0.0, 200.0, {"H1": 15.0, "L1": 13.0}), "Widen chirp_mass"),
        (Rival(17.0, 0.6, 200.0, {"H1": 15.0, "L1": 13.0}), str(GPS + 0.6)),
        (Rival(17.0, 0.0, 200.0, {"H1": 15.0, "L1": 13.0}), "may have missed it"),
        (Rival(28.0, 0.0, 105.0, {"H1": 11.0, "L1": 9.5}), None),
        (Rival(28.0, 0.0, 200.0, {"H1": 19.9, "L1": 2.0}), None),
    ],
)
def test_a_template_that_fits_better_in_two_detectors_draws_a_warning_with_its_cure(rival, cure):
    messages = list(checks._better_template(Binary(chirp_mass=(15.0, 19.0)), GPS, rival, log_l=100.0))
    assert [cure in message.replace("`", "") for message in messages] == [True] * bool(cure)


def inside_the_prior(**changes):
    rng = np.random.default_rng(0)
    half = abs(rng.standard_normal(3000))
    columns = {
        "chirp_mass": rng.normal(17, 0.2, 3000),
        "mass_ratio": 1 - 0.1 * half,
        "luminosity_distance": rng.normal(300, 30, 3000),
        "time_offset": rng.normal(0, 0.005, 3000),
        "chi_eff": rng.normal(0, 0.005, 3000),
        "lambda_tilde": rng.normal(500, 100, 3000),
    }
    return columns | {name: edge + step * half for name, (edge, step) in changes.items()}


def test_only_an_end_of_the_prior_that_is_not_physical_draws_a_warning():
    model = Binary(chirp_mass=(15.0, 19.0))
    assert list(ranges.edge_warnings(model, inside_the_prior())) == []
    (message,) = ranges.edge_warnings(model, inside_the_prior(chirp_mass=(19, -0.3)))
    assert "chirp_mass" in message and "upper" in message


@pytest.mark.parametrize(
    ("pressing", "setting", "wider"),
    [
        ({"mass_ratio": (0.125, 0.02)}, "mass_ratio", (0.05, 1.0)),
        ({"luminosity_distance": (1000, -50)}, "distance", (1.0, 10_000.0)),
        ({"chi_eff": (-0.04, 0.003)}, "max_spin", 0.4),
        ({"lambda_tilde": (4500, -300)}, "max_lambda", 15_000.0),
        ({"time_offset": (0.15, -0.005)}, "window", 0.3),
    ],
)
def test_a_range_that_is_pressed_on_is_widened_unless_the_user_set_it(pressing, setting, wider):
    model, columns = chosen({"tides": True}), inside_the_prior(**pressing)
    assert ranges.widened(model, inside_the_prior()) == model
    assert ranges.widened(model, columns) == replace(model, **{setting: wider})
    held = chosen({"tides": True, setting: getattr(model, setting)})
    assert ranges.widened(held, columns) == held
    assert any(setting in message for message in ranges.edge_warnings(held, columns))


def test_a_binary_in_one_detector_alone_draws_a_warning():
    assert list(checks.lone_warnings({"H1": 12.0, "L1": 6.0, "V1": 1.0})) == []
    (message,) = checks.lone_warnings({"H1": 1.0, "L1": 12.0, "V1": -4.0})
    assert "L1" in message and "glitch" in message


# ---- Evidences and times


def measurement_of(log_evidence, sampled=(20.0, 30.0), samples=None):
    posterior = rn.Posterior(samples or {}, log_evidence, 0.1, {"tc": 100.0}, {}, True, [], None, 0.0, None, 0)
    return Measurement(Binary(chirp_mass=(10.0, 50.0)), None, None, sampled, posterior, None)


def test_ln_b_is_for_the_whole_prior():
    """Uniform masses give the chirp mass a density that is proportional to it."""
    share = (30**2 - 20**2) / (50**2 - 10**2)
    assert measurement_of(40.0).log_bayes == pytest.approx(40 + np.log(share))
    assert measurement_of(0.0).log_bayes == pytest.approx(0.0, abs=1e-12)


def test_the_rounds_ln_b_is_the_harmonic_mean_of_theirs():
    rng = np.random.default_rng(0)
    bayes = np.array([100.0, 200.0, 400.0])
    rounds = [measurement_of(np.log(each), samples={name: rng.random(50) for name in JUDGED}) for each in bayes]
    assert _pooled(rounds, 10).posterior.log_evidence == pytest.approx(np.log(stats.hmean(bayes)))


def pulse(f, time):
    return np.exp(-(((f - 150) / 30) ** 2) - 2j * np.pi * f * time)


@pytest.fixture(scope="module")
def inspiral():
    return cut_inspiral(context_of(None), 8.0, 0.15, 20.0, 400.0)


def test_a_short_segment_has_a_signal_at_its_own_time(inspiral):
    """The pulse comes 1.5 s before the trigger, and the short segment's centre 1.2 s before it."""
    short = inspiral.about(pulse(inspiral.layout.frequencies, -1.5 - inspiral.centre), -1.2, LAYOUT)
    assert inspiral.centre < -2
    np.testing.assert_allclose(short, pulse(LAYOUT.frequencies, -0.3), atol=1e-6)


def test_a_glitchs_directions_peak_at_its_time_in_the_inspirals_segment(inspiral):
    wavelets = np.zeros((1, 1), WAVELET)
    wavelets["f0"], wavelets["q"], wavelets["time"], wavelets["snr"] = 150.0, 8.0, 0.05, 10.0
    samples = SimpleNamespace(wavelets=wavelets, shared={"count": [1]})
    (row,) = Glitch(-1.2, Segment("H1", LAYOUT, 0 * PSD, PSD, "", {}), None, samples, 0.0).directions(inspiral)
    peak = np.abs(np.fft.ifft(row, 2**16)).argmax() / 2**16 * inspiral.layout.duration
    assert inspiral.start + peak == pytest.approx(-1.15, abs=1e-3)
