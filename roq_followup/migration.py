"""Results of format 1, brought to format 2. It works on stored keys alone, so that models are free to change."""

import io
from collections.abc import Mapping
from typing import Any

Keys = dict[str, Any]

_OF_THE_RUN = ("gps", "verdict", "background", "warnings", "injection", "settings", "versions", "command", "recipe")
_SHAPE = ("f0", "q", "hrss")
_DECIDING = ("network_snr", "log_bayes", "log_bayes_coherent")


def migrated_keys(old: Mapping[str, Any]) -> Keys:
    """result.json, but for the copies at its top. Format 1 had its first fit's numbers there, whichever decided."""
    new = {name: old[name] for name in _OF_THE_RUN} | {"analysis": old.get("analysis", "burst")}
    if new["analysis"] == "binary":
        areas = {} if old["sky_is_trusted"] else {"sky_area_50": None, "sky_area_90": None}
        return new | {"binary": {**old, **areas}, "residual": old["residual"], "detectors": old["detectors"]}

    new["settings"] = {"wavelets": 0, **old["settings"]}  # The first results are older than the wavelets.
    new["sine_gaussian"] = _sine_gaussian(old)
    new["wavelets"] = old.get("wavelets") and _wavelets(old)
    new["detectors"] = {name: each | _in_deciding_fit(new, name) for name, each in old["detectors"].items()}
    return new


def _sine_gaussian(old: Mapping[str, Any]) -> Keys:
    """Each fit's intervals stood beside its other numbers, and only the main fit had its effective samples."""

    def fit(flat: Mapping[str, Any], names: tuple[str, ...] = _SHAPE) -> Keys:
        return {"effective_samples": None, **flat, "quantiles": {name: flat[name] for name in names}}

    return fit(old, (*_SHAPE, "ellipticity", "time_offset")) | {
        "detectors": {name: each | {"alone": fit(each["alone"])} for name, each in old["detectors"].items()},
        "without": {name: rest | {"fit": fit(rest)} for name, rest in old["without"].items()},
        "psd_dependence": {label: fit(other) for label, other in old["psd_dependence"].items()},
    }


def _wavelets(old: Mapping[str, Any]) -> Keys:
    """The two ln B were those of a signal with no glitch. The deciding ones ended in `_without`."""
    fit = old["wavelets"] | {name: old[name] for name in ("sky_area_50", "sky_area_90")}
    if not fit["left_out"]:
        return fit
    glitches = fit.get("glitches") or [fit["left_out"]]
    clean = {"signal": "polarised", "glitches": [], "log_bayes": fit["log_bayes"], "error": fit["log_bayes_error"]}
    evidences = fit.get("evidences") or [clean]
    errors = [row["error"] for row in evidences if row["signal"] and row["glitches"] == sorted(glitches)]
    error = errors[0] if errors else None
    return fit | {
        "log_bayes": fit.get("log_bayes_without"),
        "log_bayes_error": error,
        "log_bayes_coherent": fit["log_bayes_coherent_without"],
        "log_bayes_coherent_error": error,
        "glitches": glitches,
        "evidences": evidences,
    }


def _in_deciding_fit(new: Keys, detector: str) -> Keys:
    if wavelets := new["wavelets"]:
        return {name: wavelets["detectors"][detector].get(name) for name in ("snr", "glitch")}
    return {"snr": None} if new["verdict"] == "partial" else {}  # The fit without a detector kept no SNRs.


def migrated_file(name: str, content: bytes) -> bytes:
    """wavelet_samples.h5 had the other sign of the ellipticity. The layout of the other files has not changed."""
    if name != "wavelet_samples.h5":
        return content

    import h5py

    buffer = io.BytesIO(content)
    with h5py.File(buffer, "r+") as file:
        if file.attrs["format_version"] == 1:
            for group in (file["signal"], *file["glitch"].values()):
                group["ellipticity"][...] = -group["ellipticity"][...]
            file.attrs["format_version"] = 2
    return buffer.getvalue()


def migrated_row(old: Mapping[str, str]) -> dict[str, Any]:
    """A row of summary.csv. A burst's deciding numbers were not all in it, so they are left to its result."""
    row = {**old, "format_version": 2}
    if "f0" in row:
        row |= {f"sine_gaussian_{name}": row.pop(name) for name in _DECIDING}
    return row
