"""The wavelets' likelihood and sampler, against sums over all bins, LAL's responses and direct integration."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from benchmarks import wavelets_campaigns as campaigns
from benchmarks import wavelets_injections as injections
from roq_followup import InputError
from roq_followup.fitting.convergence import Goal
from roq_followup.fitting.settings import Settings
from roq_followup.fitting.weights import silenced
from roq_followup.models import BURST
from roq_followup.models.wavelets import all_bins, births
from roq_followup.models.wavelets.kernels.constants import COUNT_RATIO, MAX_WAVELETS
from roq_followup.models.wavelets.kernels.state import WAVELET, Samples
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


def as_records(wavelets):
    return np.array(list(zip(*wavelets.values(), strict=True)), WAVELET)


def test_the_likelihood_is_that_of_gaussian_amplitudes_seen_through_lals_responses(cache):
    """Signal plus noise is one Gaussian in the space of the data, whose density needs no Gram matrix."""
    model, job = make(cache, band=(90, 221))
    prepared = with_bursts(model, job, ["H1", "L1", "V1"], [(0.01, 140, 5, (9, -7, 4))])
    problem = model.problem(prepared, {})
    wavelets = injections.wavelets_from_prior(model.prior, 3, np.random.default_rng(1))
    sampler = Sampler(problem, 1, np.random.default_rng(2), fixed=[as_records(wavelets)])
    samples = Samples(*(array[0] for array in sampler.run(1, 20).samples))
    sample = {name: column[0] for name, column in model._columns(problem, samples).items()}

    seen = [injections.patterns_and_delay(name, sample["ra"], sample["dec"], sample["psi"]) for name in prepared]
    plus, cross, delays = np.array(seen).T
    ellipticity = sample["ellipticity"]
    responses = np.array([plus + 1j * ellipticity * cross, sample["eta"] * (cross + 1j * ellipticity * plus)])
    f = job.layout.frequencies
    whitening = np.array([np.sqrt(4 / job.layout.duration / s.psd) for s in problem.segments])
    columns = []
    for time, f0, q, snr in zip(*wavelets.values(), strict=True):
        shape = np.exp(-0.5 * (q * (f / f0 - 1)) ** 2 - 2j * np.pi * f * (time + delays[:, None] - delays[0]))
        modes = (responses[..., None] * shape * whitening).reshape(2, -1)
        columns += list(modes * snr / np.sqrt(2) / np.linalg.norm(modes))
    covariance = np.eye(whitening.size) + np.transpose(columns) @ np.conj(columns)
    data = (whitening * [segment.data for segment in problem.segments]).ravel()
    exponent = np.vdot(data, data - np.linalg.solve(covariance, data)).real / 2
    expected = exponent - np.linalg.slogdet(covariance)[1]
    assert samples.shared["log_marginal"][0] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("detectors", [["L1"], ["H1", "H2"], ["H1", "L1", "V1", "K1", "G1", "I1", "E1", "E2"]])
def test_the_kernels_agree_with_all_bins_at_the_largest_count(cache, detectors, monkeypatch):
    monkeypatch.setattr(injections, "design_psd", lambda _, f: 1e-46 * (1 + (90 / f) ** 6) / (abs(f - 120) > 0.3))
    model, job = make(cache, wavelets=MAX_WAVELETS)
    with np.errstate(divide="ignore", invalid="ignore"):
        segments = injections.noise_segments(detectors, job.layout, np.random.default_rng(0))
    segments = [replace(s, data=np.nan_to_num(s.data, posinf=1e-20, neginf=1e-20)) for s in segments]
    problem = model.problem({s.detector: model.prepare(s) for s in segments}, {})
    wavelets = as_records(injections.wavelets_from_prior(model.prior, MAX_WAVELETS, np.random.default_rng(1)))
    wavelets[:4] = [(sign * model.prior.window, f0, q, 9) for sign, f0 in ((-1, 100), (1, 200)) for q in (2, 10)]
    sampler = Sampler(problem, 1, np.random.default_rng(2))
    sampler.chains[0].place(wavelets)
    samples = Samples(*(array[0] for array in sampler.run(2, 1).samples))
    assert samples.shared["count"][0] > MAX_WAVELETS - 8
    segments = [silenced(segment) for segment in segments]
    assert all_bins.largest_error(segments, samples, np.arange(2)) < 1e-3
    samples.shared["log_marginal"] += 0.5
    assert all_bins.largest_error(segments, samples, np.arange(2)) == pytest.approx(0.5, abs=1e-3)


def test_without_data_the_sampler_returns_its_prior(cache):
    """The births come from a map that is far from the prior, and the ellipse is carried along with the sky."""
    model, job = make(cache, wavelets=6)
    prepared = with_bursts(model, job, ["H1", "L1", "V1"], [(0.01, 140, 5, (30, -30, 9))])
    problem = model.problem(prepared, {})
    assert births.birth_map(problem.excess_power).densities.max() > 5
    sampler = Sampler(problem, 1, np.random.default_rng(0))
    sampler.betas = np.zeros(1)
    sampler.turns[0] = (12, 2)
    samples = Samples(*(array[0] for array in sampler.run(3000, 24).samples))

    chances = COUNT_RATIO ** np.arange(6)
    assert stats.chisquare(np.bincount(samples.shared["count"])[1:], 3000 * chances / chances.sum()).pvalue > 1e-3
    rng = np.random.default_rng(1)
    for name, expected in injections.wavelets_from_prior(model.prior, 30_000, rng).items():
        assert stats.ks_2samp(samples.wavelets[name][:, 0], expected).pvalue > 1e-3, name
    sources = [injections.source_from_prior(problem.segments, model.prior, rng) for _ in range(3000)]
    columns = model._columns(problem, samples)
    for name in sources[0].parameters:
        assert stats.ks_2samp(columns[name], [source.parameters[name] for source in sources]).pvalue > 1e-3, name
    # Each detector's share of the response ties the ellipse to the direction.
    powers = np.sum(np.abs(samples.shared["responses"][:, :3]) ** 2, axis=2)
    expected = np.array([np.sum(np.abs(source.responses) ** 2, axis=1) for source in sources])
    for d in (1, 2):
        assert stats.ks_2samp(powers[:, d] / powers[:, 0], expected[:, d] / expected[:, 0]).pvalue > 1e-3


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


def integrate_directly(segments, prior, count):
    """The mean likelihood of draws from the prior, on a fine grid in f0, Q and time. Returns ln Z and its error."""
    rng = np.random.default_rng(count)
    draws = 100_000 * len(segments) ** 2
    f = segments[0].layout.frequencies
    f0, q = (low * (high / low) ** ((np.arange(n) + 0.5) / n) for (low, high), n in ((prior.f0, 14), (prior.q, 6)))
    shapes = np.exp(-0.5 * (q[:, None, None] * (f / f0[:, None] - 1)) ** 2).reshape(-1, f.size)
    reach = 200  # Steps of the grid in time, to the window's edge.
    step = prior.window / (reach + 0.5)
    phases = np.exp(2j * np.pi * f[:, None] * step * np.arange(-2 * reach, 2 * reach + 1))

    sources = [injections.source_from_prior(segments, prior, rng) for _ in range(4000 if len(segments) > 1 else 1)]
    which = rng.integers(len(sources), size=draws)
    responses = np.array([source.responses for source in sources])[which]
    delays = np.round(np.array([source.delays for source in sources]) / step).astype(int)[which]
    # Half the draws go where the first detector's data are loud, and the weights make up for it.
    white = shapes / np.sqrt(segments[0].psd)
    tiles = (white * segments[0].data / np.sqrt(segments[0].psd)) @ phases[:, reach:-reach]
    loud = special.softmax(np.abs(tiles) ** 2 / np.sum(white**2, axis=1, keepdims=True) / 3)
    chances = (loud + 1 / loud.size) / 2
    shape, column = np.divmod(rng.choice(loud.size, (draws, count), p=chances.ravel()), loud.shape[1])
    log_weights = -np.log(chances[shape, column] * loud.size).sum(axis=1)
    time = column - reach
    snr = injections.wavelets_from_prior(prior, draws * count, rng)["snr"].reshape(draws, count)

    overlaps, gram = 0, 0
    for d, segment in enumerate(segments):
        weighted = shapes * 4 / segment.layout.duration / segment.psd
        seen = ((weighted * segment.data) @ phases)[shape, 2 * reach + time + delays[:, d, None]]
        table = ((weighted[:, None] * shapes).reshape(-1, f.size) @ phases.view(float)).view(complex)
        table = table.reshape(len(shapes), len(shapes), -1)
        products = table[shape[:, :, None], shape[:, None], 2 * reach + time[:, :, None] - time[:, None]]
        overlaps += np.einsum("nk,np->nkp", seen, responses[:, d].conj())
        gram += np.einsum("nkj,np,nq->nkpjq", products, responses[:, d].conj(), responses[:, d])
    scales = np.repeat(snr / np.sqrt(2 * np.einsum("nkpkp->nk", gram).real), 2, axis=1)
    b = scales * overlaps.reshape(draws, -1)
    matrix = np.eye(2 * count) + scales[:, :, None] * scales[:, None] * gram.reshape(draws, 2 * count, -1)
    form = np.sum(b.conj() * np.linalg.solve(matrix, b[..., None])[..., 0], axis=1).real
    log_l = form / 2 - np.linalg.slogdet(matrix)[1] + log_weights
    log_z = special.logsumexp(log_l, b=1 / draws)
    return log_z, np.std(np.exp(log_l - log_z)) / np.sqrt(draws)


@pytest.mark.parametrize(
    ("detectors", "most", "bursts"),
    [
        (["H1"], 1, [(0.01, 140, 5, [8])]),
        (["H1"], 2, [(0.02, 170, 4, [4.5]), (-0.02, 120, 4, [4.5])]),
        pytest.param(["H1", "L1"], 2, [(0.01, 140, 4, [4.5, -3.5])], marks=pytest.mark.slow),
    ],
)
def test_the_evidence_is_that_of_direct_integration(cache, detectors, most, bursts):
    model, job = make(cache, wavelets=most, band=(60, 300))
    prepared = with_bursts(model, job, detectors, bursts)
    posterior = model.sample(prepared, np.random.default_rng(0), Goal(6000))
    log_z, errors = np.array([integrate_directly(posterior.segments, model.prior, n + 1) for n in range(most)]).T
    chances = COUNT_RATIO ** np.arange(most) / np.sum(COUNT_RATIO ** np.arange(most))
    expected = special.logsumexp(log_z, b=chances)
    shares = chances * np.exp(log_z - expected)
    assert expected > 3 and np.linalg.norm(shares * errors) < 0.1
    assert posterior.log_bayes == pytest.approx(expected, abs=0.2)
    assert np.mean(posterior.samples["count"] == most) == pytest.approx(shares[-1], abs=0.05)


@pytest.mark.slow
def test_a_glitchs_own_samples_give_the_ratio_of_the_two_evidences(cache):
    model, job = make(cache)
    prepared = with_bursts(model, job, ["H1", "L1"], [(0.01, 140, 5, (0, 20))])
    rng = np.random.default_rng(0)
    glitch = model.sample({"L1": prepared["L1"]}, rng, Goal(2000))
    signal = model.sample(prepared, rng, Goal(1000), {"L1": 20})
    direct = model.log_bayes_of_loud_burst(prepared, glitch, rng)
    assert direct.log_z < -3
    assert direct.log_z == pytest.approx(signal.log_bayes - glitch.log_bayes, abs=0.7)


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
