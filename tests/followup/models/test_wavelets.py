"""The wavelets' likelihood and sampler, against sums over all bins, LAL's responses and direct integration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import roq_burst as rb
from benchmarks import wavelets_campaigns as campaigns
from benchmarks import wavelets_injections as injections
from roq_followup import InputError
from roq_followup.data.conditioning import condition
from roq_followup.data.layout import Layout
from roq_followup.data.strain import open_strain
from roq_followup.fitting.settings import Settings
from roq_followup.fitting.weights import silenced
from roq_followup.models import BURST
from roq_followup.models.wavelets import all_bins, births, description
from roq_followup.models.wavelets.comparison import WaveletFitter
from roq_followup.models.wavelets.kernels.constants import COUNT_RATIO, GLITCH_ODDS, MAX_WAVELETS
from roq_followup.models.wavelets.kernels.state import WAVELET, Samples
from roq_followup.models.wavelets.model import Wavelets
from roq_followup.models.wavelets.problem import Kind
from roq_followup.models.wavelets.sampler import Sampler

NARROW = {"f0": (100, 200), "q": (2, 10), "window": 0.03}


def make(cache, **options):
    return campaigns.make_model(Settings.from_options(BURST, NARROW | options), cache)


def with_bursts(model, job, detectors, bursts, seed=0):
    """Noise, and for each (time, f0, Q, SNRs) a wavelet with those signed SNRs in the detectors."""
    f = job.layout.frequencies
    prepared = {}
    for d, segment in enumerate(injections.noise_segments(detectors, job.layout, np.random.default_rng(seed))):
        data = segment.data
        for time, f0, q, snrs in bursts:
            h = np.exp(-0.5 * (q * (f / f0 - 1)) ** 2 - 2j * np.pi * f * (time + 0.003 * d))
            data = data + snrs[d] * h / np.sqrt(segment.inner(h, h))
        prepared[segment.detector] = model.prepare(replace(segment, data=data))
    return prepared


def as_records(wavelets, owners=0):
    owners = np.broadcast_to(owners, len(wavelets["time"]))
    return np.array(list(zip(*wavelets.values(), owners, strict=True)), WAVELET)


@pytest.mark.parametrize(("kind", "owners"), [(Kind.UNPOLARISED, [0, 0, 0]), (Kind.JOINT, [2, 0, 1, 3, 0, 2])])
def test_the_likelihood_is_that_of_gaussian_amplitudes_seen_through_lals_responses(cache, kind, owners):
    """Signal plus noise is one Gaussian in the space of the data, whose density needs no Gram matrix."""
    model, job = make(cache, band=(90, 221))
    prepared = with_bursts(model, job, ["H1", "L1", "V1"], [(0.01, 140, 5, (9, -7, 4))])
    problem = model.problem(prepared, {}, kind)
    wavelets = injections.wavelets_from_prior(model.prior, len(owners), np.random.default_rng(1))
    sampler = Sampler(problem, 1, np.random.default_rng(2), fixed=[as_records(wavelets, owners)])
    samples = Samples(*(array[0] for array in sampler.run(1, 20).samples))
    sample = {name: column[0] for name, column in model._columns(problem, samples).items()}

    seen = [injections.patterns_and_delay(name, sample["ra"], sample["dec"], sample["psi"]) for name in prepared]
    plus, cross, delays = np.array(seen).T
    ellipticity = sample["ellipticity"]
    responses = np.array([plus + 1j * ellipticity * cross, sample["eta"] * (cross + 1j * ellipticity * plus)])
    f = job.layout.frequencies
    whitening = np.array([np.sqrt(4 / job.layout.duration / s.psd) for s in problem.segments])
    columns = []
    for time, f0, q, snr, owner in zip(*wavelets.values(), owners, strict=True):
        arrivals = time if owner else time + delays[:, None] - delays[0]
        shape = np.exp(-0.5 * (q * (f / f0 - 1)) ** 2 - 2j * np.pi * f * arrivals)
        heard = np.eye(3)[[owner - 1]] if owner else responses
        modes = (heard[..., None] * shape * whitening).reshape(len(heard), -1)
        columns += list(modes * snr / np.sqrt(2) / np.linalg.norm(modes))
    covariance = np.eye(whitening.size) + np.transpose(columns) @ np.conj(columns)
    data = (whitening * [segment.data for segment in problem.segments]).ravel()
    exponent = np.vdot(data, data - np.linalg.solve(covariance, data)).real / 2
    expected = exponent - np.linalg.slogdet(covariance)[1]
    assert samples.shared["log_marginal"][0] == pytest.approx(expected, abs=2e-3)


EIGHT = ["H1", "L1", "V1", "K1", "G1", "I1", "E1", "E2"]


@pytest.mark.parametrize(
    ("detectors", "kind"),
    [(["L1"], Kind.POLARISED), (["H1", "H2"], Kind.JOINT), (EIGHT, Kind.UNPOLARISED), (EIGHT, Kind.JOINT)],
)
def test_the_kernels_agree_with_all_bins_at_the_largest_count(cache, detectors, kind, monkeypatch):
    monkeypatch.setattr(injections, "design_psd", lambda _, f: 1e-46 * (1 + (90 / f) ** 6) / (abs(f - 120) > 0.3))
    model, job = make(cache, wavelets=MAX_WAVELETS)
    with np.errstate(divide="ignore", invalid="ignore"):
        segments = injections.noise_segments(detectors, job.layout, np.random.default_rng(0))
    segments = [replace(s, data=np.nan_to_num(s.data, posinf=1e-20, neginf=1e-20)) for s in segments]
    problem = model.problem({s.detector: model.prepare(s) for s in segments}, {}, kind)
    wavelets = as_records(injections.wavelets_from_prior(model.prior, MAX_WAVELETS, np.random.default_rng(1)))
    wavelets[:4] = [(sign * model.prior.window, f0, q, 9, 0) for sign, f0 in ((-1, 100), (1, 200)) for q in (2, 10)]
    wavelets["owner"] = np.arange(MAX_WAVELETS) % problem.owners
    sampler = Sampler(problem, 1, np.random.default_rng(2))
    sampler.chains[0].place(wavelets)
    samples = Samples(*(array[0] for array in sampler.run(2, 1).samples))
    assert samples.shared["count"][0] > MAX_WAVELETS - 8
    segments = [silenced(segment) for segment in segments]
    assert all_bins.largest_error(segments, samples, np.arange(2)) < 1e-3
    samples.shared["log_marginal"] += 0.5
    assert all_bins.largest_error(segments, samples, np.arange(2)) == pytest.approx(0.5, abs=1e-3)


def without_data(problem):
    """With no weights every inner product is zero, and the likelihood is 1."""
    rb._State(*problem.tables.joined).weights[:] = 0
    return problem


@pytest.mark.parametrize("kind", [Kind.UNPOLARISED, Kind.JOINT])
def test_without_data_the_sampler_returns_its_prior(cache, kind):
    """The births come from a map that is far from the prior, and the ellipse is carried along with the sky."""
    model, job = make(cache, wavelets=6)
    prepared = with_bursts(model, job, ["H1", "L1", "V1"], [(0.01, 140, 5, (30, -30, 9))])
    problem = model.problem(prepared, {}, kind)
    assert births.birth_map(problem.excess_power).densities.max() > 5
    sampler = Sampler(without_data(problem), 1, np.random.default_rng(0))
    sampler.betas = np.ones(1)
    sampler.turns[0] = (12, 2)
    samples = Samples(*(array[0] for array in sampler.run(3000, 24).samples))

    # The signal has a wavelet or more, and so has each glitch that there is.
    counts = np.array([each for each in itertools.product(range(7), repeat=problem.owners) if each[0]])
    counts = counts[counts.sum(axis=1) <= 6]
    of_glitches = np.where(counts[:, 1:], GLITCH_ODDS * (1 - COUNT_RATIO) * COUNT_RATIO ** (counts[:, 1:] - 1.0), 1)
    chances = COUNT_RATIO ** counts[:, 0] * of_glitches.prod(axis=1)
    chances /= chances.sum()
    for owner in range(problem.owners):
        found = np.sum((samples.wavelets["owner"] == owner) & (samples.wavelets["snr"] > 0), axis=1)
        expected = 3000 * np.bincount(np.minimum(counts[:, owner], 2 if owner else 6), chances)
        found = np.bincount(np.minimum(found, 2 if owner else 6))
        assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 1e-3, owner
    if kind is Kind.JOINT:
        in_second_alone = np.all((counts[:, 1:] > 0) == [False, True, False], axis=1)
        assert model.prior.chance_of(1, 3) == pytest.approx(chances[in_second_alone].sum())
    rng = np.random.default_rng(1)
    any_wavelet = samples.wavelets[np.arange(3000), rng.integers(samples.shared["count"])]
    for name, expected in injections.wavelets_from_prior(model.prior, 30_000, rng).items():
        assert stats.ks_2samp(any_wavelet[name], expected).pvalue > 1e-3, name
    polarised = kind is Kind.JOINT
    sources = [injections.source_from_prior(problem.segments, model.prior, rng, polarised) for _ in range(9000)]
    columns = model._columns(problem, samples)
    for name in sources[0].parameters:
        assert stats.ks_2samp(columns[name], [source.parameters[name] for source in sources]).pvalue > 1e-3, name
    # Each detector's share of the response ties the ellipse to the direction.
    powers = np.sum(np.abs(samples.shared["responses"][:, :3]) ** 2, axis=2)
    expected = np.array([np.sum(np.abs(source.responses) ** 2, axis=1) for source in sources])
    for d in (1, 2):
        assert stats.ks_2samp(powers[:, d] / powers[:, 0], expected[:, d] / expected[:, 0]).pvalue > 1e-3


def test_without_data_the_ladder_gives_an_evidence_of_one(cache):
    """The hottest rung is log-uniform in ρ, and so far from the prior."""
    model, job = make(cache, wavelets=6)
    problem = model.problem(with_bursts(model, job, ["H1"], [(0.01, 140, 5, [300])]), {})
    sampler = Sampler(without_data(problem), 1, np.random.default_rng(0))
    sampler.burn_in(1.0)
    assert rb.evidence(sampler.betas, sampler.run(1, 40_000).log_l[0]).log_z == pytest.approx(0, abs=0.05)
    sampler.betas = np.zeros(1)
    samples = sampler.run(2000, 20).samples
    log_snrs = np.log(samples.wavelets["snr"][samples.shared["count"] == 1][:, 0] / 4)
    assert stats.kstest(log_snrs / np.log(problem.record["max_snr"][0] / 4), "uniform").pvalue > 1e-3


def test_a_samples_time_and_frequency_are_those_of_its_whitened_waveform(cache):
    model, job = make(cache, band=(40, 500))
    problem = model.problem(with_bursts(model, job, ["H1"], [(0.01, 110, 3, [40]), (-0.005, 180, 5, [-50])]), {})
    held = np.array([(0.01, 110, 3, 40, 0), (-0.005, 180, 5, 50, 0), (0.0, 150, 2, 9, 0)], WAVELET)
    samples = Samples(
        *(array[0] for array in Sampler(problem, 1, np.random.default_rng(0), fixed=[held]).run(1, 1).samples)
    )
    (segment,), f = problem.segments, job.layout.frequencies
    h = all_bins.waveforms(f, samples, np.arange(1))[0, 0]
    times, white = segment.whiten(h)
    assert samples.shared["time"][0] == pytest.approx(np.average(times, weights=np.abs(white) ** 2), abs=5e-5)
    assert samples.shared["frequency"][0] == pytest.approx(np.average(f, weights=np.abs(h) ** 2 / segment.psd), abs=0.5)


def test_the_skys_prior_weighs_each_detector_by_one_over_its_psd(cache):
    model, job = make(cache)
    noise = injections.noise_segments(["H1", "L1"], job.layout, np.random.default_rng(0))
    prepared = {s.detector: model.prepare(replace(s, psd=n * noise[0].psd)) for s, n in zip(noise, (1, 4), strict=True)}
    assert model.problem(prepared, {}).record["sensitivities"][0, :2] == pytest.approx([0.8, 0.2])


def test_one_wavelets_posterior_is_that_of_a_grid(cache):
    """The steps' lengths depend on β, ρ, f0 and Q. Where the prior is flat, only a peak shows one that is lopsided."""
    model, job = make(cache, wavelets=1, band=(60, 300))
    prepared = with_bursts(model, job, ["H1"], [(0.01, 140, 4.5, [9])])
    problem = model.problem(prepared, {})
    sampler = Sampler(problem, 1, np.random.default_rng(0))
    sampler.betas = np.ones(1)
    sampler.turns[0] = (0, 10)
    found = sampler.run(40_000, 1).samples.wavelets[0, 500:, 0]

    (segment,) = problem.segments
    f = job.layout.frequencies
    ends = {"f0": model.prior.f0, "q": model.prior.q, "snr": (4, 100)}
    f0, q, snr = (low * (high / low) ** ((np.arange(60) + 0.5) / 60) for low, high in ends.values())
    time = np.linspace(0, 0.02, 41)
    shapes = np.exp(-0.5 * (q[:, None] * (f / f0[:, None, None] - 1)) ** 2)
    weights = 4 / job.layout.duration / segment.psd
    overlaps = (shapes * weights * segment.data) @ np.exp(2j * np.pi * f[:, None] * time)
    matched = np.abs(overlaps) ** 2 / (shapes**2 @ weights)[..., None]
    log_l = matched[..., None] / 2 * snr**2 / (2 + snr**2) - np.log(1 + snr**2 / 2)
    posterior = special.softmax(log_l - 2 * np.log(snr))
    grids = np.meshgrid(np.log(f0), np.log(q), time, np.log(snr), indexing="ij", sparse=True)
    columns = np.log(found["f0"]), np.log(found["q"]), found["time"], np.log(found["snr"])
    for grid, column in zip(grids, columns, strict=True):
        mean = np.sum(posterior * grid)
        width = np.sqrt(np.sum(posterior * (grid - mean) ** 2))
        assert column.mean() == pytest.approx(mean, abs=0.025 * width)
        assert column.std() == pytest.approx(width, rel=0.025)


def integrate_directly(segments, prior, owners, polarised=True):
    """The mean likelihood of draws from the prior, on a fine grid in f0, Q and time. Returns ln Z and its error."""
    count = len(owners)
    rng = np.random.default_rng(count)
    draws = 100_000 * len(segments) ** 2
    f = segments[0].layout.frequencies
    f0, q = (low * (high / low) ** ((np.arange(n) + 0.5) / n) for (low, high), n in ((prior.f0, 14), (prior.q, 6)))
    shapes = np.exp(-0.5 * (q[:, None, None] * (f / f0[:, None] - 1)) ** 2).reshape(-1, f.size)
    reach = 200  # Steps of the grid in time, to the window's edge.
    step = prior.window / (reach + 0.5)
    phases = np.exp(2j * np.pi * f[:, None] * step * np.arange(-2 * reach, 2 * reach + 1))

    sources = [
        injections.source_from_prior(segments, prior, rng, polarised) for _ in range(4000 if segments[1:] else 1)
    ]
    which = rng.integers(len(sources), size=draws)
    # For each draw, wavelet and detector.
    responses = np.array([source.responses for source in sources])[which, None].repeat(count, axis=1)
    delays = np.round(np.array([source.delays for source in sources]) / step).astype(int)[which, None].repeat(count, 1)
    shape, time = np.empty((2, draws, count), int)
    log_weights = np.zeros(draws)
    for k, owner in enumerate(owners):
        if owner:
            responses[:, k] = np.outer(np.arange(len(segments)) == owner - 1, [1, 0])
            delays[:, k] = 0
        # Half the draws go where the data are loud, and the weights make up for it.
        segment = segments[max(owner - 1, 0)]
        white = shapes / np.sqrt(segment.psd)
        tiles = (white * segment.data / np.sqrt(segment.psd)) @ phases[:, reach:-reach]
        power = 4 / segment.layout.duration * np.abs(tiles) ** 2 / np.sum(white**2, axis=1, keepdims=True)
        chances = (special.softmax(power / 3) + 1 / power.size) / 2
        shape[:, k], column = np.divmod(rng.choice(power.size, draws, p=chances.ravel()), power.shape[1])
        log_weights -= np.log(chances[shape[:, k], column] * power.size)
        time[:, k] = column - reach
    snr = injections.wavelets_from_prior(prior, draws * count, rng)["snr"].reshape(draws, count)

    overlaps, gram = 0, 0
    for d, segment in enumerate(segments):
        weighted = shapes * 4 / segment.layout.duration / segment.psd
        arrival = time + delays[..., d]
        seen = ((weighted * segment.data) @ phases)[shape, 2 * reach + arrival]
        table = ((weighted[:, None] * shapes).reshape(-1, f.size) @ phases.view(float)).view(complex)
        table = table.reshape(len(shapes), len(shapes), -1)
        lags = np.clip(arrival[:, :, None] - arrival[:, None], -2 * reach, 2 * reach)  # Beyond, they hardly overlap.
        products = table[shape[:, :, None], shape[:, None], 2 * reach + lags]
        overlaps += seen[..., None] * responses[:, :, d].conj()
        gram += np.einsum("nkj,nkp,njq->nkpjq", products, responses[:, :, d].conj(), responses[:, :, d])
    scales = np.repeat(snr / np.sqrt(2 * np.einsum("nkpkp->nk", gram).real), 2, axis=1)
    b = scales * overlaps.reshape(draws, -1)
    matrix = np.eye(2 * count) + scales[:, :, None] * scales[:, None] * gram.reshape(draws, 2 * count, -1)
    form = np.sum(b.conj() * np.linalg.solve(matrix, b[..., None])[..., 0], axis=1).real
    log_l = form / 2 - np.linalg.slogdet(matrix)[1] + log_weights
    log_z = special.logsumexp(log_l, b=1 / draws)
    return log_z, np.std(np.exp(log_l - log_z)) / np.sqrt(draws)


@pytest.mark.parametrize(
    ("detectors", "most", "bursts", "kind"),
    [
        (["H1"], 1, [(0.01, 140, 5, [8])], Kind.POLARISED),
        (["H1"], 2, [(0.02, 170, 4, [4.5]), (-0.02, 120, 4, [4.5])], Kind.POLARISED),
        pytest.param(["H1", "L1"], 2, [(0.01, 140, 4, [4.5, -3.5])], Kind.UNPOLARISED, marks=pytest.mark.slow),
    ],
)
def test_the_evidence_is_that_of_direct_integration(cache, detectors, most, bursts, kind):
    model, job = make(cache, wavelets=most, band=(60, 300))
    prepared = with_bursts(model, job, detectors, bursts)
    posterior = model.sample(prepared, np.random.default_rng(0), 6000, kind=kind)
    each = [integrate_directly(posterior.segments, model.prior, [0] * (n + 1), polarised=False) for n in range(most)]
    log_z, errors = np.transpose(each)
    chances = COUNT_RATIO ** np.arange(most) / np.sum(COUNT_RATIO ** np.arange(most))
    expected = special.logsumexp(log_z, b=chances)
    shares = chances * np.exp(log_z - expected)
    assert expected > 3 and np.linalg.norm(shares * errors) < 0.1
    assert posterior.log_bayes == pytest.approx(expected, abs=0.2)
    assert np.mean(posterior.samples["count"] == most) == pytest.approx(shares[-1], abs=0.05)


@pytest.mark.slow
def test_the_evidences_of_a_signal_with_and_without_a_glitch_are_those_of_direct_integration(cache):
    model, job = make(cache, wavelets=2, band=(60, 300))
    prepared = with_bursts(model, job, ["H1", "L1"], [(0.01, 140, 4, [5, -3.5]), (-0.01, 170, 6, [0, 5])])
    posterior = model.sample(prepared, np.random.default_rng(0), 6000, kind=Kind.JOINT)
    entries = WaveletFitter(model, 0)._entries("polarised", posterior, prepared, [])

    (one, _), (two, _), (both, error) = (
        integrate_directly(posterior.segments, model.prior, owners) for owners in ([0], [0, 0], [0, 2])
    )
    alone = special.logsumexp([one, two], b=np.array([1, COUNT_RATIO]) / (1 + COUNT_RATIO))
    assert error < 0.1 and both > alone + 1
    assert entries["polarised", ()].log_bayes == pytest.approx(alone, abs=0.25)
    assert entries["polarised", ("L1",)].log_bayes == pytest.approx(both, abs=0.25)


def test_the_hrss_is_that_of_the_polarisations_that_were_injected(cache):
    """It is loud in three detectors, so that the direction, and with it the antenna patterns, are known."""
    model, job = make(cache, wavelets=1)
    h = np.exp(-0.5 * (5 * (injections.F / 140 - 1)) ** 2)
    seen = injections.project((h, 0.5j * h), ["H1", "L1", "V1"], 4.0, -0.6, 0.3)
    noise = injections.noise_segments(list(seen), job.layout, np.random.default_rng(0))
    spectra = injections.scaled_in(noise, seen, 80)
    prepared = {segment.detector: model.prepare(segment) for segment in injections.added(noise, spectra)}
    scale = np.abs(spectra["H1"]).max() / np.abs(seen["H1"]).max()
    in_time = [injections.RATE * np.fft.irfft(scale * part) for part in (h, 0.5j * h)]
    expected = np.sqrt(np.sum(np.square(in_time)) / injections.RATE)
    found = description.hrss(model.sample(prepared, np.random.default_rng(0)))
    assert found.low < expected < found.high < 1.5 * found.low


@pytest.mark.slow
def test_a_glitchs_own_samples_give_the_ratio_of_the_two_evidences(cache):
    model, job = make(cache)
    prepared = with_bursts(model, job, ["H1", "L1"], [(0.01, 140, 5, (0, 20))])
    rng = np.random.default_rng(0)
    glitch = model.sample({"L1": prepared["L1"]}, rng, 2000)
    signal = model.sample(prepared, rng, 1000, {"L1": 20})
    direct = model.sample_about(prepared, glitch, rng, Kind.POLARISED)
    assert direct.log_bayes < glitch.log_bayes - 3
    assert direct.log_bayes == pytest.approx(signal.log_bayes, abs=0.7)


@pytest.mark.slow
def test_signals_from_the_prior_are_calibrated(cache):
    model, job = make(cache)
    cases = [campaigns.from_prior(model, job, seed) for seed in range(10)]
    for name in cases[0]["levels"]:
        assert stats.kstest([case["levels"][name] for case in cases], "uniform").pvalue > 1e-3, name


def test_weights_too_large_for_the_memory_are_refused_with_a_cure(cache, monkeypatch):
    model, job = make(cache)
    monkeypatch.setattr("roq_burst.MAX_BYTES", 1000)
    with pytest.raises(InputError, match=r"narrow window=.*wavelets=0"):
        with_bursts(model, job, ["H1"], [])


def test_a_seed_decides_the_samples_on_any_number_of_threads(cache):
    model, job = make(cache)
    prepared = with_bursts(model, job, ["H1", "L1"], [(0.01, 140, 5, (9, -9))])
    one = model.sample(prepared, np.random.default_rng(0))
    model.threads = 2
    two = model.sample(prepared, np.random.default_rng(0))
    assert one.log_bayes == two.log_bayes
    np.testing.assert_array_equal(one.samples["ra"], two.samples["ra"])


@pytest.mark.parametrize(
    ("files", "gps", "is_widened"), [("loud_glitch/H1*", 1261020922.793, True), ("GW170817/L-*", 1187008881.39, False)]
)
def test_the_window_is_widened_for_a_long_glitch_and_not_for_a_loud_ones_ringing(files, gps, is_widened, shared_data):
    (source,) = open_strain(list((shared_data / "strain").glob(files)), allow_flagged=True)
    model, warnings = Wavelets().adapted([condition(source, gps, Layout(4, 20.0, 450.0))])
    assert (model.wavelet_window > Wavelets().wavelet_window, len(warnings)) == (is_widened, is_widened)


def about_gw170817s_glitch(detector, shared_data, cache):
    model, job = campaigns.make_model(Settings.from_options(BURST, {}), cache)
    (source,) = open_strain(list((shared_data / "strain" / "GW170817").glob(f"*{detector}*5")), allow_flagged=True)
    return model, {detector: model.prepare(condition(source, 1187008881.39, job.layout))}


@pytest.mark.slow
def test_wavelets_that_cancel_under_virgos_seismic_wall_are_accurate(shared_data, cache):
    model, prepared = about_gw170817s_glitch("V1", shared_data, cache)
    held = np.array([(0.51, 20.54, 26.88, 35, 0), (0.47, 20.19, 19.36, 52, 0)], WAVELET)
    sampler = Sampler(model.problem(prepared, {}), 1, np.random.default_rng(0), fixed=[held])
    samples = Samples(*(array[0] for array in sampler.run(1, 1).samples))
    assert all_bins.largest_error([silenced(prepared["V1"].segment)], samples, np.arange(1)) < 0.01


@pytest.mark.slow
def test_a_real_glitch_of_snr_800_converges(shared_data, cache, monkeypatch):
    monkeypatch.setattr("roq_followup.models.wavelets.posterior.QUICK_WORK", 60.0)  # Another processor is another seed.
    model, prepared = about_gw170817s_glitch("L1", shared_data, cache)
    model.threads = 2
    found = model.sample(prepared, np.random.default_rng(0))
    assert found.missed == [] and found.network_snr == pytest.approx(802, abs=3)
