"""The command for binaries, from strain to report: its times, and its posteriors beside those of other methods."""

import csv
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

import roq_followup
from benchmarks.binary_campaigns import optimal_snr
from benchmarks.network import CHIRP_MASS, GPS, files
from benchmarks.timing import duration, table
from roq_followup import Result
from roq_followup.models.binary import injection
from roq_paper.store import cores

PYTHON_VARIABLE = "COGWHEEL_PYTHON"
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # In each process of a pool.
GOAL = 1000  # Effective samples.
RANGE = ("--chirp-mass", *map(str, CHIRP_MASS))
COGWHEELS_PRIORS = ("--euclidean", "--mass-ratio", "0.125", "1", "--window", "0.1")
COMPARED = ("chirp_mass", "mass_ratio", "chi_eff", "luminosity_distance", "chi_p", "dec")
# Our columns, by 4-OGC's names.
CATALOGUED = {"srcmass1": "mass_1_source", "srcmass2": "mass_2_source", "chi_eff": "chi_eff"}
CATALOGUED["distance"] = "luminosity_distance"
EVENTS = {"GW150914": GPS, "GW190412": 1239082262.17, "GW190814": 1249852257.0}
INJECTED_AT = 1400000000.0
SOURCE = {name: value for name, value in injection.EXAMPLE.items() if not name.startswith("chi_")}
SOURCE |= {"a_1": 0.1, "a_2": 0.1, "tilt_1": 1.0, "tilt_2": 2.0, "phi_12": 1.0, "phi_jl": 2.0}
SHOWN = ("chirp_mass", "mass_ratio", "a_1", "luminosity_distance")


class Injection(NamedTuple):
    """In H1 and L1, with so many seconds of strain before the merger."""

    changes: dict[str, float] | None
    snr: float
    before: int = 32
    approximant: str = "IMRPhenomXPHM"


INCLINED = "mass ratio 0.15, inclined, with a spin of 0.7 near the orbit's plane"
INJECTIONS = {
    "like GW250114, SNR 80": Injection({"chirp_mass": 31.0, "mass_ratio": 0.96, "theta_jn": 0.8}, 80),
    "like GW231123, SNR 22": Injection(
        {"chirp_mass": 141.6, "mass_ratio": 0.737, "a_1": 0.9, "a_2": 0.8, "tilt_2": 1.3, "theta_jn": 1.2}, 22
    ),
    INCLINED: Injection({"chirp_mass": 12.0, "mass_ratio": 0.15, "a_1": 0.7, "tilt_1": 1.45, "theta_jn": 1.1}, 22),
    "neutron stars in 128 s, SNR 28": Injection(
        {"chirp_mass": 1.2, "mass_ratio": 0.9, "a_1": 0.02, "a_2": 0.02, "lambda_1": 300.0, "lambda_2": 500.0},
        28,
        124,
        "IMRPhenomXP_NRTidalv2",
    ),
    "one with a black hole in 128 s, SNR 25": Injection({"chirp_mass": 2.8, "mass_ratio": 0.18}, 25, 124),
    "noise alone in 128 s": Injection(None, 0, 124),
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
        print(f"GPS {gps} {' '.join(flags)}: {seconds:.1f} s", file=sys.stderr)
        return Run(Result.load(out), seconds, 1024 * usage.ru_maxrss)


def injected(case: Injection, folder: Path) -> tuple[list[str], dict[str, float]]:
    """The files, and the truth."""
    truth = {}
    if case.changes:
        truth = SOURCE | case.changes
        truth["luminosity_distance"] *= optimal_snr(truth, case.approximant, ("H1", "L1")) / case.snr
    paths = []
    for source in injection.simulate(["H1", "L1"], INJECTED_AT, truth or None, 0, case.approximant, case.before, 4):
        paths.append(str(folder / f"{source.detector}.h5"))
        with h5py.File(paths[-1], "w") as file:
            file["strain"] = source.samples
            file.attrs.update(epoch=source.start, sample_rate=source.rate)
    return paths, truth


def side_by_side(ours: Samples, theirs: Samples, heads: tuple[str, str]) -> str:
    rows = []
    for name in COMPARED:
        (median, width), (other_median, other_width) = ours.median_and_width(name), theirs.median_and_width(name)
        both = f"{median:.4g} ± {width:.3g}", f"{other_median:.4g} ± {other_width:.3g}"
        rows.append(
            [f"`{name}`", *both, f"{(median - other_median) / other_width:+.2f} σ", f"{width / other_width:.2f}"]
        )
    return table(["median ± width", *heads, "shift", "ratio of widths"], rows)


def interval(values: Sequence[float], digits: int = 3) -> str:
    low, median, high = (f"{value:.{digits}g}" for value in values)
    return f"{median} ({low} to {high})"


def intervals(result: Result, names: Iterable[str], digits: int = 3) -> list[str]:
    return [interval(np.quantile(result.samples[name], [0.05, 0.5, 0.95]).tolist(), digits) for name in names]


def in_4ogc(event: str, data: Path, names: Iterable[str] = CATALOGUED) -> list[str]:
    with (data / "reference" / "4ogc_remnants.csv").open(encoding="utf-8") as stream:
        rows = {row["parameter"]: row for row in csv.DictReader(stream) if row["event"].startswith(event)}
    numbers = [[float(rows[name][key]) for key in ("minus", "median", "plus")] for name in names]
    return [interval([median - minus, median, median + plus]) for minus, median, plus in numbers]


def times_section(data: Path) -> str:
    command(files(data), GPS, *RANGE, "--effective-samples", "30")  # It compiles the kernels, if need be.
    quick = command(files(data), GPS, "--approximant", "IMRPhenomXAS")
    runs = {"GW150914 with `--approximant IMRPhenomXAS`": quick}
    published, recovered = [], []
    for event, gps in EVENTS.items():
        runs[event] = command(sorted(map(str, (data / "strain" / event).glob("*5"))), gps)
        published.append([event, *intervals(runs[event].result, CATALOGUED.values())])
        published.append(["4-OGC", *in_4ogc(event, data)])
    for work, case in INJECTIONS.items():
        with tempfile.TemporaryDirectory() as name:
            strain, truth = injected(case, Path(name))
            runs[work] = command(strain, INJECTED_AT)
            if truth:
                recovered.append([work, *intervals(runs[work].result, SHOWN, 4)])
            if work == INCLINED:
                runs["the same with another seed"] = other = command(strain, INJECTED_AT, "--seed", "1")
                recovered.append(["another seed", *intervals(other.result, SHOWN, 4)])
            if truth:
                recovered.append(["injected", *(f"{truth[name]:.4g}" for name in SHOWN)])
    rows = [
        [
            work,
            duration(run.seconds),
            f"{run.seconds / quick.seconds:.1f}",
            f"{run.memory / 1e9:.1f} GB",
            f"{run.result.log_bayes:.2f}",
            f"{run.result.effective_samples:,.0f}",
            f"{run.result.fits['binary'].calls:,}",
            f"{run.result.likelihood_error:.2g}",
        ]
        for work, run in runs.items()
    ]
    doubts = [f"- {work}: {text}" for work, run in runs.items() for text in run.result.warnings if "effective" in text]
    heads = ["work", "time", "over the first", "memory", "ln B", "effective samples", "calls", "error in log L"]
    return "\n\n".join(
        [
            "Each row is one run of the command in a new process, from the files to the report, with the kernels "
            "cached. Only the first has a flag. The memory is that of the largest process. The error in log L is the "
            "largest at the samples that are checked on all bins.",
            table(heads, rows),
            "\n".join(doubts),
            table(["median and 90 %", *(f"`{name}`" for name in CATALOGUED.values())], published),
            "4-OGC is by Nitz and others. It has Virgo's strain too for the last two, and ours has 8 s of H1 and L1.",
            table(["median and 90 %", *(f"`{name}`" for name in SHOWN)], recovered),
        ]
    )


def cogwheels_python() -> str | None:
    return os.environ.get(PYTHON_VARIABLE) or (sys.executable if importlib.util.find_spec("cogwheel") else None)


def cogwheels_run(strain: roq_followup.Conditioned, folder: Path) -> dict[str, NDArray]:
    given, found = folder / "given.npz", folder / "found.npz"
    spectra = {"data": list(strain.data.values()), "psd": list(strain.psd.values()), "detectors": list(strain.data)}
    facts = {"duration": 1 / np.diff(strain.f)[0], "gps": GPS, "start": strain.start, "chirp_mass": CHIRP_MASS}
    np.savez(given, f=strain.f, goal=GOAL, cores=cores(), **spectra, **facts)  # type: ignore[arg-type]
    script = Path(__file__).with_name("binary_cogwheel.py")
    words = [str(cogwheels_python()), "-P", str(script), str(given), str(found)]
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL, cwd=folder, env=os.environ | ONE_THREAD)
    return dict(np.load(found))


def cogwheel_section(data: Path) -> str:
    with tempfile.TemporaryDirectory() as name:
        found = cogwheels_run(roq_followup.condition(files(data), GPS, duration=4, after=1.2), Path(name))
    weights, seconds = found["weights"], float(found["seconds"])
    size = round(weights.sum() ** 2 / np.sum(weights**2))
    ours = command(files(data), GPS, *RANGE, *COGWHEELS_PRIORS, "--effective-samples", str(size))
    speeds = [
        ["ours, from the files to the report", duration(ours.seconds), f"{ours.result.effective_samples:,.0f}"],
        [
            f"cogwheel {found['version']} with nautilus, from conditioned data to samples",
            f"{duration(seconds)}, or {seconds / ours.seconds:.0f} times as long",
            f"{size:,}",
        ],
    ]
    return "\n\n".join(
        [
            "GW150914 with IMRPhenomXPHM and chirp masses of 25 to 35, under the same priors and on the same cores. "
            f"nautilus has 1,000 live points and is asked for {GOAL:,} effective samples, and we are asked for as many "
            f"as it gave. cogwheel may be installed apart, and `{PYTHON_VARIABLE}` then names its Python.",
            table(["posterior", "time", "effective samples"], speeds),
            side_by_side(Samples(ours.result.samples), Samples(found, weights), ("ours", "cogwheel's")),
        ]
    )
