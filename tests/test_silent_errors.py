"""Inputs to roq_burst that look right and are not. Each must be put right, refused, or warned of."""

import copy
import dataclasses
import json
import pickle
import re
import warnings

import numpy as np
import pytest

import roq_burst as rb

pytestmark = pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning", "error::roq_burst.RuleWarning")

F = np.fft.rfftfreq(2048, 1 / 512)  # 4 s
BOUNDS = {"f0": (60, 90), "q": (5, 9)}
QUICK = {"training": 500, "validation": 1000}


@pytest.fixture(scope="module")
def rule():
    return rb.build_rule(rb.sine_gaussian_q, F, BOUNDS, **QUICK)


@pytest.mark.parametrize("unit", [None, "strain", "m"])
@pytest.mark.parametrize("noisy", [False, True])
def test_gwpys_fft_is_refused_and_its_cure_works(rule, unit, noisy):
    from gwpy.timeseries import TimeSeries

    strain = np.fft.irfft(rb.sine_gaussian_q(F, 70, 7, 2.0, 70)) * 512
    strain += noisy * np.random.default_rng(0).normal(0, 16, 2048)
    theirs, theta = TimeSeries(strain, sample_rate=512, unit=unit).fft(), [70, 7, 2.0, 70]
    expected = rb.FullLikelihood(rb.sine_gaussian_q, F, np.fft.rfft(strain) / 512)(theta)
    for make in (lambda d: rb.FullLikelihood(rb.sine_gaussian_q, F, d), lambda d: rb.ROQLikelihood(rule, d, 1, (1, 3))):
        with pytest.raises(ValueError, match=r"TimeSeries.fft\(\) is 2 / T.*data.value \* 2;"):
            make(theirs)
        assert make(theirs.value * 2)(theta) == pytest.approx(expected, abs=1e-3)
        if noisy:
            assert make(theirs * 2)(theta) == pytest.approx(expected, abs=1e-3)


def test_series_in_our_convention_are_taken_and_an_asd_is_squared():
    from gwpy.frequencyseries import FrequencySeries

    def log_l(data, psd):
        return rb.FullLikelihood(rb.sine_gaussian_q, F, data, psd)([70, 7, 2.0, 70])

    data, psd = rb.sine_gaussian_q(F, 70, 7, 2.0, 70), 2 + F
    for unit in (None, "s", "strain / Hz"):
        assert log_l(FrequencySeries(data, df=0.25, unit=unit), psd) == log_l(data, psd)
    for power, unit in ((1, "1 / Hz"), (0.5, "Hz(-1/2)"), (0.5, "strain Hz(-1/2)")):
        assert log_l(data, FrequencySeries(psd**power, df=0.25, unit=unit)) == pytest.approx(log_l(data, psd))


@pytest.mark.parametrize("local_nodes", [None, 16])
def test_a_model_that_changes_in_any_part_of_its_range_is_refused(local_nodes):
    notch = [0.0]

    def model(f, f0):
        return np.exp(-0.5 * ((f - f0) / 4) ** 2) * np.where(f == notch[0], 0.9, 1)

    rule = rb.build_rule(model, F, {"f0": (50, 200)}, local_nodes=local_nodes, **QUICK)
    like = rb.ROQLikelihood(rule, 0 * F)
    for notch[0] in range(45, 210, 15):
        with pytest.raises(ValueError, match="model has changed"):
            rb.ROQLikelihood(rule, 0 * F)
        with pytest.raises(ValueError, match="model has changed"):
            rb.metropolis(like, {"f0": (50, 200), "tc": 0, "amplitude": 1}, 10)


def test_neither_a_rule_nor_a_likelihood_can_be_made_to_claim_more(rule):
    rule = pickle.loads(pickle.dumps(rule))
    like = copy.deepcopy(rb.ROQLikelihood(rule, 0 * F))
    for bounds in (rule.bounds, like.bounds):
        bounds["q"] = (3, 30)
    assert rule.bounds["q"] == like.bounds["q"] == (5, 9)
    assert rb.ROQLikelihood(rule, 0 * F)([70, 9.1, 0, 1]) == like([70, 9.1, 0, 1]) == -np.inf
    with pytest.raises(ValueError, match=r"prior of q, \(3, 30\), is wider"):
        rb.metropolis(like, bounds | {"amplitude": 1}, 10)
    for wider in ((4.9, 9), (5, 9.1), 10, (4, 9, "log")):
        with pytest.raises(ValueError, match=r"q holds only over \(5, 9\)"):
            rb.ROQLikelihood(rule, 0 * F, bounds={"q": wider})
    with pytest.raises(AttributeError):
        like.bounds = bounds
    assert json.dumps(rule.bounds | {"q": (3, 30)}) == '{"f0": [60.0, 90.0], "q": [3, 30]}'
    for name in ("bounds", "f", "tol", "error", "linear"):
        with pytest.raises(AttributeError):
            setattr(rule, name, 0)
    rule.f[:] *= 2
    assert np.array_equal(rule.f, F)


def test_a_rules_matrices_cannot_be_written_to(rule):
    with pytest.raises(ValueError, match="read-only"):
        rule.linear.matrix[0] *= 2


@pytest.mark.parametrize("times", [(2.0,), (1.1, 2.4)])
def test_stated_error_holds_for_a_loud_broadband_pulse_without_noise(times):
    f = np.arange(20, 4096, 0.25)
    rule = rb.build_rule(rb.gaussian_pulse, f, {"alpha": (2e-5, 2e-4)}, **QUICK)
    alphas = np.geomspace(2e-5, 2e-4, 200)
    amplitudes = [150 / np.linalg.norm(rb.gaussian_pulse(f, alpha)) for alpha in alphas]
    data = sum(rb.gaussian_pulse(f, alphas[20], tc, amplitudes[20]) for tc in times)
    like = rb.ROQLikelihood(rule, data, 1.0, (times[0] - 0.01, times[0] + 0.01))
    worst = 0
    for tc in times[0] + np.linspace(-2e-4, 2e-4, 5):
        worst = max(worst, abs(like.compare(np.column_stack([alphas, [tc] * 200, amplitudes]))).max())
    assert worst <= like.error
    assert rb._data_snr(rule, data, np.ones(f.size)) >= 149


def test_a_chirp_without_noise_is_not_taken_for_noise(rule):
    flat = np.exp(1j * F**2 / 30)
    assert rb._data_snr(rule, flat, np.ones(F.size)) == pytest.approx(np.sqrt(F.size))


def test_a_waveform_longer_than_the_segment_draws_a_warning():
    wraps = r"alpha=2, .* lasts longer than the 4 s segment"
    with pytest.warns(rb.RuleWarning, match=wraps):
        rule = rb.build_rule(rb.sine_gaussian, F, {"alpha": (0.1, 2), "f0": (20, 21)}, **QUICK)
    with pytest.warns(rb.RuleWarning, match=wraps):
        rb.ROQLikelihood(rule, 0 * F)
    rb.ROQLikelihood(rule, 0 * F, bounds={"alpha": (0.1, 0.5)})
    full, prior = rb.FullLikelihood(rb.sine_gaussian, F, 0 * F), {"f0": (20, 21), "tc": 0, "amplitude": 1}
    rb.metropolis(full, prior | {"alpha": (0.1, 0.5)}, 10, burn=0)
    with pytest.warns(rb.RuleWarning, match=wraps):
        rb.metropolis(full, prior | {"alpha": (0.1, 2)}, 10, burn=0)


@pytest.mark.parametrize(
    ("model", "step", "bounds"),
    [(rb.gaussian_pulse, 0.25, {"alpha": (0.001, 0.02)}), (rb.sine_gaussian_q, 1, {"f0": (22, 40), "q": (2, 4)})],
)
def test_a_short_waveform_at_the_edge_of_the_grid_does_not_wrap(model, step, bounds):
    rb.build_rule(model, np.arange(20, 512, step), bounds, **QUICK)


def test_the_slips_of_a_new_family_are_refused(monkeypatch):
    ringdown, pulse = rb._FAMILIES["damped_sinusoid"], rb._FAMILIES["gaussian_pulse"]

    def copied(f, f0, q, tc=0.0, amplitude=1.0):
        return rb._waveform("sine_gaussian_q", f, (f0, q, 0.0), tc, amplitude)

    for changes, cure in (
        ({"function": copied}, "must call _waveform"),
        ({"unit": 1, "real_spectrum": pulse.real_spectrum}, "real_spectrum must be"),
    ):
        family = dataclasses.replace(ringdown, **changes)
        vars(family)["_write_rows"] = ringdown._write_rows
        monkeypatch.setattr(rb, "_FAMILIES", {"new": family} | rb._FAMILIES)
        monkeypatch.setattr(rb, "_shared_model", rb._Model)
        with pytest.raises(ValueError, match=cure):
            rb.build_rule(family.function, F, BOUNDS)
        monkeypatch.undo()


def test_a_rule_that_is_hardly_worth_having_draws_a_warning():
    with pytest.warns(rb.RuleWarning, match=r"hardly worth having.* of 101 frequencies"):
        rb.build_rule(rb.damped_sinusoid, np.arange(50.0, 151), BOUNDS, **QUICK)


@pytest.mark.parametrize(("accuracy", "snr"), [(0.1, 20), (0.01, 10), (1e-3, 300)])
@pytest.mark.parametrize("local_nodes", [None, 16])
def test_an_error_in_log_l_at_an_snr_is_met_and_remembered(accuracy, snr, local_nodes, rule, tmp_path):
    built = rb.build_rule(rb.sine_gaussian_q, F, BOUNDS, accuracy=accuracy, snr=snr, local_nodes=local_nodes, **QUICK)
    built.save(tmp_path / "rule")
    psd = 1 + (50 / np.maximum(F, 5)) ** 4
    points = np.random.default_rng(0).uniform([60, 5], [90, 9], (500, 2))
    amplitudes = [snr / np.sqrt(np.sum(abs(rb.sine_gaussian_q(F, *point)) ** 2 / psd)) for point in points]
    data = rb.sine_gaussian_q(F, *points[0], 2.0, amplitudes[0])
    like = rb.ROQLikelihood(rb.load_rule(tmp_path / "rule"), data, psd, (1.9, 2.1))
    assert abs(like.compare(np.column_stack([points, [2.0] * 500, amplitudes]))).max() <= like.error <= 1.1 * accuracy
    assert local_nodes or (built.nodes.size < rule.nodes.size) == (snr < 100)


def test_a_parameter_can_be_held_fixed():
    rule = rb.build_rule(rb.sine_gaussian_q, F, {"f0": (60, 90), "q": 7, "phase": (1, 1)}, **QUICK)
    data = rb.sine_gaussian_q(F, 70, 7, 2.0, 100, phase=1)
    like = rb.ROQLikelihood(rule, data, 1.0, (2, 2))
    assert like([70, 7, 1, 2, 100]) == pytest.approx(np.sum(abs(data) ** 2) / 2, abs=1e-3)
    assert like([70, 7.1, 1, 2, 100]) == -np.inf
    for prior in (rule.bounds, {"f0": (60, 90)}):
        assert rb.metropolis(like, {**prior, "tc": 2, "amplitude": 100}, 10, burn=0).names == ("f0",)


def test_a_model_is_handed_increasing_frequencies():
    def strict(f, f0):
        assert np.all(np.diff(f) > 0)
        return rb.sine_gaussian_q(f, f0, 7)

    like = rb.ROQLikelihood(rb.build_rule(strict, F, {"f0": (60, 90)}, **QUICK), strict(F, 70) * 100, 1 + F)
    assert abs(like.compare([71, 0, 100])) < 1e-4


def test_lals_sequence_of_frequencies_is_accepted():
    lal, lalsimulation = pytest.importorskip("lal"), pytest.importorskip("lalsimulation")

    def xas(f, mass, ratio):
        sequence = lal.CreateREAL8Sequence(f.size)
        sequence.data = f
        source = (0, mass * lal.MSUN_SI, mass * ratio * lal.MSUN_SI, *[0] * 6, 20.0, 1e9 * lal.PC_SI, 0)
        plus, _ = lalsimulation.SimInspiralChooseFDWaveformSequence(*source, None, lalsimulation.IMRPhenomXAS, sequence)
        return plus.data.data

    f = np.arange(20, 400, 0.25)
    rule = rb.build_rule(xas, f, {"mass": (34, 38), "ratio": (0.7, 1)}, accuracy=0.1, snr=25, **QUICK)
    h = xas(f, 36, 0.8)
    like = rb.ROQLikelihood(rule, h, np.sum(abs(h) ** 2) / 25**2)
    assert like([36, 0.8, 0, 1]) == pytest.approx(25**2 / 2, abs=0.1)


def test_a_near_miss_is_first_given_more_training_points(monkeypatch):
    enrich, trained_on = rb._RuleBuilder._enrich_until_it_passes, []

    def stall_at_first(builder):
        trained_on.append(sum(map(len, builder.linear.subspace.items)))
        ratio = enrich(builder)
        return 2.3 if len(trained_on) == 1 else ratio

    monkeypatch.setattr(rb._RuleBuilder, "_enrich_until_it_passes", stall_at_first)
    assert rb.build_rule(rb.sine_gaussian_q, F, BOUNDS, **QUICK).error < 1e-12
    assert len(trained_on) == 2 and trained_on[1] > 4 * trained_on[0]


NOISY_F = np.fft.rfftfreq(2048, 1 / 64)


def noise_warnings(data, psd=1.0):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rb.FullLikelihood(rb.sine_gaussian, NOISY_F, data, psd)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("factor", "power"),
    [(64.0, 4096), (np.sqrt(2.2), 2.2), (np.where(NOISY_F < 2, 5.0, 1.0), 25)],
    ids=["rfft without 1 / fs", "about as with a two-sided PSD", "too low in a sixteenth of the band"],
)
def test_noise_that_the_psd_does_not_describe_draws_a_warning(factor, power):
    data = factor * rb.gaussian_noise(NOISY_F, 1.0, seed=0)
    (message,) = noise_warnings(data)
    assert float(re.search(r"has (\S+) times the power", message)[1]) == pytest.approx(power, rel=0.4)
    rule = rb.build_rule(rb.sine_gaussian, NOISY_F, {"alpha": (0.9, 1.1), "f0": (0.4, 0.6)})
    with pytest.warns(UserWarning, match="may pass for a signal"):
        rb.ROQLikelihood(rule, data, accuracy=np.inf)


def test_signals_of_any_loudness_draw_no_such_warning_with_noise_or_without():
    rng = np.random.default_rng(0)
    for seed in range(200):
        alpha, f0, amplitude = np.exp(rng.uniform(np.log([0.01, 0.01, 1]), np.log([2, 30, 1e6])))
        signal = rb.sine_gaussian(NOISY_F, alpha, f0, rng.uniform(0, 32), amplitude)
        with_echo = signal * (1 + rng.uniform(0, 1) * np.exp(-2j * np.pi * NOISY_F * rng.uniform(0, 2)))
        chirp = amplitude * np.exp(3j * NOISY_F**2) / (1 + NOISY_F)
        for h in (signal, with_echo, chirp):
            assert noise_warnings(h + seed % 2 * rb.gaussian_noise(NOISY_F, 1.0, seed)) == []
