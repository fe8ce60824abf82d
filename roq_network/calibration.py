"""Errors of calibration, as bilby's cubic spline has them (Farr, Farr and Littenberg 2014, LIGO-T1400682).

A detector records the signal times (1 + δA)(2 + i δφ) / (2 - i δφ), where δA and δφ are cubic splines in ln f. Their
values at ten nodes are independent and normal, with the median and the width of a published envelope.

Virgo's envelopes give that factor. LIGO's and KAGRA's give its inverse, by which the data are to be corrected
(Baka et al. 2025). That is bilby_pipe's default. bilby itself takes every envelope for a correction to the data, unless
it is given correction_type="template".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.interpolate
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

NODES = 10
_KINDS = ("amplitude", "phase")
_MOST_ERROR = 0.7  # Of a median. More means other columns or units: percent, degrees, or δA for 1 + δA.
# Published envelopes are about as wide in radians as in amplitude, and so some 50 times as wide in degrees.
_MOST_WIDTH_RATIO = 5
_PLAUSIBLE_WIDTH = 0.1  # Radians: allowed on top of that, for an envelope with no error of amplitude.
_COLUMNS = "increasing frequencies, and the median, -1σ and +1σ of the amplitude's factor and the phase, in pairs"


class Calibration:
    """A set of `errors` is shaped (calibrated detectors, 2, NODES), for δA and δφ. `names` has bilby's for each."""

    def __init__(self, envelopes: Mapping[str, ArrayLike], f: NDArray, spectra: Mapping[str, Any]) -> None:
        _require(isinstance(envelopes, Mapping), "calibration must map detectors' names to their envelopes")
        for name in envelopes:
            _require(name in spectra, f"calibration has {name!r}, for which there is no data")
        self.count = len(spectra)
        self.detectors = list(envelopes)
        self.places = [list(spectra).index(name) for name in envelopes]
        self.names = [f"recalib_{name}_{kind}_{n}" for name in envelopes for kind in _KINDS for n in range(NODES)]
        bands = [f[(spectra[name].bin_weights > 0) & (f > 0)][[0, -1]] for name in envelopes]
        self.nodes = np.array([np.geomspace(low, high, NODES) for low, high in bands])
        priors = [_at_nodes(name, envelopes[name], nodes) for name, nodes in zip(envelopes, self.nodes, strict=True)]
        self.medians, self.widths = np.swapaxes(priors, 0, 1)

    def draw(self, rng: np.random.Generator, count: int) -> NDArray:
        return self.medians + self.widths * rng.standard_normal((count, *self.medians.shape))

    def errors_of(self, samples: Mapping[str, NDArray]) -> NDArray:
        return np.column_stack([samples[name] for name in self.names]).reshape(-1, *self.medians.shape)

    def factors(self, errors: NDArray, f: NDArray) -> NDArray:
        """For each set of errors and each of all the detectors, at each frequency."""
        factors = np.ones((len(errors), self.count, f.size), complex)
        for n, (place, nodes) in enumerate(zip(self.places, self.nodes, strict=True)):
            spline = scipy.interpolate.CubicSpline(np.log(nodes), errors[:, n], axis=-1)
            amplitude, phase = np.swapaxes(spline(np.log(np.maximum(f, nodes[0] / 2))), 0, 1)
            factors[:, place] = (1 + amplitude) * (2 + 1j * phase) / (2 - 1j * phase)
        return factors


def checked_envelope(envelope: ArrayLike, label: str) -> NDArray:
    """The envelope as a table, or ValueError if it cannot be one in any band. `label` names it in the message."""
    table = rb._numbers(envelope, label)
    is_table = table.ndim == 2 and table.shape[1] == 7 and len(table) > 1
    _require(is_table, f"{label} must have seven columns: {_COLUMNS}")
    f = table[:, 0]
    for row in np.flatnonzero(np.diff(f) <= 0):
        raise ValueError(f"{label} has {f[row + 1]:g} Hz after {f[row]:g} Hz; its columns must be {_COLUMNS}")
    median, lower, upper = table[:, 1:3], table[:, 3:5], table[:, 5:7]
    for row in np.flatnonzero(((median < lower) | (median > upper)).any(axis=1)):
        raise ValueError(
            f"{label} has a median outside its -1σ and +1σ at {f[row]:g} Hz; its columns must be {_COLUMNS}"
        )
    amplitude_width, phase_width = np.median(upper - lower, axis=0) / 2
    _require(
        phase_width <= _PLAUSIBLE_WIDTH + _MOST_WIDTH_RATIO * amplitude_width,
        f"{label} has errors of {phase_width:.2g} in phase and {amplitude_width:.1%} in amplitude, so its phases are "
        "in degrees; multiply them by π / 180",
    )
    return table


def _at_nodes(detector: str, envelope: ArrayLike, nodes: NDArray) -> tuple[NDArray, NDArray]:
    """The medians and the widths of δA and δφ."""
    table = checked_envelope(envelope, f"{detector}'s calibration envelope")
    low, high = table[[0, -1], 0]
    _require(
        low <= nodes[0] * (1 + 1e-9) and nodes[-1] <= high * (1 + 1e-9),
        f"{detector}'s calibration envelope covers {low:g} to {high:g} Hz, and the band is {nodes[0]:g} to "
        f"{nodes[-1]:g} Hz; narrow the band, or give a wider envelope",
    )
    table = table[table[:, 0] > 0]
    at_nodes = [np.interp(np.log(nodes), np.log(table[:, 0]), column) for column in table.T[1:]]
    median, lower, upper = np.reshape(at_nodes, (3, 2, NODES))
    is_sound = np.abs(median - [[1], [0]]).max() < _MOST_ERROR and lower[0].min() > 0
    _require(is_sound, f"{detector}'s calibration envelope is not near 1 and 0 radians; its columns must be {_COLUMNS}")
    if not detector.startswith("V"):
        median, lower, upper = [np.array([1 / amplitude, -phase]) for amplitude, phase in (median, upper, lower)]
    return median - [[1], [0]], (upper - lower) / 2
