"""The wavelets' files: the sky map, the reconstruction, the samples, and strain with a fit subtracted."""

import io
from functools import partial
from typing import TYPE_CHECKING

import h5py
import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment
from ...fitting.interface import FileMakers
from ...outputs.hdf5 import marked_file
from ...outputs.sky_file import SKY_MAP, sky_map_fits
from .choices import RECONSTRUCTION, WAVELET_SAMPLES
from .kernels.constants import SIGNAL_OWNER

if TYPE_CHECKING:
    from ...result import Result
    from .findings import Findings
    from .posterior import WaveletPosterior

PERCENTILES = (5, 50, 95)


def makers(findings: "Findings", result: "Result") -> FileMakers:
    makers: FileMakers = {
        SKY_MAP: partial(sky_map_fits, findings.sky_map, result),
        RECONSTRUCTION: partial(reconstruction_h5, findings, result.gps),
        WAVELET_SAMPLES: partial(samples_h5, findings, result.gps),
    }
    makers |= {name: partial(strain.as_file, name, result.gps) for name, strain in findings.cleaned.items()}
    return makers


def reconstruction_h5(findings: "Findings", gps: float) -> bytes:
    buffer = io.BytesIO()
    with marked_file(buffer, gps) as file:
        for segment in findings.segments:
            detector = segment.detector
            fit = findings.comparison.signal
            draws = fit.draws[detector]
            group = file.create_group(detector)
            group.attrs["model"] = "signal"
            times, data = segment.whiten(segment.data)
            group["time"] = times
            group["strain"] = _in_time(segment, fit.means[detector], times.size)
            own = findings.comparison.alone[detector]
            group["glitch_strain"] = _in_time(segment, own.means[detector], times.size)
            group["joint_glitch_strain"] = _in_time(segment, fit.glitch_draws[detector].mean(axis=0), times.size)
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


def samples_h5(findings: "Findings", gps: float) -> bytes:
    buffer = io.BytesIO()
    with marked_file(buffer, gps) as file:
        _write_samples(file.create_group("signal"), findings.comparison.signal.posterior)
        for detector, fit in findings.comparison.alone.items():
            _write_samples(file.create_group(f"glitch/{detector}"), fit.posterior)
    return buffer.getvalue()


def _write_samples(group: h5py.Group, posterior: "WaveletPosterior") -> None:
    """A row for each sample. Under `wavelets` is one for each wavelet of its signal, and likewise for glitches."""
    group.attrs.update(detectors=posterior.detectors, chains=posterior.chains)
    # The kernels' response is F₊ + iε F×. The files have LAL's sign, in which it is F₊ - iε F×.
    group.update(posterior.samples | {"ellipticity": -posterior.samples["ellipticity"]})
    _, wavelets, amplitudes = posterior.wavelets
    is_signal = wavelets["owner"] == SIGNAL_OWNER
    for table, is_in_it in (("wavelets", is_signal), ("glitch_wavelets", ~is_signal)):
        sample, place = np.nonzero((wavelets["snr"] > 0) & is_in_it)
        if sample.size:
            group[f"{table}/sample"] = sample
            for name in ("time", "f0", "q"):
                group[f"{table}/{name}"] = wavelets[name][sample, place]
            for d, detector in enumerate(posterior.detectors):
                group[f"{table}/amplitude_{detector}"] = amplitudes[sample, place, d]
