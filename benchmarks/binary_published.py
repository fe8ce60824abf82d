"""Real events as a paper measures them: with a counterpart, a second waveform, and published PSDs and envelopes."""

import runpy
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.binary import CATALOGUED, EVENTS, Run, command, in_4ogc, intervals
from benchmarks.online import ROOT
from benchmarks.timing import duration, table

GW170817 = 1187008882.43
NGC_4993 = ("3.446157", "-0.408084")
REMNANT = {"remnantmass": "final_mass_source", "remnantspin": "final_spin"}


def strain_of(event: str, data: Path) -> list[str]:
    return sorted(map(str, (data / "strain" / event).glob("*5")))


def from_bilbys(run: Run, files: list[str]) -> float:
    """The largest difference from bilby's log L, at 30 samples."""
    from gwpy.timeseries import TimeSeries

    example = runpy.run_path(str(ROOT / "examples" / "binary_in_bilby.py"))
    pairs = zip(run.result.detectors, files, strict=True)
    strain = {name: TimeSeries.read(path, format="hdf5.gwosc") for name, path in pairs}
    with tempfile.TemporaryDirectory() as folder:
        run.result.save(folder)
        return float(np.abs(example["differences"](*example["likelihood"](Path(folder), strain))).max())


def black_holes(data: Path) -> list[str]:
    published = []
    for name in ("H1", "L1"):
        published += ["--psd", f"{name}:{data}/psd/GW190412_{name}_psd.dat"]
        published += ["--calibration", f"{name}:{data}/calibration/GW190412_{name}_cal.txt"]
    cases = {
        "GW150914": (["--approximant", "IMRPhenomTPHM"], " with IMRPhenomTPHM"),
        "GW190412": (published, " with the Collaborations' PSDs and envelopes"),
        "GW190814": ([], ""),
    }
    columns, rows, runs = CATALOGUED | REMNANT, [], {}
    for event, (flags, words) in cases.items():
        runs[event] = run = command(strain_of(event, data), EVENTS[event], *flags)
        rows.append([event + words, duration(run.seconds), *intervals(run.result, columns.values())])
        rows.append(["4-OGC", "", *in_4ogc(event, data, columns)])
        print(rows[-2], run.result.warnings, flush=True)
    run = runs["GW150914"]
    return [
        table(["median and 90 %", "time", *(f"`{name}`" for name in columns.values())], rows),
        f"IMRPhenomTPHM's {run.result.effective_samples:,.0f} effective samples took "
        f"{run.result.fits['binary'].calls:,} "
        f"waveforms, and its ln B is {run.result.log_bayes:.1f}. bilby, from the output folder and the strain, has the "
        f"same log L to {from_bilbys(run, strain_of('GW150914', data)):.3f}.",
    ]


def neutron_stars(data: Path) -> str:
    names, rows = ("chirp_mass_source", "lambda_tilde", "luminosity_distance"), []
    for words, flags in (("GW170817", ()), ("with the sky at NGC 4993", ("--sky", *NGC_4993))):
        run = command(strain_of("GW170817", data), GW170817, *flags)
        found = [" ".join(run.result.glitches), f"{run.result.effective_samples:,.0f}"]
        rows.append([words, duration(run.seconds), *found, *intervals(run.result, names, 4)])
        print(rows[-1], run.result.warnings, flush=True)
    return table(["median and 90 %", "time", "glitch in", "effective samples", *(f"`{name}`" for name in names)], rows)


def section(data: Path) -> str:
    about_stars = "GW170817's strain starts 15 s before its merger. 4-OGC, with all of it, has 41.6 Mpc (32.2 to 47.9)."
    return "\n\n".join([*black_holes(data), neutron_stars(data), about_stars])
