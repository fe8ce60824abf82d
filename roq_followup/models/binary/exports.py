"""The files from which other packages repeat a binary's likelihood: bilby's result, and the PSDs."""

import io
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...outputs.bilby_result import Prior, bilby_json, bilbys
from . import calibration, prior
from .choices import Choices
from .numbers import Numbers

if TYPE_CHECKING:
    from ...result import Result

PSD = "psd_{}.txt"
_PSD_VERSION = 1
# On an even grid, these interpolate between bands of frequency unless they are told not to.
_WITHOUT_MULTIBANDING = {
    "IMRPhenomXHM": {"PhenomXHMThresholdMband": 0},
    "IMRPhenomXPHM": {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0},
}


def psd_text(f: NDArray, psd: NDArray) -> str:
    """From the first frequency that was used to the last."""
    first, last = np.flatnonzero(np.isfinite(psd))[[0, -1]]
    header = f"A one-sided PSD from roq-followup, format version {_PSD_VERSION}. inf leaves a frequency out.\n"
    text = io.StringIO()
    rows = np.column_stack([f, psd])[first : last + 1]
    np.savetxt(text, rows, ["%.15g", "%.8e"], header=header + "frequency(Hz) psd(1/Hz)")
    return text.getvalue()


def bilby_result(model: Choices, result: "Result") -> str:
    numbers: Numbers = result.fits[model.name]
    columns = dict(numbers.samples)
    if model.tides and 0 in model.max_lambdas:  # From these bilby would find a black hole's Λ, with a rounding error.
        columns = {name: column for name, column in columns.items() if not name.endswith("lambda_tilde")}
    priors = prior.for_bilby(model, result.gps)
    for name, (mean, width) in calibration.normal_priors(numbers.calibration).items():
        priors[name] = Prior("Gaussian", {"mu": mean, "sigma": width})
    for detector, nodes in numbers.calibration.items():
        for n, node in enumerate(nodes):
            name = f"recalib_{detector}_frequency_{n}"
            priors[name] = Prior("DeltaFunction", {"peak": node.frequency})
            columns[name] = np.full(len(columns["ra"]), node.frequency)
    return bilby_json(result, numbers, columns, priors, model.priors(), _likelihood(model, numbers))


def _likelihood(model: Choices, numbers: Numbers) -> dict[str, Any]:
    """As bilby records its own."""
    waveform: dict[str, Any] = {"waveform_approximant": model.approximant}
    waveform["reference_frequency"] = model.reference_frequency
    waveform["minimum_frequency"] = min(each.lowest for each in numbers.detectors.values())
    waveform |= _WITHOUT_MULTIBANDING.get(model.approximant, {})
    kind = "neutron_star" if model.tides else "black_hole"
    record = {
        "waveform_arguments": waveform,
        "waveform_generator_class": bilbys("class", "bilby.gw.waveform_generator", "WaveformGenerator"),
        "waveform_generator_meta_data": {},
        "frequency_domain_source_model": bilbys("function", "bilby.gw.source", f"lal_binary_{kind}"),
        "time_domain_source_model": None,
        "parameter_conversion": bilbys("function", "bilby.gw.conversion", f"convert_to_lal_binary_{kind}_parameters"),
        **dict.fromkeys(("time_marginalization", "phase_marginalization", "distance_marginalization"), False),
    }
    if segment := numbers.segment:  # A result of release 0.1 has none.
        waveform["minimum_frequency"], waveform["maximum_frequency"] = segment.waveform_band
        record |= {
            name: getattr(segment, name) for name in ("start_time", "duration", "sampling_frequency", "roll_off")
        }
        record["interferometers"] = {name: {"name": name} | asdict(each) for name, each in segment.detectors.items()}
    return record
