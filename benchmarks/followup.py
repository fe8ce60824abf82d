"""GW150914 from strain to report, and the network likelihood beside bilby's."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from numpy.typing import NDArray

from benchmarks.timing import agree, duration, faster, side_by_side
from roq_followup.data.conditioning import Segment
from roq_followup.data.strain import open_strain
from roq_followup.fitting.job import Context, Job
from roq_followup.fitting.settings import Settings
from roq_followup.models import BURST
from roq_followup.models.sine_gaussian.model import SineGaussian
from roq_followup.models.sine_gaussian.sampler import Sampler

GW150914 = 1126259462.42
ROOT = Path(__file__).resolve().parent.parent
POINTS = 500
ROUNDS = 7
AGREEMENT = 0.01  # In ln L.


def measure(data_dir: Path) -> list[dict]:
    """Rows for the table of performance. `data_dir` holds GWOSC's 32 s files under strain/GW150914."""
    files = sorted(str(path.resolve()) for path in (data_dir / "strain" / "GW150914").glob("*.hdf5"))
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        cold = _whole_run(files, scratch, "from a cold start (no rule, nothing compiled)", rounds=1)
        cached = _whole_run(files, scratch, "with the rule and the kernels cached", rounds=3)
        return [cold, cached, _one_call(files, scratch / "rules")]


def _whole_run(files: list[str], scratch: Path, how: str, rounds: int) -> dict:
    command = [sys.executable, "-m", "roq_followup", *files, "--gps", str(GW150914)]
    command += ["--out", str(scratch / "out"), "--cache", str(scratch / "rules")]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(scratch / "numba")}
    run = partial(subprocess.run, command, check=True, stdout=subprocess.DEVNULL, cwd=ROOT, env=environment)
    (seconds,) = side_by_side(run, rounds=rounds)
    result = json.loads((scratch / "out" / "result.json").read_text())
    ess = min(result["effective_samples"], result["wavelets"]["effective_samples"])
    rhat = max(result["rhat"], result["wavelets"]["rhat"])
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6  # Of the largest run so far.
    return {
        "work": f"GW150914, strain to report, {how}",
        "beside": "–",
        "ours": duration(seconds),
        "theirs": "–",
        "result": f"ESS {ess:,.0f}, R-hat {rhat:.3f}, at most {gigabytes:.1f} GB",
    }


def bilby_likelihood(segments: list[Segment], gps: float) -> Any:
    """bilby's own sine-Gaussian on the same data, at the lowest sampling rate that holds the band."""
    layout = segments[0].layout
    rate, start = 2 * layout.high, gps - layout.duration / 2
    network = bilby.gw.detector.InterferometerList([segment.detector for segment in segments])
    for detector, segment in zip(network, segments, strict=True):
        data = np.zeros(layout.bins[-1] + 1, complex)
        data[layout.bins] = segment.data * (-1.0) ** layout.bins  # bilby counts time from the first sample.
        detector.minimum_frequency, detector.maximum_frequency = layout.low, layout.high
        detector.set_strain_data_from_frequency_domain_strain(data, rate, layout.duration, start)
        detector.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            frequency_array=layout.frequencies, psd_array=segment.psd
        )
    generator = bilby.gw.WaveformGenerator(
        layout.duration,
        rate,
        start,
        bilby.gw.source.sinegaussian,
        parameter_conversion=bilby.gw.conversion.identity_map_conversion,
    )
    return bilby.gw.GravitationalWaveTransient(network, generator)


def for_bilby(samples: dict[str, NDArray], gps: float) -> tuple[dict[str, NDArray], list[dict[str, float]]]:
    """The samples moved to the one polarisation that bilby's model has, in our terms and in its own."""
    times = gps + samples["time_offset"]  # Both sides get the time that a float can hold.
    ours = samples | {"ellipticity": np.ones(len(times)), "phase": np.zeros(len(times)), "time_offset": times - gps}
    theirs = {"frequency": ours["f0"], "Q": ours["q"], "hrss": ours["hrss"] / np.sqrt(2), "geocent_time": times}
    theirs |= {name: ours[name] for name in ("ra", "dec", "psi")}
    return ours, [{name: float(column[i]) for name, column in theirs.items()} for i in range(len(times))]


def _one_call(files: list[str], cache: Path) -> dict:
    bilby.core.utils.logger.setLevel("ERROR")
    job = Job(open_strain(files), Settings.from_options(BURST, {}), cache)
    context = Context(job, GW150914)
    sampler = Sampler(SineGaussian(), context)
    prepared = sampler.prepare(context.segments)
    fit = sampler.fit(prepared)
    like = sampler.likelihood(prepared, fit.snrs)
    kernel = like.kernel
    peer = bilby_likelihood(like.segments, GW150914)

    ours, theirs = for_bilby({name: column[:POINTS] for name, column in fit.samples.items()}, GW150914)
    overlaps, norms = like.inner_products(ours)
    expected = [peer.log_likelihood_ratio(point) for point in theirs]
    agree("ln L of GW150914", np.sum(overlaps - norms / 2, axis=1), expected, AGREEMENT)

    # Points from the whole prior read the whole table of weights, which is the slower case.
    low, high = np.array([like.prior[name][:2] for name in like.names]).T
    thetas = list(np.random.default_rng(0).uniform(low, high, (20 * POINTS, len(low))))
    times = side_by_side(
        lambda: [kernel(theta, like.state) for theta in thetas],
        lambda: [peer.log_likelihood_ratio(point) for point in theirs],
        rounds=ROUNDS,
    )
    work = "One call from Python: a sine-Gaussian in H1 and L1, on GW150914"
    return faster(work, "one call of bilby's full likelihood", *np.divide(times, (len(thetas), len(theirs))))
