"""The sine-Gaussian's figures."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ...data.layout import ENVELOPE_WIDTHS
from ...fitting.posterior import Extent, Reconstruction
from ...outputs import figures
from ...outputs.corner_plot import corner_plot
from ...outputs.sky_figure import sky_samples
from .numbers import Numbers

if TYPE_CHECKING:
    from ...result import Result


def draw(numbers: Numbers, reconstruction: Reconstruction | None, result: "Result", decides: bool) -> dict[str, Figure]:
    """What is left, and the sky, are shown for the fit that gives the verdict."""
    drawn = {}
    if reconstruction is not None:
        drawn["fits"] = figures.fits(reconstruction, _extent(numbers.best_fit))
        if decides:
            drawn["spectrograms"] = figures.spectrograms(reconstruction, _extent(numbers.best_fit))
    truth = _corner_columns(result.injection) if result.injection else None
    drawn["corner"] = corner_plot(_corner_columns(numbers.samples), truth)
    if decides:
        drawn["sky"] = sky_samples(numbers.samples, result.injection)
    return drawn


def _extent(sample: Mapping[str, float]) -> Extent:
    f0, q, time = sample["f0"], sample["q"], sample["time_offset"]
    half = ENVELOPE_WIDTHS * q / (2 * np.pi * f0)
    return Extent(begin=time - half, end=time + half, frequency=f0, top=f0 * (1 + ENVELOPE_WIDTHS / q), q=q)


def _corner_columns(samples: Mapping[str, Any]) -> dict[str, Any]:
    """By their labels, for the samples or for one point."""
    return {
        "f0 (Hz)": samples["f0"],
        "Q": samples["q"],
        "log₁₀ hrss": np.log10(samples["hrss"]),
        "time (ms)": 1e3 * samples["time_offset"],
        **{name: samples[name] for name in ("ellipticity", "phase", "psi", "ra", "dec")},
    }
