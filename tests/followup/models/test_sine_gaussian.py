"""The network likelihood against LAL, bilby and brute force, and the posterior against its own claims."""

from dataclasses import replace

import lal
import numpy as np
import pytest
from followup_cases import narrow
from scipy import special, stats

from benchmarks import followup_calibration as calibration
from roq_followup import InputError
from roq_followup.fitting.job import Context, Job
from roq_followup.models.sine_gaussian import injection, polarisation
from roq_followup.models.sine_gaussian.comparison import compare
from roq_followup.models.sine_gaussian.model import HRSS_LIMITS
from roq_followup.models.sine_gaussian.prior import PARAMETERS
from roq_followup.models.sine_gaussian.sampler import Sampler

GPS = 1400000000.3
SETTINGS = narrow(hrss=(2e-23, 1e-22))
SIGNAL = injection.EXAMPLE


def prepare(sources, cache, settings=SETTINGS):
    job = Job(sources, settings, cache, threads=1)
    context = Context(job, GPS)
    fitter = Sampler(settings.models[0], context)
    return fitter, fitter.prepare(context.segments)


def likelihood(detectors, cache, signal=SIGNAL, timed=True):
    fitter, parts = prepare(injection.simulate(detectors, GPS, signal, seed=1, duration=32), cache)
    return fitter.likelihood(parts, dict.fromkeys(parts, 10.0 if timed else 0.0))


def columns(points):
    return {name: np.array([point[name] for point in points]) for name in PARAMETERS}


def log_likelihood(like, samples):
    overlaps, norms = like.inner_products(samples)
    return np.sum(overlaps - norms / 2, axis=1)


def prior_draws(like, count, rng):
    rows = []
    for low, high, *kind in (like.prior[name] for name in like.names):
        logged = kind == ["log"]
        rows.append(np.exp(rng.uniform(np.log(low), np.log(high), count)) if logged else rng.uniform(low, high, count))
    return np.column_stack(rows)


def full_log_likelihood(segments, p):
    """An FFT of the waveform in time, with LAL's patterns and delays, on all bins."""
    t = np.fft.fftfreq(16384) * 4
    envelope, angle = np.exp(-0.5 * (2 * np.pi * p["f0"] * t / p["q"]) ** 2), 2 * np.pi * p["f0"] * t - p["phase"]
    plus, cross = (h / np.sqrt(np.sum(h**2) / 4096) for h in (envelope * np.cos(angle), envelope * np.sin(angle)))
    when, total = lal.LIGOTimeGPS(GPS) + p["time_offset"], 0.0
    for segment in segments:
        site = lal.cached_detector_by_prefix[segment.detector]
        a, b = lal.ComputeDetAMResponse(site.response, p["ra"], p["dec"], p["psi"], lal.GreenwichMeanSiderealTime(when))
        arrival = p["time_offset"] + lal.TimeDelayFromEarthCenter(site.location, p["ra"], p["dec"], when)
        seen = p["hrss"] / np.hypot(1, p["ellipticity"]) * (a * plus + b * p["ellipticity"] * cross)
        h = np.fft.rfft(seen)[segment.layout.bins] / 4096 * np.exp(-2j * np.pi * segment.layout.frequencies * arrival)
        total += np.sum((abs(segment.data) ** 2 - abs(segment.data - h) ** 2) / segment.psd) / 2
    return total


@pytest.mark.parametrize("detectors", [["V1"], ["H1", "L1"], ["L1", "K1", "G1", "V1", "H1"]])
def test_the_likelihood_equals_a_full_one_on_lals_patterns(detectors, cache):
    loud = SIGNAL | {"hrss": 2e-22}
    like, rng = likelihood(detectors, cache, loud), np.random.default_rng(0)
    points = [loud, loud | {"dec": np.pi / 2}, *(calibration.draw(SETTINGS, rng) for _ in range(40))]
    expected = [full_log_likelihood(like.segments, point) for point in points]
    assert expected[0] > 300
    np.testing.assert_allclose(log_likelihood(like, columns(points)), expected, rtol=0, atol=1e-3)


def test_the_likelihood_equals_bilbys(cache):
    from benchmarks.followup import bilby_likelihood, for_bilby

    like, rng = likelihood(["H1", "L1", "V1"], cache), np.random.default_rng(0)
    ours, theirs = for_bilby(columns([SIGNAL, *(calibration.draw(SETTINGS, rng) for _ in range(20))]), GPS)
    peer = bilby_likelihood(like.segments, GPS)
    np.testing.assert_allclose(log_likelihood(like, ours), list(map(peer.log_likelihood_ratio, theirs)), atol=1e-2)


def test_the_waveform_is_the_one_that_lal_injects(cache):
    like, rng = likelihood(["H1", "V1"], cache), np.random.default_rng(2)
    points = [SIGNAL | {"q": 2.0}, *(calibration.draw(SETTINGS, rng) for _ in range(5))]
    for point, waveforms in zip(points, like.waveforms(columns(points)), strict=True):
        for segment, ours in zip(like.segments, waveforms, strict=True):
            strain = injection.project(segment.detector, point, GPS, GPS - 2, 4096.0, 16384)
            theirs = np.fft.rfft(np.roll(strain, 8192))[segment.layout.bins] / 4096
            # LAL also allows for the arms' length: a fraction of πfL/c = 0.006, of the wave before projection.
            assert np.sqrt(np.sum(abs(ours - theirs) ** 2) / 2) < 0.002 * point["hrss"]


def test_amplitudes_and_physical_parameters_convert_both_ways():
    rng = np.random.default_rng(0)
    amplitudes, q = polarisation.draw_amplitudes(np.ones(20_000), rng), rng.uniform(1, 3, 20_000)
    p = polarisation.from_amplitudes(amplitudes, q, rng)
    np.testing.assert_allclose(polarisation.to_amplitudes(p | {"q": q}), amplitudes, atol=1e-12)
    assert abs(p["ellipticity"]).max() <= 1


def test_the_prior_is_the_one_that_the_report_states(cache):
    rng = np.random.default_rng(0)
    p = polarisation.from_amplitudes(polarisation.draw_amplitudes(np.ones(5000), rng), np.full(5000, 5.0), rng)
    uniform = [p["psi"] / np.pi, p["phase"] / (2 * np.pi), stats.chi(4).cdf(2 * p["hrss"])]
    uniform.append(0.5 + p["ellipticity"] / (1 + p["ellipticity"] ** 2))
    for timed in (True, False):
        like = likelihood(["H1", "L1", "V1"], cache, timed=timed)
        p = like.physical_samples(prior_draws(like, 5000, rng), rng)
        uniform += [p["ra"] / (2 * np.pi), (1 + np.sin(p["dec"])) / 2, (1 + p["time_offset"] / SETTINGS.window) / 2]
    assert min(stats.kstest(x, "uniform").pvalue for x in uniform) > 1e-3


@pytest.mark.parametrize("detectors", [["H1"], ["H1", "L1", "V1"]])
def test_the_marginal_and_the_drawn_amplitudes_match_brute_force(detectors, cache):
    like, rng, count = likelihood(detectors, cache, None), np.random.default_rng(0), 40_000
    candidates = prior_draws(like, 300, rng)
    candidates[:, like.names.index("scale")] = 1e-23
    theta = max(candidates, key=lambda row: like.kernel(row, like.state))
    drawn = like.physical_samples(np.tile(theta, (count, 1)), rng)

    amplitudes = polarisation.draw_amplitudes(np.full(count, 1e-23), rng)
    values = log_likelihood(like, drawn | polarisation.from_amplitudes(amplitudes, drawn["q"], rng))
    assert like.kernel(theta, like.state) > 0.5
    assert like.kernel(theta, like.state) == pytest.approx(special.logsumexp(values) - np.log(count), abs=0.05)
    weighted, exact = 1e23 * amplitudes.reshape(-1, 4), 1e23 * polarisation.to_amplitudes(drawn).reshape(-1, 4)
    np.testing.assert_allclose(exact.mean(axis=0), np.average(weighted, 0, np.exp(values)), atol=0.02)
    np.testing.assert_allclose(np.cov(exact.T), np.cov(weighted.T, aweights=np.exp(values)), atol=0.02)


def test_the_marginal_does_not_cancel_at_a_huge_scale(cache):
    like = likelihood(["H1"], cache)
    values = [like.kernel(np.array([150, 9, 0.0, 0.3, 1.0, scale, 1.0]), like.state) for scale in (1e-15, 1.0)]
    assert values[0] - values[1] == pytest.approx(2 * np.log(1e15), abs=1e-6)  # Two amplitudes are measured.


def test_the_marginal_does_not_overflow_at_the_limit_of_hrss(cache):
    like = likelihood(["H1", "L1"], cache)
    top = HRSS_LIMITS[1]
    values = [like.kernel(np.array([150, 9, 0.0, 0.3, 1.0, scale, 1.0]), like.state) for scale in (1e-15, top)]
    assert values[0] - values[1] == pytest.approx(4 * np.log(top / 1e-15), abs=1e-6)  # All four are measured.


def test_the_likelihood_holds_in_every_part_of_a_wide_range(cache):
    settings = narrow(f0=(60.0, 300.0), q=(2.0, 30.0))
    fitter, parts = prepare(injection.simulate(["H1", "L1"], GPS, SIGNAL, seed=1, duration=32), cache, settings)
    like = fitter.likelihood(parts, {})
    corners = [{name: part.bounds[name][0] for name in ("f0", "q")} for part in fitter.rule.parts]
    points = [SIGNAL | corner for corner in corners]
    assert len(points) > 3
    expected = [full_log_likelihood(like.segments, point) for point in points]
    np.testing.assert_allclose(log_likelihood(like, columns(points)), expected, rtol=0, atol=1e-3)


def test_a_range_that_would_take_too_long_is_refused_with_the_limit(cache):
    sources = injection.simulate(["H1"], GPS, None, seed=1, duration=32)
    with pytest.raises(InputError, match=r"the limit is a Q of 5\d\d;"):
        prepare(sources, cache, narrow(f0=(32.0, 1600.0), q=(2.0, 600.0)))


def test_only_a_signal_that_is_not_ruled_out_must_have_all_its_samples(cache, monkeypatch):
    monkeypatch.setattr("roq_followup.models.sine_gaussian.sampler.EFFORTS", (1,))
    monkeypatch.setattr("roq_followup.models.sine_gaussian.sampler.STEPS_PER_SAMPLE", 2)
    fitter, parts = prepare(injection.simulate(["H1", "L1"], GPS, SIGNAL, 3, 32), cache)
    assert any("not 3000" in words for words in compare(fitter, parts, 3000).signal.missed)
    assert not any("not 3000" in words for words in fitter.fit(parts, 3000, ruled_out_below=1e4).missed)


@pytest.mark.parametrize(("ruled_out_below", "expected"), [(-np.inf, [1, 3, 9]), (1e4, [1, 3])])
def test_a_fit_that_is_ruled_out_by_far_is_given_up_at_the_second_attempt(
    cache, monkeypatch, ruled_out_below, expected
):
    fitter, parts = prepare(injection.simulate(["H1", "L1"], GPS, SIGNAL, 3, 32), cache)
    unconverged, efforts = replace(fitter.fit(parts), missed=["R-hat"]), []
    monkeypatch.setattr(fitter, "_attempt", lambda *arguments: efforts.append(arguments[-1]) or unconverged)
    assert not fitter.fit(parts, 1000, ruled_out_below=ruled_out_below).converged
    assert efforts == expected


def test_the_evidence_is_the_priors_mean_likelihood(cache):
    fitter, parts = prepare(injection.simulate(["H1", "L1"], GPS, SIGNAL | {"hrss": 2.3e-23}, 3, 32), cache)
    fit = fitter.fit(parts, 1000)
    like = fitter.likelihood(parts, {})
    values = [like.kernel(row, like.state) for row in prior_draws(like, 400_000, np.random.default_rng(0))]
    assert fit.log_bayes > 1
    assert fit.log_bayes == pytest.approx(special.logsumexp(values) - np.log(len(values)), abs=0.3)


def test_detectors_may_differ_in_rate(cache):
    rates = {"H1": 16384.0, "L1": 2048.0}
    sources = [injection.simulate([d], GPS, SIGNAL, int(rate), 32, rate)[0] for d, rate in rates.items()]
    fitter, parts = prepare(sources, cache)
    overlaps, norms = fitter.likelihood(parts, {}).inner_products(columns([SIGNAL]))
    assert norms.min() > 64
    assert abs((overlaps - norms) / np.sqrt(norms)).max() < 3


@pytest.mark.slow
def test_lal_injections_are_recovered_at_the_stated_credible_levels(cache):
    fits = [calibration.recover(seed, SETTINGS, ["H1", "L1"], cache) for seed in range(16)]
    levels = np.array([calibration.credible_levels(fit, truth) for fit, truth in fits])
    assert calibration.p_values(levels).min() > 1e-3
    assert np.mean(abs(levels - 0.5) < 0.45) > 0.8
    loudest, truth = max(fits, key=lambda pair: pair[0].log_bayes)
    assert loudest.quantiles("f0") == pytest.approx([truth["f0"]] * 3, rel=0.05)
