"""The files of calibration envelopes. `roq_network.calibration` has the model."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, option
from ...options import Option
from .numbers import CalibrationNode

Envelopes = tuple[tuple[str, ...], ...]  # For each, its detector, its path and a digest of its numbers.
COLUMNS = "the frequency, the median amplitude factor and phase in radians, both of those at -1σ, and both at +1σ"


def read_envelope(path: Path) -> NDArray:
    from roq_network.calibration import checked_envelope

    from ...data.tables import line_number, read_table

    table = read_table(path, one_column=False)
    rows = table.rows(0, table.size)
    rows = rows[:, ~np.isnan(rows).all(axis=0)]  # Without a column that is empty, or holds remarks.
    if rows.shape[1] != 7 or len(rows) < 2:
        raise InputError(f"{path} is not a calibration envelope; give rows of seven numbers: {COLUMNS}")
    for row in np.flatnonzero(~np.isfinite(rows).all(axis=1)):
        raise InputError(
            f"{path}, line {line_number(table, row)}: a cell is empty or not finite; fill it in, or delete the line"
        )
    try:
        return checked_envelope(rows, str(path))
    except ValueError as error:
        raise InputError(str(error)) from error


def tables(envelopes: Envelopes) -> dict[str, NDArray]:
    return {detector: read_envelope(Path(path)) for detector, path, _ in envelopes}


def nodes_of(calibration: Any) -> dict[str, list[CalibrationNode]]:
    """From a likelihood's calibration, if it has one."""
    found = {}
    for d, detector in enumerate(calibration.detectors if calibration else ()):
        priors = np.stack([calibration.medians[d].T, calibration.widths[d].T], axis=2).tolist()
        pairs = zip(calibration.nodes[d].tolist(), priors, strict=True)
        found[detector] = [CalibrationNode(f, tuple(amplitude), tuple(phase)) for f, (amplitude, phase) in pairs]
    return found


def normal_priors(nodes: Mapping[str, Sequence[CalibrationNode]]) -> dict[str, tuple[float, float]]:
    """The mean and the width of each column of the samples."""
    return {
        f"recalib_{detector}_{kind}_{n}": getattr(node, kind)
        for detector, own in nodes.items()
        for kind in ("amplitude", "phase")
        for n, node in enumerate(own)
    }


def check_detectors(envelopes: Envelopes, detectors: Sequence[str]) -> None:
    for detector, path, _ in envelopes:
        if detector not in detectors:
            given = option("calibration", path, detector)
            raise InputError(f"{given} names no strain here; choose from {', '.join(detectors)}")


def _checked(name: str, given: Any) -> Envelopes:
    """From the call's mapping, or the command's list of DET:FILE."""
    texts = given if isinstance(given, list) else [given]
    matches = [re.fullmatch(r"([A-Za-z][A-Za-z0-9]{1,7})[:=](.*)", str(text), re.DOTALL) for text in texts]
    pairs = list(given.items()) if isinstance(given, Mapping) else [match.groups() for match in matches if match]
    is_aimed = isinstance(given, Mapping) or all(matches)
    if not is_aimed or not all(isinstance(path, str | os.PathLike) for _, path in pairs):
        raise InputError(f"{option(name)} needs a detector and a path, as in {option(name, 'FILE', 'H1')}")
    paths = {str(detector).upper(): Path(path).expanduser().absolute() for detector, path in pairs}
    if len(paths) < len(pairs):
        raise InputError(f"{option(name)} is given twice for one detector; keep one")
    return tuple(
        (detector, str(path), hashlib.sha256(read_envelope(path).tobytes()).hexdigest()[:16])
        for detector, path in paths.items()
    )


OPTION = Option(
    "calibration",
    _checked,
    "marginalise over this detector's published envelope of calibration errors",
    {"action": "append", "metavar": "DET:FILE"},
)
