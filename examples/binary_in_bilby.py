"""bilby's own likelihood, from a binary's output folder and the strain: python binary_in_bilby.py FOLDER H1=FILE ...

With it, `bilby.core.result.reweight` takes the samples to another prior or another waveform.
"""

import sys
from pathlib import Path

import bilby
import numpy as np
from gwpy.timeseries import TimeSeries
from scipy.signal import windows


def interferometer(folder: Path, stored: bilby.gw.result.CBCResult, name: str, strain: TimeSeries) -> object:
    record = stored.meta_data["likelihood"]
    own, rate = record["interferometers"][name], strain.sample_rate.value
    start, begin, end = (
        round((time - strain.t0.value) * rate) for time in (stored.start_time, own["begin"], own["end"])
    )
    size = round(stored.duration * rate)
    used = strain.value[begin : min(end, start + size)]
    tapered = np.zeros(size)
    tapered[begin - start :][: used.size] = used * windows.tukey(
        used.size, 2 * record["roll_off"] * rate / used.size, False
    )

    ifo = bilby.gw.detector.get_empty_interferometer(name)
    band = own["minimum_frequency"], own["maximum_frequency"]
    ifo.minimum_frequency, ifo.maximum_frequency = band
    ifo.set_strain_data_from_frequency_domain_strain(
        np.fft.rfft(tapered) / rate, rate, stored.duration, strain.t0.value + start / rate
    )
    ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(psd_file=str(folder / f"psd_{name}.txt"))
    if f"recalib_{name}_phase_0" in stored.posterior:
        ifo.calibration_model = bilby.gw.calibration.CubicSpline(f"recalib_{name}_", *band, n_points=10)
    return ifo


def likelihood(folder: Path, strain: dict[str, TimeSeries]) -> tuple[bilby.gw.result.CBCResult, bilby.Likelihood]:
    stored = bilby.gw.result.CBCResult.from_json(str(folder / "bilby_result.json"))
    network = [interferometer(folder, stored, name, strain[name]) for name in stored.interferometers]
    generator = stored.waveform_generator_class(
        stored.duration,
        stored.sampling_frequency,
        frequency_domain_source_model=stored.frequency_domain_source_model,
        parameter_conversion=stored.parameter_conversion,
        waveform_arguments=stored.waveform_arguments,
    )
    return stored, bilby.gw.GravitationalWaveTransient(network, generator)


def differences(stored: bilby.gw.result.CBCResult, like: bilby.Likelihood, count: int = 30) -> list[float]:
    """bilby's log L against noise, less the one that is stored, at so many samples."""
    rows = [row.to_dict() for _, row in stored.posterior.sample(count, random_state=0).iterrows()]
    return [like.log_likelihood_ratio(parameters=row) - row["log_likelihood"] for row in rows]


if __name__ == "__main__":
    bilby.core.utils.logger.setLevel("WARNING")
    files = dict(word.split("=", 1) for word in sys.argv[2:])
    series = {name: TimeSeries.read(path, format="hdf5.gwosc") for name, path in files.items()}
    print(f"largest difference in log L: {np.abs(differences(*likelihood(Path(sys.argv[1]), series))).max():.3f}")
