"""The wavelets on public strain: six mergers, the catalogue's, and GW170817's glitch.

python -m benchmarks.wavelets DATA_DIR
"""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import signal

from benchmarks.binary_catalogue import run_all
from benchmarks.timing import table
from roq_followup import Result, follow_up
from roq_followup.data.conditioning import condition
from roq_followup.data.layout import Layout
from roq_followup.data.strain import open_strain
from roq_followup.judge.scan import loudest_tile

TIMES = {
    "GW150914": 1126259462.42,
    "GW170814": 1186741861.53,
    "GW190421_213856": 1239917954.25,
    "GW190503_185404": 1240944862.29,
    "GW190521": 1242442967.45,
    "GW190521_074359": 1242459857.46,
    "GW170817": 1187008881.39,  # The glitch in L1, a second before the merger.
}


def run_event(data: Path, event: str, **options: Any) -> Result:
    paths = {name: list((data / "strain" / event).glob(f"*{name}*5")) for name in ("H1", "L1", "V1")}
    return follow_up({name: found[0] for name, found in paths.items() if found}, TIMES[event], **options)


def template_matches(data: Path, result: Result) -> dict[str, float]:
    """In each detector, the match of GW150914's mean with GWOSC's template, at the best time and phase."""
    with h5py.File(data / "strain" / "not_strain" / "GW150914_4_template.hdf5") as file:
        plus, rate = file["template"][0], file["meta"].attrs["fs"]
    reconstruction = result.products["wavelets"].reconstruction
    layout = reconstruction.segments[0].layout
    size = layout.duration * rate
    about_peak = np.roll(plus, size // 2 - np.abs(plus).argmax())[:size]
    template = np.fft.rfft(about_peak * signal.windows.tukey(size, 0.25))[layout.bins]
    matches = {}
    for segment, mean in zip(reconstruction.segments, reconstruction.best, strict=True):
        overlaps = np.fft.ifft(4 / layout.duration * mean * template.conj() / segment.psd, 2**16, norm="forward")
        norms = segment.inner(mean, mean) * segment.inner(template, template)
        matches[segment.detector] = float(np.abs(overlaps).max() / np.sqrt(norms))
    return matches


def mergers(data: Path) -> Iterator[str]:
    rows = []
    for event in list(TIMES)[:-1]:
        result = run_event(data, event)
        found = result.wavelets
        assert found is not None
        numbers = [found.network_snr, found.log_bayes, found.log_bayes_coherent]
        row = [event, " ".join(result.detectors), f"{found.count.median:.0f}", *(f"{x:.1f}" for x in numbers)]
        area = "–" if result.sky_area_90 is None else f"{result.sky_area_90:,.0f}"
        rows.append([*row, area, f"`{result.verdict}`"])
        yield from (f"{event}: {warning}" for warning in result.warnings)
        if event == "GW150914":
            yield f"GW150914's matches with its template: {template_matches(data, result)}"
    heads = ["event", "detectors", "wavelets", "SNR", "ln B, noise", "ln B, glitches", "90 % area, deg²", "verdict"]
    yield table(heads, rows)


def catalogue(data: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        runs, _ = run_all("roq_followup", data, Path(folder))
    for row, result in runs:
        trust = "" if result.sky_area_90 is None else ", and its map is trusted"
        yield f"{row['Name']}, of SNR {row['snr']}: {result.summary().splitlines()[0]}{trust}"
    yield str(dict(Counter(result.verdict for _, result in runs)))


def glitch(data: Path) -> Iterator[str]:
    gps = TIMES["GW170817"]
    began = time.perf_counter()
    result = run_event(data, "GW170817", allow_flagged=True, deglitch=True)
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
        seconds = time.perf_counter() - began
        (cleaned,) = open_strain([Path(folder) / "deglitched_L1.hdf5"])
        tile = loudest_tile(condition(cleaned, gps, Layout(4, 20.0, 1024.0)), within=0.5)
    yield result.summary()
    yield f"In {seconds:.0f} s. The loudest tile within 0.5 s in the deglitched strain has SNR {tile.snr:.1f}."


def main() -> None:
    parts = {part.__name__: part for part in (mergers, catalogue, glitch)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA_DIR", help="the folder that holds strain/GW150914 and so on")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    for name in args.only:
        for text in parts[name](args.data):
            print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
