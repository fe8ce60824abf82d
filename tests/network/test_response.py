"""The moving response, against a signal that is projected sample by sample in time with LAL's patterns and delays."""

import bilby
import lal
import numpy as np
import pytest
import scipy.interpolate
import scipy.special

import roq_burst as rb
import roq_network as rn
from roq_network.cells import TURNS, Cells
from roq_network.kernels.amplitudes import integrate_amplitudes
from roq_network.kernels.extrinsic import DRAW
from roq_network.priors import Prior
from roq_network.response import circular_amplitudes

START = 1_400_000_000.0
MODEL = rn.lal_waveform("IMRPhenomXAS", dominant_mode=True)
PRIOR = {"chirp_mass": (1.199, 1.201), "mass_ratio": 0.9, "phase": (0, 2 * np.pi)}
INTRINSIC = [1.2, 0.9, 1.0]
THETA_JN, RA, DEC, PSI = 1.1, 2.0, 0.5, 0.7


def likelihood(f, names, tc, data=None, psd=1e-49, prior=PRIOR, **options):
    data = data or dict.fromkeys(names, 0 * f)
    psds = dict.fromkeys(names, psd)
    return rn.EventLikelihood(
        MODEL, f, prior, data, psds, START, (tc - 0.05, tc + 0.05), polarisation="inclination", **options
    )


def bilbys_geometry(name):
    """The corner, the two arms' directions and their length."""
    if name == "CE40":
        ifo = bilby.gw.detector.InterferometerGeometry(40, 46, -125, 0, 260, 350)
    else:
        site = lal.cached_detector_by_prefix[name].frDetector
        place = np.degrees([site.vertexLatitudeRadians, site.vertexLongitudeRadians])
        azimuths = 90 - np.degrees([site.xArmAzimuthRadians, site.yArmAzimuthRadians])
        tilts = site.xArmAltitudeRadians, site.yArmAltitudeRadians
        ifo = bilby.gw.detector.InterferometerGeometry(10, *place, site.vertexElevation, *azimuths, *tilts)
    return ifo.vertex, (ifo.x, ifo.y), 1e3 * ifo.length


def in_time(name, plus, cross, times):
    """Light samples the wave along each arm, on its way out and back. It is at the far mirror at the sample's time."""
    corner, arms, length = bilbys_geometry(name)
    waves = [scipy.interpolate.make_interp_spline(times, h, 7) for h in (plus, cross)]
    knots = np.linspace(times[0], times[-1], 200)
    instants = [lal.LIGOTimeGPS(START) + t for t in knots]
    shares, weights = np.polynomial.legendre.leggauss(4)
    strain = 0.0
    for sign, arm in zip((1, -1), arms, strict=True):
        tensor = np.float32(sign * np.outer(arm, arm) / 2)
        patterns = [lal.ComputeDetAMResponse(tensor, RA, DEC, PSI, lal.GreenwichMeanSiderealTime(t)) for t in instants]
        patterns = scipy.interpolate.CubicSpline(knots, patterns)(times).T
        for along, weight in zip(length * (shares + 1) / 2, weights / 4, strict=True):
            delays = [lal.TimeDelayFromEarthCenter(corner + along * arm, RA, DEC, t) for t in instants]
            passes = times - scipy.interpolate.CubicSpline(knots, delays)(times)
            for way in (-1, 1):
                at = (passes + way * (length - along) / lal.C_SI).clip(times[0], times[-1])
                strain = strain + weight * (patterns[0] * waves[0](at) + patterns[1] * waves[1](at))
    return strain


def mismatch(a, b):
    return 1 - np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize(
    ("name", "band", "duration", "rate"),
    [("E2", (5.0, 6.0), 8192, 32), ("CE40", (5.0, 6.0), 8192, 32), ("CE40", (200.0, 2048.0), 2, 16384)],
)
def test_the_response_is_that_of_light_in_turning_arms(name, band, duration, rate):
    f = np.fft.rfftfreq(duration * rate, 1 / rate)
    tc = duration - 1.0
    rise, fall = (f / band[0] - 0.93) / 0.05, (1.1 - f / band[1]) / 0.08
    window = np.sin(np.pi / 2 * np.minimum(rise, fall).clip(0, 1)) ** 4
    h = window * MODEL(f * (window > 0), *INTRINSIC[:2], phase=INTRINSIC[2]) * np.exp(-2j * np.pi * f * tc)
    pair = (1 + np.cos(THETA_JN) ** 2) / 2 * h, -1j * np.cos(THETA_JN) * h
    times = np.arange(duration * rate) / rate
    used = (band[0] <= f) & (f <= band[1])
    expected = np.fft.rfft(in_time(name, *map(np.fft.irfft, pair), times))[used]

    theta = [*INTRINSIC, THETA_JN, RA, DEC, PSI, tc, 1.0]
    moving = likelihood(f[used], [name], tc, response="moving").signals(theta)[name]
    fixed = likelihood(f[used], [name], tc, response="fixed").signals(theta)[name]
    assert mismatch(moving, expected) < 1e-8
    assert np.linalg.norm(moving) == pytest.approx(np.linalg.norm(expected), rel=1e-4)
    assert mismatch(fixed, expected) > 1e-3


def test_the_response_moves_only_where_log_l_feels_it():
    f = np.arange(30.0, 512.0, 1 / 64)
    theta = np.array([*INTRINSIC, THETA_JN, RA, DEC, PSI, 62.0, 1.0])

    def chosen(names, snr):
        signals = likelihood(f, names, 62.0, response="moving").signals(theta)
        scale = snr / np.sqrt(sum(rb.inner_product(h, h, f, 1e-49) for h in signals.values()))
        data = {name: scale * h + rb.gaussian_noise(f, 1e-49, seed) for seed, (name, h) in enumerate(signals.items())}
        return likelihood(f, names, 62.0, data).response

    assert chosen(["H1", "L1"], 30) == "fixed"
    assert chosen(["H1", "L1"], 1000) == "moving"
    assert chosen(["CE40", "CE20"], 100) == "moving"


def test_what_cannot_move_is_refused():
    f = np.arange(30.0, 512.0, 0.25)
    with pytest.raises(ValueError, match="auto, moving or fixed"):
        likelihood(f, ["H1"], 2.0, response="turning")
    two = rn.lal_waveform("IMRPhenomXAS")
    heavy = PRIOR | {"chirp_mass": (20, 30)}
    with pytest.raises(ValueError, match="one polarisation"):
        rn.EventLikelihood(two, f, heavy, {"H1": 0 * f}, {"H1": 1e-46}, START, (1.9, 2.1), response="moving")
    with pytest.raises(ValueError, match="use importance_sample"):
        rn.sample(likelihood(f, ["H1"], 2.0, prior=heavy, response="moving"), heavy | {"amplitude": (0.001, 0.01)})


def test_cells_sum_a_rough_factor_times_a_smooth_one():
    f = np.arange(5 * 4096, 200 * 4096) / 4096
    rough = np.random.default_rng(0).standard_normal((2, 2 * f.size)).view(complex)
    cells = Cells(f, lambda low, high: TURNS / (200 / low))

    def smooth(x):  # Its group delay is 200 / f.
        return np.exp(-2j * np.pi * 200 * np.log(x))

    assert cells.f.size < f.size / 25
    np.testing.assert_allclose(
        cells.summed(lambda bins: rough[:, bins]) @ smooth(cells.f), rough @ smooth(f), atol=1e-4
    )


@pytest.mark.parametrize(("theta_jn", "alike"), [(1.2, 0.3), (0.1, 0.6), (2.5, 0.999)])
def test_the_integral_over_amplitudes_is_a_grid_s(theta_jn, alike):
    """The polarisations' overlap is `alike`, and the SNR is about 12."""
    gram = 150 * np.array([[1.0, alike * np.exp(0.5j)], [alike * np.exp(-0.5j), 1.0]])
    z = (gram @ circular_amplitudes(theta_jn, 0.4)).conj() + np.array([3.0, -4j]) * np.sqrt(1 - alike)
    iota, psi = np.meshgrid((np.arange(300) + 0.5) * np.pi / 300, np.arange(60) * np.pi / 120, indexing="ij")
    a = circular_amplitudes(iota, psi)
    overlaps, norms = np.abs(a @ z), np.einsum("...j,jk,...k->...", a.conj(), gram, a).real
    amplitude = np.linspace(0.2, 4, 200)[:, None, None]
    terms = np.log(scipy.special.i0e(amplitude * overlaps) * np.sin(iota) * np.pi / 2)
    terms += amplitude * overlaps - amplitude**2 * norms / 2
    expected = scipy.special.logsumexp(terms) - np.log(terms.size)
    mean_cos = np.sum(scipy.special.softmax(terms) * np.cos(iota))

    count = 2000
    draws = np.zeros((count, 1), DRAW)
    priors = Prior.of("theta_jn", (0, np.pi, np.sin)).histogram(), Prior.of("amplitude", (0.19, 4.01)).histogram()
    seeds = np.random.default_rng(0).random((count, 1))
    integrate_amplitudes(np.tile(z, (count, 1)), np.tile(gram, (count, 1, 1)), seeds, *priors, draws)
    log_l = draws["log_l"][:, 0]
    assert scipy.special.logsumexp(log_l) - np.log(count) == pytest.approx(expected, abs=0.03)
    assert scipy.special.softmax(log_l) @ np.cos(draws["polarisation"][:, 0]) == pytest.approx(mean_cos, abs=0.04)
