"""The command for binaries, from strain to report: its times, and its posteriors beside those of other methods."""

import csv
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

import roq_followup
from benchmarks.network import CHIRP_MASS, GPS, files
from benchmarks.timing import duration, table
from roq_followup import Result
from roq_followup.models.binary import injection

PYTHON_VARIABLE = "COGWHEEL_PYTHON"
GOAL = 1000  # Effective samples.
RANGE = ("--chirp-mass", *map(str, CHIRP_MASS))
COGWHEELS_PRIORS = ("--euclidean", "--mass-ratio", "0.125", "1", "--window", "0.1")
COMPARED = ("chirp_mass", "mass_ratio", "chi_eff", "luminosity_distance", "theta_jn", "dec")
# 4-OGC's names for our columns.
CATALOGUED = {
    r"$m_1^{\rm{src}}~(\mathrm{M}_\odot)$": "mass_1_source",
    r"$m_2^{\rm{src}}~(\mathrm{M}_\odot)$": "mass_2_source",
    r"$\mathcal{M}^{\rm{src}}~(\mathrm{M}_\odot)$": "chirp_mass_source",
    r"$\chi_\mathrm{eff}$": "chi_eff",
    r"$\chi_p$": "chi_p",
    r"$\delta$": "dec",
    "$d_L$ (Mpc)": "luminosity_distance",
}
INJECTED_AT = 1400000000.0
NEUTRON_STARS = injection.EXAMPLE | {
    "chirp_mass": 1.2,
    "mass_ratio": 0.9,
    "chi_1": 0.02,
    "chi_2": -0.01,
    "lambda_1": 300.0,
    "lambda_2": 500.0,
    "luminosity_distance": 130.0,
}


class Run(NamedTuple):
    result: Result
    seconds: float
    memory: int  # Bytes, at the peak.


class Samples(NamedTuple):
    columns: Mapping[str, NDArray]
    weights: NDArray | None = None

    def median_and_width(self, name: str) -> tuple[float, float]:
        values = self.columns[name]
        weights = np.ones(values.size) if self.weights is None else self.weights
        order = np.argsort(values)
        median = np.interp(0.5, np.cumsum(weights[order]) / weights.sum(), values[order])
        return float(median), float(np.sqrt(np.cov(values, aweights=weights)))


def command(strain: Sequence[str], gps: float, *flags: str) -> Run:
    """In a new process, with an empty folder for rules."""
    with tempfile.TemporaryDirectory() as name:
        out = Path(name) / "out"
        words = ["-m", "roq_followup.binary", *strain, "--gps", str(gps), *flags, "--out", str(out), "--cache", name]
        began = time.perf_counter()
        with subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL) as process:
            usage = os.wait4(process.pid, 0)[2]
        seconds = time.perf_counter() - began
        return Run(Result.load(out), seconds, 1024 * usage.ru_maxrss)


def neutron_stars(folder: Path) -> list[str]:
    """Files of 130 s in three detectors."""
    approximant = "IMRPhenomXAS_NRTidalv2"
    paths = []
    for source in injection.simulate(["H1", "L1", "V1"], INJECTED_AT, NEUTRON_STARS, 0, approximant, 127, 3):
        paths.append(str(folder / f"{source.detector}.h5"))
        with h5py.File(paths[-1], "w") as file:
            file["strain"] = source.samples
            file.attrs.update(epoch=source.start, sample_rate=source.rate)
    return paths


def side_by_side(ours: Samples, theirs: Samples, heads: tuple[str, str]) -> str:
    rows = []
    for name in COMPARED:
        (median, width), (other_median, other_width) = ours.median_and_width(name), theirs.median_and_width(name)
        both = f"{median:.4g} ± {width:.3g}", f"{other_median:.4g} ± {other_width:.3g}"
        rows.append(
            [f"`{name}`", *both, f"{(median - other_median) / other_width:+.2f} σ", f"{width / other_width:.2f}"]
        )
    return table(["median ± width", *heads, "shift", "ratio of widths"], rows)


def interval(values: NDArray) -> str:
    return "{1:.5g} ({0:.5g} to {2:.5g})".format(*np.quantile(values, [0.05, 0.5, 0.95]))


def beside_4ogc(result: Result, data: Path) -> str:
    with (data / "reference" / "4ogc_intervals.csv").open(encoding="utf-8") as stream:
        published = {row["parameter"]: row for row in csv.DictReader(stream) if row["event"].startswith("GW150914")}
    rows = []
    for label, name in CATALOGUED.items():
        median, plus, minus = (float(published[label][key]) for key in ("median", "plus", "minus"))
        theirs = f"{median:g} ({median - minus:.4g} to {median + plus:.4g})"
        low, middle, high = np.quantile(result.samples[name], [0.05, 0.5, 0.95])
        rows.append([f"`{name}`", f"{middle:.3g} ({low:.3g} to {high:.3g})", theirs])
    return table(["median and 90 %", "ours, precessing", "4-OGC (Nitz and others)"], rows)


def times_section(data: Path) -> str:
    strain = files(data)
    command(strain, GPS, *RANGE)  # It compiles the kernels, if need be.
    with tempfile.TemporaryDirectory() as name:
        runs = {
            "GW150914, aligned, chirp mass 25 to 35": command(strain, GPS, *RANGE),
            "the same, with no range": command(strain, GPS),
            "the same, precessing, 25 to 35": command(strain, GPS, *RANGE, "--precessing"),
            "neutron stars with tides, 128 s in three detectors, chirp mass ±1 %": command(
                neutron_stars(Path(name)), INJECTED_AT, "--tides", "--chirp-mass", "1.188", "1.212"
            ),
        }
    rows = [
        [
            work,
            duration(run.seconds),
            f"{run.memory / 1e9:.2f} GB",
            f"{run.result.effective_samples:,.0f}",
            f"{run.result.fits['binary'].nodes}",
            f"{run.result.likelihood_error:.2g}",
        ]
        for work, run in runs.items()
    ]
    narrow, wide, precessing, tidal = (run.result for run in runs.values())
    q = NEUTRON_STARS["mass_ratio"]
    tides = (1 + 12 * q) * NEUTRON_STARS["lambda_1"] + (q + 12) * q**4 * NEUTRON_STARS["lambda_2"]
    truth = NEUTRON_STARS | {"lambda_tilde": 16 / 13 * tides / (1 + q) ** 5}
    shown = ("chirp_mass", "mass_ratio", "lambda_tilde", "luminosity_distance", "ra", "dec")
    recovered = [[f"`{name}`", f"{truth[name]:.5g}", interval(tidal.samples[name])] for name in shown]
    return "\n\n".join(
        [
            "Each row is one run of the command in a new process, from the files to the report, with the kernels "
            "cached. The error in log L is the largest at the samples that are checked on all bins.",
            table(["work", "time", "memory", "effective samples", "nodes", "error in log L"], rows),
            side_by_side(Samples(wide.samples), Samples(narrow.samples), ("no range", "25 to 35")),
            beside_4ogc(precessing, data),
            table([f"neutron stars, SNR {tidal.network_snr:.0f}", "injected", "median and 90 %"], recovered),
        ]
    )


def cogwheels_python() -> str | None:
    return os.environ.get(PYTHON_VARIABLE) or (sys.executable if importlib.util.find_spec("cogwheel") else None)


def cogwheels_run(strain: roq_followup.Conditioned, folder: Path) -> dict[str, NDArray]:
    given, found = folder / "given.npz", folder / "found.npz"
    spectra = {"data": list(strain.data.values()), "psd": list(strain.psd.values()), "detectors": list(strain.data)}
    facts = {"duration": 1 / np.diff(strain.f)[0], "gps": GPS, "start": strain.start, "chirp_mass": CHIRP_MASS}
    np.savez(given, f=strain.f, goal=GOAL, **spectra, **facts)  # type: ignore[arg-type]
    script = Path(__file__).with_name("binary_cogwheel.py")
    words = [str(cogwheels_python()), "-P", str(script), str(given), str(found)]
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL, cwd=folder)
    return dict(np.load(found))


def cogwheel_section(data: Path) -> str:
    ours = min((command(files(data), GPS, *RANGE, *COGWHEELS_PRIORS) for _ in range(2)), key=lambda run: run.seconds)
    with tempfile.TemporaryDirectory() as name:
        found = cogwheels_run(roq_followup.condition(files(data), GPS, duration=4, after=1.2), Path(name))
    weights, seconds = found["weights"], float(found["seconds"])
    speeds = [
        ["ours, from the files to the report", duration(ours.seconds), f"{ours.result.effective_samples:,.0f}"],
        [
            f"cogwheel {found['version']} with nautilus, from conditioned data to samples",
            f"{duration(seconds)}, or {seconds / ours.seconds:.0f} times as long",
            f"{weights.sum() ** 2 / np.sum(weights**2):,.0f}",
        ],
    ]
    return "\n\n".join(
        [
            "GW150914 with IMRPhenomXAS and chirp masses of 25 to 35, under cogwheel's priors. nautilus has 1,000 "
            f"live points, and overshoots the {GOAL:,} effective samples that both are asked for. It samples on one "
            f"core, and we on two. cogwheel may be installed apart, and `{PYTHON_VARIABLE}` then names its Python.",
            table(["posterior", "time", "effective samples"], speeds),
            side_by_side(Samples(ours.result.samples), Samples(found, weights), ("ours", "cogwheel's")),
        ]
    )
