"""The wavelets' HDF5 files: the reconstruction, the samples, and strain with a fit subtracted."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import h5py
import numpy as np
from numpy.typing import NDArray

from ..data.conditioning import Segment
from ..inference.subtraction import Subtracted
from ..inference.wavelet_findings import Findings
from ..models.wavelets.model import WaveletPosterior
from .output import CREATOR, FORMAT_VERSION

PERCENTILES = (5, 50, 95)


@contextmanager
def _marked_file(buffer: io.BytesIO, gps: float) -> Iterator[h5py.File]:
    with h5py.File(buffer, "w") as file:
        file.attrs.update(creator=CREATOR, format_version=FORMAT_VERSION, trigger=gps)
        yield file


def reconstruction_h5(findings: Findings, gps: float) -> bytes:
    buffer = io.BytesIO()
    with _marked_file(buffer, gps) as file:
        for segment in findings.segments:
            detector = segment.detector
            fit = findings.signal_or_glitch(detector)
            draws = fit.draws[detector]
            group = file.create_group(detector)
            group.attrs["model"] = "glitch" if detector == findings.comparison.left_out else "signal"
            times, data = segment.whiten(segment.data)
            group["time"] = times
            group["strain"] = _in_time(segment, fit.means[detector], times.size)
            own = findings.comparison.alone[detector]
            group["glitch_strain"] = _in_time(segment, own.means[detector], times.size)
            group["whitened_data"] = data.real
            whitened = np.sort([segment.whiten(draw)[1].real.astype(np.float32) for draw in draws], axis=0)
            for percentile in PERCENTILES:
                group[f"whitened_{percentile:02d}"] = whitened[round(percentile / 100 * (len(draws) - 1))]
            group["frequency"] = segment.layout.frequencies
            group["psd"] = segment.psd
    return buffer.getvalue()


def _in_time(segment: Segment, spectrum: NDArray, size: int) -> NDArray:
    """The strain at `size` times over the segment, from the bins that were used."""
    padded = np.zeros(size // 2 + 1, complex)
    padded[segment.layout.bins] = spectrum * np.isfinite(segment.psd)
    return np.fft.fftshift(np.fft.irfft(padded, size)) * size / segment.layout.duration


def samples_h5(findings: Findings, gps: float) -> bytes:
    buffer = io.BytesIO()
    with _marked_file(buffer, gps) as file:
        _write_samples(file.create_group("signal"), findings.comparison.signal.fit.posterior)
        for detector, fit in findings.comparison.alone.items():
            _write_samples(file.create_group(f"glitch/{detector}"), fit.posterior)
    return buffer.getvalue()


def _write_samples(group: h5py.Group, posterior: WaveletPosterior) -> None:
    """A row for each sample, and under `wavelets` a row for each wavelet of each."""
    group.attrs.update(detectors=posterior.detectors, chains=posterior.chains)
    group.update(posterior.samples)
    _, wavelets, amplitudes = posterior.wavelets
    sample, place = np.nonzero(wavelets["snr"])
    group["wavelets/sample"] = sample
    for name in ("time", "f0", "q"):
        group[f"wavelets/{name}"] = wavelets[name][sample, place]
    for d, detector in enumerate(posterior.detectors):
        group[f"wavelets/amplitude_{detector}"] = amplitudes[sample, place, d]


def subtracted_hdf5(detector: str, strain: Subtracted, gps: float) -> bytes:
    """As gwpy writes a series."""
    buffer = io.BytesIO()
    name = f"{detector}:STRAIN_SUBTRACTED"
    with _marked_file(buffer, gps) as file:
        dataset = file.create_dataset(name, data=strain.samples)
        dataset.attrs.update(name=name, channel=name, unit="", x0=strain.start, dx=1 / strain.rate, xunit="s")
    return buffer.getvalue()
