"""The sine-Gaussian's parameters and their prior."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ...outputs.bilby_result import Prior, between
from .choices import Choices

PARAMETERS = ("f0", "q", "hrss", "phase", "ellipticity", "psi", "ra", "dec", "time_offset")
RENAMED = {"q": "Q"}  # PESummary takes q for a mass ratio. So bilby's file has only Q, and samples.csv has both.
_ELLIPTICITY_POINTS = 201


def in_words(model: Choices) -> dict[str, str]:
    return {
        "f0": "log-uniform, {:g} to {:g} Hz".format(*model.f0),
        "Q": "log-uniform, {:g} to {:g}".format(*model.q),
        "hrss": "log-uniform with soft ends: s χ₄ / 2, for s log-uniform from {:g} to {:g}".format(*model.hrss),
        "Polarisation": "every state alike: psi, phase and 2ε / (1 + ε²) uniform, for ellipticity ε",
        "Sky": "isotropic",
        "Geocentric time": f"uniform, within {model.window:g} s of the trigger",
    }


def for_bilby(model: Choices) -> dict[str, Prior]:
    """hrss gets hard ends: bilby tabulates a density on an even grid, which cannot span decades."""
    ellipticity = np.linspace(-1, 1, _ELLIPTICITY_POINTS)
    density = (1 - ellipticity**2) / (1 + ellipticity**2) ** 2  # Half the derivative of 2ε / (1 + ε²).
    return {
        "f0": between("LogUniform", *model.f0),
        "q": between("LogUniform", *model.q),
        "hrss": between("LogUniform", *model.hrss),
        "phase": between("Uniform", 0.0, 2 * np.pi, "periodic"),
        "ellipticity": Prior("Interped", {"xx": ellipticity.tolist(), "yy": density.tolist()}),
        "psi": between("Uniform", 0.0, np.pi, "periodic"),
        "ra": between("Uniform", 0.0, 2 * np.pi, "periodic"),
        "dec": between("Cosine", -np.pi / 2, np.pi / 2),
        "time_offset": between("Uniform", -model.window, model.window),
    }


def places(model: Choices, samples: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """For each option that sets a range, where in it each sample lies, from 0 to 1."""
    ranges = {"f0": model.f0, "q": model.q, "hrss": model.hrss}
    found = {name: np.log(samples[name] / low) / np.log(high / low) for name, (low, high) in ranges.items()}
    return found | {"window": (samples["time_offset"] / model.window + 1) / 2}
