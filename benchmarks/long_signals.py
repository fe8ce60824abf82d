"""Hours of a binary: the command's time and memory, and the gain of one call."""

import tempfile
import warnings
from pathlib import Path

import bilby
import h5py
import numpy as np

import roq_network as rn
from benchmarks import long_injection as injection
from benchmarks.binary import command, intervals
from benchmarks.timing import agree, duration, faster, in_new_process, ratio_table, side_by_side, table

SNR, RATE, TOP = 1000, 4096, 2048.0
LOWEST = (12.7, 5.0)  # Hz, from which the binary lasts 9 and 110 minutes.
CHIRP_MASS = (1.185, 1.209)
SHOWN = ("chirp_mass", "mass_ratio", "luminosity_distance", "ra", "dec")
DIGITS = 8


def write_strain(folder: Path, lowest: float) -> tuple[list[str], dict[str, float]]:
    truth = injection.at_snr(injection.NETWORK, injection.NEUTRON_STARS, (lowest, TOP), SNR)
    series, start = injection.strain(injection.NETWORK, truth, lowest, RATE, seed=0)
    for name, samples in series.items():
        with h5py.File(folder / f"{name}.h5", "w") as file:
            file["strain"] = samples
            file.attrs.update(epoch=start, sample_rate=RATE)
    return [str(folder / f"{name}.h5") for name in series], truth


def runs() -> str:
    rows, posteriors = [], []
    for lowest in LOWEST:
        with tempfile.TemporaryDirectory() as folder:
            paths, truth = in_new_process(write_strain, Path(folder), lowest)
            flags = ["--band", str(lowest), str(TOP), "--chirp-mass", *map(str, CHIRP_MASS)]
            result, seconds, memory = command(paths, injection.GPS, *flags)
        numbers = result.fits["binary"]
        minutes = injection.times_to_merger(truth, np.array([lowest]))[0] / 60
        work = f"{minutes:.0f} minutes from {lowest:g} Hz"
        measured = duration(seconds), f"{memory / 1e9:.1f} GB", f"{result.network_snr:.0f}", numbers.nodes
        rows.append([work, *measured, f"{result.effective_samples:,.0f}", f"{result.likelihood_error:.2g}"])
        posteriors.append([work, *intervals(result, SHOWN[:1], DIGITS), *intervals(result, SHOWN[1:], 5)])
        posteriors.append(["injected", f"{truth[SHOWN[0]]:.{DIGITS}g}", *(f"{truth[name]:.5g}" for name in SHOWN[1:])])
    heads = ["inspiral", "time", "memory", "SNR", "nodes", "effective samples", "error in log L"]
    return f"{table(heads, rows)}\n\n{table(['median and 90 %', *(f'`{name}`' for name in SHOWN)], posteriors)}"


def bilbys_multiband(series: dict, start: float, lowest: float) -> bilby.gw.likelihood.MBGravitationalWaveTransient:
    """For the Einstein Telescope's first corner. Its Earth is still, and its arms are short."""
    site = injection.lal_detector("E1").frDetector
    place = np.degrees([site.vertexLatitudeRadians, site.vertexLongitudeRadians])
    azimuths = 90 - np.degrees([site.xArmAzimuthRadians, site.yArmAzimuthRadians])
    f = np.fft.rfftfreq(series["E1"].size, 1 / RATE)
    psd = bilby.gw.detector.PowerSpectralDensity(f, injection.design_psd("E1", f))
    ifo = bilby.gw.detector.Interferometer("E1", psd, lowest, TOP, 10, *place, site.vertexElevation, *azimuths)
    seconds = series["E1"].size / RATE
    ifo.set_strain_data_from_frequency_domain_strain(np.fft.rfft(series["E1"]) / RATE, RATE, seconds, start)
    generator = bilby.gw.WaveformGenerator(
        seconds,
        RATE,
        frequency_domain_source_model=bilby.gw.source.binary_neutron_star_frequency_sequence,
        parameter_conversion=bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters,
        waveform_arguments={"waveform_approximant": "IMRPhenomXAS_NRTidalv2", "reference_frequency": 20.0},
    )
    return bilby.gw.likelihood.MBGravitationalWaveTransient(
        [ifo], generator, reference_chirp_mass=CHIRP_MASS[0], time_offset=injection.AFTER + 0.2, delta_f_end=53.0
    )


def one_call(lowest: float) -> list[dict]:
    """In one detector, since bilby's set-up holds several arrays of all bins for each."""
    bilby.core.utils.logger.setLevel("ERROR")
    warnings.simplefilter("ignore")
    truth = injection.at_snr(("E1",), injection.NEUTRON_STARS, (lowest, TOP), SNR / 2)
    series, start = injection.strain(("E1",), truth, lowest, RATE, seed=0)
    f = np.fft.rfftfreq(series["E1"].size, 1 / RATE)
    band = (lowest <= f) & (f < TOP)
    data, psd = {"E1": np.fft.rfft(series["E1"])[band] / RATE}, {"E1": injection.design_psd("E1", f[band])}
    prior: dict[str, tuple] = {"chirp_mass": CHIRP_MASS, "mass_ratio": (0.5, 1.0), "phase": (0, 2 * np.pi)}
    prior |= dict.fromkeys(("chi_1", "chi_2"), (-0.05, 0.05)) | dict.fromkeys(("lambda_1", "lambda_2"), (0, 2000))
    prior["luminosity_distance"] = (1, 1000, np.square)
    model = rn.lal_waveform("IMRPhenomXAS_NRTidalv2", dominant_mode=True)
    merger = injection.GPS - start
    tc_range = (merger - 0.1, merger + 0.1)
    like = rn.EventLikelihood(model, f[band], prior, data, psd, start, tc_range, polarisation="inclination")
    like = rn.ImportanceSampler(like, prior).run(30).likelihood
    point = truth | {"tc": merger + truth["time_offset"], "amplitude": 1 / truth["luminosity_distance"]}
    theta = np.array([point[name] for name in like.names])
    agree("the quadrature", like.compare(theta), 0.0, 0.1)

    theirs = bilbys_multiband(series, start, lowest)
    parameters = {name: value for name, value in truth.items() if name != "time_offset"}
    parameters["geocent_time"] = injection.GPS + truth["time_offset"]

    def hundred() -> None:
        for _ in range(100):
            like(theta)

    def multiband() -> float:
        parameters["phase"] += 1e-12  # bilby remembers its last waveform.
        return theirs.log_likelihood_ratio(parameters)

    ours, all_bins, banded = side_by_side(hundred, lambda: like.compare(theta), multiband, rounds=2)
    work = f"one call from {lowest:g} Hz, at {like.rule.nodes.size} nodes"
    peer = f"bilby's multiband, at {theirs.banded_frequency_points.size:,} frequencies"
    return [
        faster(work, f"ours on all {band.sum():,} bins", ours / 100, all_bins),
        faster(work, f"{peer} (its log L is lower by {like(theta) - multiband():,.0f})", ours / 100, banded),
    ]


def section() -> str:
    calls = [row for lowest in LOWEST for row in in_new_process(one_call, lowest)]
    return (
        "Neutron stars of 1.4 and 1.35 M☉, which LAL projects on the Einstein Telescope and CE40, in Gaussian noise at "
        f"{RATE:,} Hz. Each run is the command in a new process, from the files to the report, with the kernels "
        f"cached. It is given `--band` up to {TOP:,.0f} Hz and a chirp mass to 1 %, and estimates the PSDs.\n\n"
        f"{runs()}\n\n"
        "One call is from Python, in one detector at an SNR of 500. bilby's likelihood holds the Earth still, so its "
        f"log L at the injection is not the data's.\n\n{ratio_table(calls)}"
    )
