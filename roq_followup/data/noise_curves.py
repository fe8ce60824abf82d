"""Noise curves: which detector each is for, and whether it is the PSD or the ASD that it was given as."""

import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, option
from .curve_formats import Curve, from_series, is_frequency_series, read_curves
from .files import SITES, PerDetector, detector_in, file_stamp
from .pass_band import PassBand, find_pass_band

# Where a curve's lowest point may lie. Ground-based detectors reach 1e-25 to 1e-21 /√Hz, so these leave
# a wide margin and still cannot be confused.
_FLOORS = {"asd": (1e-27, 1e-17), "psd": (1e-54, 1e-34)}
_BAND = (10.0, 1e4)  # Hz; a curve that lies wholly outside is in another unit, or is no noise curve
# The name of a noise budget's total has some of the first words, and besides them only the second.
_TOTAL_WORDS = {"total", "sum", "strain", "sensitivity", "asd", "psd"}
_NEUTRAL_WORDS = {"noise", "budget", "per", "sqrt", "hz", "rthz", "sqrthz"}


@dataclass(frozen=True, eq=False)
class NoiseCurve:
    """A one-sided noise spectrum, from `read_noise_curves`."""

    path: str
    _frequencies: NDArray = field(repr=False)
    _power: NDArray = field(repr=False)
    _in_memory: bool = False  # `path` is then a label that holds a digest.

    def stamp(self) -> object:
        """What changes when the curve does."""
        return self.path if self._in_memory else file_stamp(self.path)

    @property
    def pass_band(self) -> PassBand:
        """Narrower than the curve if that is the spectrum of filtered data."""
        return find_pass_band(self._frequencies, self._power)

    def psd(self, f: ArrayLike) -> NDArray[np.float64]:
        """The PSD in 1/Hz at frequencies `f`: a power law between the points, and inf outside the curve.

        Raises InputError if the curve lacks a value among them, other than at its ends.
        """
        f = np.asarray(f, dtype=float)
        self._check_known(f.min(initial=np.inf), f.max(initial=0.0))
        tiny = np.finfo(float).tiny  # stands in for 0 Hz, which has no logarithm
        at, knots = (np.log(np.maximum(x, tiny)) for x in (f, self._frequencies))
        power = np.exp(np.interp(at, knots, np.log(self._power), left=np.inf, right=np.inf))
        return np.where(np.isnan(power), np.inf, power)

    def _check_known(self, low: float, high: float) -> None:
        is_missing = np.isnan(self._power)
        known = self._frequencies[~is_missing]
        missing = self._frequencies[is_missing]
        in_band = missing[(missing >= max(low, known[0])) & (missing <= min(high, known[-1]))]
        if in_band.size:
            raise InputError(
                f"{self.path} has nan at {in_band[0]:g} Hz, within the band; correct the row or remove it, "
                "or write inf to leave that frequency out"
            )


def read_noise_curves(
    psds: Sequence[PerDetector], asds: Sequence[PerDetector], detectors: Iterable[str]
) -> dict[str, NoiseCurve]:
    """The curve of each of `detectors` that has one, from PSDs and ASDs as paths or frequency series.

    A curve aimed at a detector comes first, then one whose column or file is named after it, and last one
    that names no detector and so serves them all.
    """
    detectors = list(detectors)
    aimed: dict[str, NoiseCurve] = {}
    named: dict[str, NoiseCurve] = {}
    general: dict[str, NoiseCurve] = {}
    for kind, (target, given) in [("psd", item) for item in psds] + [("asd", item) for item in asds]:
        if target and target not in detectors:
            shown = os.fspath(given) if isinstance(given, str | os.PathLike) else type(given).__name__
            cause = f"no strain is from {target}, only from {', '.join(detectors)}"
            raise InputError(f"{option(kind, shown, target)}: {cause}; drop or correct it")
        path, found = _read(kind, given)
        columns = _by_detector(path, found, detectors)
        if target:
            rank, wanted = aimed, [target]
            if len(columns) == 1:
                columns = {target: columns.popitem()[1]}
        elif None in columns:
            rank, wanted, columns = general, detectors, dict.fromkeys(detectors, columns[None])
        else:
            rank, wanted = named, detectors
        served = [detector for detector in wanted if detector in columns]
        if not served:
            raise InputError(
                f"{path} has curves for {', '.join(map(str, columns))} and none for {', '.join(wanted)}; "
                f"aim a file that has one curve, as in {option(kind, 'FILE', wanted[0])}"
            )
        for detector in served:
            if detector in rank:
                raise InputError(
                    f"{detector} has two noise curves, {rank[detector].path} and {path}; "
                    f"give one for each detector, as in {option(kind, 'FILE', detector)}"
                )
            _, frequencies, values = columns[detector]
            power = _power(path, kind, frequencies, values)
            rank[detector] = NoiseCurve(path, frequencies, power, is_frequency_series(given))
    curves = general | named | aimed
    return {detector: curves[detector] for detector in detectors if detector in curves}


def _read(kind: str, given: object) -> tuple[str, list[Curve]]:
    """What to call the curves' origin, and the curves."""
    if is_frequency_series(given):
        curve = from_series(given)
        digest = hashlib.sha256(curve.frequencies.tobytes() + curve.values.tobytes()).hexdigest()[:16]
        return f"the {type(given).__name__} with SHA-256 {digest}", [curve]
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{option(kind)} needs a path or a frequency series, but got {type(given).__name__}")
    return os.fspath(given), read_curves(Path(given).expanduser())  # no shell expands a ~ in mid-word


def _by_detector(path: str, curves: Sequence[Curve], detectors: Sequence[str]) -> dict[str | None, Curve]:
    """The curves by their detector: None for a lone one that names none."""
    if not curves or any(not 2 <= curve.values.size == curve.frequencies.size for curve in curves):
        raise InputError(f"{path} is not a noise curve; give rows of a frequency in Hz and a PSD or an ASD")
    curves = [_checked(path, curve) for curve in curves]
    curves = _without_budget_parts(curves, detectors)
    owners = [_owner(curve, detectors) for curve in curves]
    if len(curves) == 1:
        owner = owners[0] or detector_in(Path(path).name)
        # A design curve such as ET_E1.txt is often tried at the sites of today's detectors.
        return {owner if owner in SITES or owner in detectors else None: curves[0]}
    if None in owners or len(set(owners)) < len(owners):
        raise InputError(
            f"{path} has {len(curves)} curves and does not name a different detector for each; "
            "put a line such as '# f H1 L1' above the numbers, name a noise budget's total 'total', or keep one curve"
        )
    return dict(zip(owners, curves, strict=True))


def _owner(curve: Curve, detectors: Sequence[str]) -> str | None:
    return curve.name if curve.name in detectors else detector_in(curve.name, sites=True)


def _without_budget_parts(curves: Sequence[Curve], detectors: Sequence[str]) -> Sequence[Curve]:
    """The totals of a noise budget, which also has a curve for each source of noise. Otherwise all the curves."""
    totals = [curve for curve in curves if _is_total(curve.name)]
    named = {_owner(curve, detectors) for curve in curves} - {None}
    with_total = {_owner(curve, detectors) for curve in totals}
    return totals if totals and named <= with_total else curves


def _is_total(name: str) -> bool:
    without_units = re.sub(r"\(.*?\)|\[.*?\]", " ", name)
    words = re.findall(r"[A-Za-z][A-Za-z\d]*", without_units)
    telling = {word.lower() for word in words if not detector_in(word, sites=True)} - _NEUTRAL_WORDS
    return bool(telling) and telling <= _TOTAL_WORDS


def _checked(path: str, curve: Curve) -> Curve:
    """The curve with its frequencies rising."""
    if np.iscomplexobj(curve.values) or np.iscomplexobj(curve.frequencies):
        raise InputError(f"{path} is not a noise curve: it is complex, as a Fourier transform is; give a PSD or an ASD")
    order = slice(None, None, -1 if curve.frequencies[0] > curve.frequencies[-1] else 1)
    frequencies = np.array(curve.frequencies[order], dtype=float)
    for row in np.flatnonzero(~(np.isfinite(frequencies) & (np.diff(frequencies, prepend=0) >= 0)))[:1]:
        raise InputError(
            f"{path} has the frequency {frequencies[row]:g}, which is missing, negative or out of order; "
            "give one curve, with its frequencies sorted in the first column"
        )
    if frequencies[-1] <= _BAND[0] or frequencies[0] >= _BAND[1]:
        raise InputError(
            f"{path} is not a noise curve: its first column runs from {frequencies[0]:g} to "
            f"{frequencies[-1]:g}; give frequencies in Hz there"
        )
    return Curve(curve.name, frequencies, np.array(curve.values[order], dtype=float))


def _power(path: str, kind: str, frequencies: NDArray, values: NDArray) -> NDArray:
    """The PSD, once the values' scale has shown them to be the `kind` that they were given as."""
    known = ~np.isnan(values)
    # Whether a missing value matters depends on the band, unless there is no curve without it.
    is_bad = values < 0 if known.sum() >= 2 else ~known
    for row in np.flatnonzero(is_bad)[:1]:
        raise InputError(
            f"{path} has {values[row]:g} at {frequencies[row]:g} Hz, which no noise curve can; "
            "correct the row or remove it"
        )
    # Programs write 0 where they have no estimate. Taken at its word, it would give a bin infinite weight.
    values = np.where(values == 0, np.inf, values)
    # A filter's stop band may lie at any depth. An ASD's can pass for a PSD, so that reading is tried first.
    floor = values[known & find_pass_band(frequencies, values**2).holds(frequencies)].min(initial=np.inf)
    if not _FLOORS["asd"][0] <= floor <= _FLOORS["asd"][1]:
        floor = values[known & find_pass_band(frequencies, values).holds(frequencies)].min(initial=np.inf)
    found = next((name for name, (low, high) in _FLOORS.items() if low <= floor <= high), None)
    if found is None:
        raise InputError(
            f"{path} is not a noise curve of strain: its lowest value above zero is {floor:.2g}; "
            "give a PSD (about 1e-46) or an ASD (about 1e-23)"
        )
    if found != kind:
        raise InputError(
            f"{path} was given with {option(kind)}, but its lowest value, {floor:.2g}, is that of "
            f"{'an ASD' if found == 'asd' else 'a PSD'}; give it with {option(found)}"
        )
    return values**2 if kind == "asd" else values
