"""The binary command on the next generation of detectors: their names and sites, long strain, and whole runs."""

import json

import h5py
import numpy as np
import pytest
from scipy import signal

import roq_followup
from benchmarks import long_injection as injection
from roq_followup import InputError, Result, Strain, binary
from roq_followup.data import conditioning, gates
from roq_followup.data.layout import Layout
from roq_followup.data.simulation import SimulatedStrain
from roq_followup.data.strain import open_strain

GPS, RATE = injection.GPS, 1024
BAND = (14.0, 450.0)
FLAGS = ["--gps", str(GPS), "--band", *map(str, BAND), "--chirp-mass", "1.185", "1.209", "--effective-samples", "300"]


def write(path, channel, samples, start=GPS - 16):
    with h5py.File(path, "w") as file:
        file.create_dataset(channel, data=samples).attrs.update(x0=start, dx=1 / RATE)
    return str(path)


def noise(name, seconds, seed=0):
    f = np.fft.rfftfreq(seconds * RATE, 1 / RATE)
    white = np.random.default_rng(seed).standard_normal(2 * f.size).view(complex)
    return RATE * np.fft.irfft(white * np.sqrt(injection.design_psd(name, f) * seconds / 4))


@pytest.mark.parametrize(
    ("file_name", "channel", "detector"),
    [("a.h5", "C1:STRAIN", "C1"), ("a.h5", "CE40:STRAIN", "CE40"), ("X-ET2_MOCK.h5", "strain", "ET2")],
)
def test_a_detector_with_a_site_is_known_by_its_channel_or_its_file(tmp_path, file_name, channel, detector):
    path = write(tmp_path / file_name, channel, noise("CE40", 8))
    assert [source.detector for source in open_strain([path], sited=["CE40", "C1", "ET1", "ET2"])] == [detector]
    with pytest.raises(InputError):
        open_strain([path])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--site C1:CE40"),
        (["--site", "CE.interferometer"], "needs a detector and a path"),
        (["--site", "C1:absent"], "absent is no file"),
        (["--site", "C1:CE40", "--site", "c1:CE20"], "twice for C1"),
        (["--site", "C1:CE40", "--site", "C2:CE20"], "gives C2, but the strain is from C1"),
        (["--site", "../x:CE40"], "cannot name a detector"),
    ],
)
def test_a_wrong_site_is_refused(tmp_path, capsys, flags, message):
    path = write(tmp_path / "a.h5", "C1:STRAIN", noise("CE40", 32))
    assert binary.main([path, "--gps", str(GPS), *flags, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err


def test_a_triangle_s_names_are_given_where_one_is_wrong(tmp_path, capsys):
    site = tmp_path / "triangle"
    site.write_text(
        "shape='Triangle'\nlength=10\nlatitude=4\nlongitude=9\nelevation=0\nxarm_azimuth=0\nyarm_azimuth=60"
    )
    words = [write(tmp_path / "a.h5", "ET1:STRAIN", noise("E1", 32)), "--gps", str(GPS), "--out", str(tmp_path / "out")]
    for flags, message in (
        ([], "is from ET1, which has no site here; a binary takes one by --site"),
        (["--site", f"ET1:{site}"], "ET11, ET12, ET13"),
        (["--site", f"ET:{site}", "--psd", "ET:curve.txt"], "no strain is from ET, only from ET1"),
    ):
        assert binary.main([*words, *flags]) == 2
        assert message in capsys.readouterr().err


def test_the_seismic_noise_does_not_leak_into_a_low_band():
    source = SimulatedStrain("E1", GPS - 60, RATE, noise("E1", 64))
    layout = Layout(4, 5.0, 40.0)
    spectra = [conditioning.condition(source, GPS - time, layout, fits_psd=True).data for time in range(8, 52, 4)]
    levels = np.mean(np.abs(spectra) ** 2, axis=0) / (2 * injection.design_psd("E1", layout.frequencies))
    assert np.mean(levels) == pytest.approx(np.mean(signal.windows.tukey(1000, 0.5) ** 2), rel=0.15)


def test_strain_that_is_filtered_in_pieces_is_as_if_whole(monkeypatch):
    samples, layout = noise("E1", 300), Layout(256, 7.0, 400.0)
    whole = conditioning._spectrum(samples, 150.0, RATE, layout)
    monkeypatch.setattr(conditioning, "FILTERED_AT_ONCE", 30_000)
    pieces = conditioning._spectrum(samples, 150.0, RATE, layout)
    assert np.abs((pieces - whole) / np.sqrt(64 * injection.design_psd("E1", layout.frequencies))).max() < 1e-3


def test_a_gate_in_long_strain_is_found_a_piece_at_a_time(monkeypatch):
    samples, layout = noise("CE40", 256), Layout(250, 20.0, 400.0)
    for time in (31.9, 200.0):  # The first lies across the end of a piece.
        samples[round(time * RATE) :][: RATE // 2] = 0
    psd = injection.design_psd("CE40", layout.frequencies)
    monkeypatch.setattr(gates, "_PIECE", 32 * RATE)
    found = np.array(gates.find_holes(samples, 128.0, RATE, layout, psd)) + 128
    np.testing.assert_allclose(found, [[31.9, 32.4], [200, 200.5]], atol=0.15)


def test_a_loud_chirp_does_not_raise_the_psd_along_it():
    truth = injection.at_snr(("E1",), injection.NEUTRON_STARS, BAND, 1000)
    series, start = injection.strain(("E1",), truth, BAND[0], RATE, seed=0)
    curve = conditioning.lasting_psd(SimulatedStrain("E1", start, RATE, series["E1"]), start, GPS, Layout(4, *BAND))
    for low, high in ((14, 20), (20, 40), (40, 400)):
        f = np.arange(low, high, 0.25)
        assert np.mean(injection.design_psd("E1", f) / curve.psd(f)) == pytest.approx(1, abs=0.07)


def holds(result, truth):
    names = ("chirp_mass", "theta_jn", "luminosity_distance", "ra", "dec", "time_offset")
    return all(0.002 < np.mean(result.samples[name] < truth[name]) < 0.998 for name in names)


@pytest.mark.slow
def test_from_files_and_a_site_to_a_report(tmp_path):
    truth = injection.at_snr(injection.NETWORK, injection.NEUTRON_STARS, BAND, 1000)
    series, start = injection.strain(injection.NETWORK, truth, BAND[0], RATE, seed=0)
    series["C1"] = series.pop("CE40")
    paths = [write(tmp_path / f"{name}.h5", f"{name}:STRAIN", samples, start) for name, samples in series.items()]
    site = tmp_path / "pacific.interferometer"
    site.write_text(
        "length = 40\nlatitude = 46\nlongitude = -125\nelevation = 0\nxarm_azimuth = 260\nyarm_azimuth = 350"
    )
    assert binary.main([*paths, *FLAGS, "--site", f"C1:{site}", "--out", str(tmp_path / "out")]) == 0

    result = Result.load(tmp_path / "out")
    assert (result.verdict, result.approximant, result.sky_is_trusted) == ("binary", "IMRPhenomXAS_NRTidalv2", True)
    assert ["higher modes" in text for text in result.warnings] == [True]
    assert result.network_snr == pytest.approx(1000, rel=0.02) and result.likelihood_error < 0.1
    assert holds(result, truth)
    assert result.settings.site["C1"]["length"] == 40 and result.duration > 400
    # For a Gaussian patch the 90 % area is 2π ln 10 √det of its covariance.
    covariance = np.cov(np.degrees([result.samples["ra"] * np.cos(truth["dec"]), result.samples["dec"]]))
    assert result.sky_area_90 == pytest.approx(2 * np.pi * np.log(10) * np.linalg.det(covariance) ** 0.5, rel=0.3)
    assert str(tmp_path) not in json.dumps(result.to_dict())
    assert len((tmp_path / "out" / "psd_C1.txt").read_text().splitlines()) < 20_000


@pytest.mark.slow
def test_a_glitch_on_a_tracked_binary_is_subtracted():
    truth = injection.at_snr(injection.NETWORK, injection.NEUTRON_STARS, BAND, 200)
    series, start = injection.strain(injection.NETWORK, truth, BAND[0], RATE, seed=1)
    lag = np.arange(series["CE40"].size) / RATE - (GPS - start - 1.5)
    series["CE40"] += 2e-22 * np.exp(-((lag / 0.01) ** 2)) * np.sin(2 * np.pi * 110 * lag)
    strain = {name: Strain(samples, start, RATE) for name, samples in series.items()}
    curves = {name: injection.curve_file(name) for name in series}
    options = {"band": BAND, "chirp_mass": (1.185, 1.209), "effective_samples": 300, "tides": True}
    result = roq_followup.measure_binary(strain, GPS, psd=curves, **options)
    assert (result.verdict, result.glitches) == ("binary", ["CE40"])
    assert holds(result, truth)
