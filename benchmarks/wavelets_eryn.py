"""Effective samples a second: the wavelets' sampler beside Eryn's reversible jump on a NumPy likelihood.

python -m benchmarks.wavelets_eryn

Both sample one posterior, with the amplitudes integrated out: that of two wavelets in one detector, under a narrow
prior, which is small enough for Eryn to converge in minutes. Eryn starts on our samples and runs one temperature. Our
time includes the weights, the burn-in and the whole ladder.
"""

import argparse
import math
import time
from dataclasses import replace
from importlib import metadata

import numpy as np
from eryn.ensemble import EnsembleSampler
from eryn.moves import GaussianMove
from eryn.prior import ProbDistContainer, uniform_dist
from eryn.state import State
from numpy.typing import NDArray

import roq_burst as rb
from benchmarks import wavelets_injections as injections
from benchmarks.timing import agree, table
from benchmarks.wavelets_campaigns import make_model
from roq_followup.data.conditioning import Segment
from roq_followup.fitting.rule_cache import default_folder
from roq_followup.fitting.settings import Settings
from roq_followup.models import BURST
from roq_followup.models.wavelets.kernels.constants import COUNT_RATIO, MIN_SNR
from roq_followup.models.wavelets.prior import WaveletPrior
from roq_followup.models.wavelets.problem import MAX_SNR

SETTINGS = Settings.from_options(
    BURST, {"f0": (64, 256), "q": (2, 16), "window": 0.05, "band": (32, 512), "wavelets": 10}
)
WAVELETS = ((-0.02, 100, 5, 9), (0.015, 170, 8, 9))  # The time, f0, Q and SNR of each wavelet.
GOAL = 10_000
WALKERS = 16
STEP = np.array([0.003, 0.01, 0.05, 0.05])  # In the unit cube. About four in ten such steps are accepted.
BRANCH = "model_0"


class NumpyLikelihood:
    """ln L of wavelets in the unit cube of their prior, on all bins, and with the prior of their count."""

    def __init__(self, segment: Segment, prior: WaveletPrior) -> None:
        self.prior = prior
        self.f = segment.layout.frequencies
        self.whitening = np.sqrt(4 / segment.layout.duration / segment.psd)
        self.data = segment.data * self.whitening

    def __call__(self, cube: NDArray) -> float:
        prior = self.prior
        times = prior.window * (2 * cube[:, :1] - 1)
        f0 = prior.f0[0] * (prior.f0[1] / prior.f0[0]) ** cube[:, 1:2]
        q = prior.q[0] * (prior.q[1] / prior.q[0]) ** cube[:, 2:3]
        snr = (MIN_SNR**-2 + cube[:, 3:] * (MAX_SNR**-2 - MIN_SNR**-2)) ** -0.5
        shapes = self.whitening * np.exp(np.maximum(-0.5 * (q * (self.f / f0 - 1)) ** 2, -100))
        shapes *= snr / math.sqrt(2) / np.linalg.norm(shapes, axis=1, keepdims=True)
        rows = shapes * np.exp(2j * np.pi * self.f * times)
        overlaps = rows @ self.data
        matrix = np.eye(len(cube)) + rows @ rows.conj().T
        log_l = np.vdot(overlaps, np.linalg.solve(matrix, overlaps)).real / 2 - np.linalg.slogdet(matrix)[1]
        return float(log_l + len(cube) * math.log(COUNT_RATIO))

    def to_cube(self, wavelets: NDArray) -> NDArray:
        prior = self.prior
        columns = [
            (wavelets["time"] / prior.window + 1) / 2,
            np.log(wavelets["f0"] / prior.f0[0]) / math.log(prior.f0[1] / prior.f0[0]),
            np.log(wavelets["q"] / prior.q[0]) / math.log(prior.q[1] / prior.q[0]),
            (wavelets["snr"] ** -2 - MIN_SNR**-2) / (MAX_SNR**-2 - MIN_SNR**-2),
        ]
        return np.column_stack(columns)


def run_eryn(like: NumpyLikelihood, starts: list[NDArray], steps: int) -> tuple[NDArray, float]:
    """The count and ln L, shaped (walkers, steps, 2), and the share of its steps that the random walk accepted."""
    np.random.seed(0)  # noqa: NPY002 (Eryn draws from the global state)
    most = like.prior.max_count
    coords = np.full((1, len(starts), most, 4), 0.5)
    in_use = np.zeros(coords.shape[:3], bool)
    for walker, cube in enumerate(starts):
        coords[0, walker, : len(cube)] = cube
        in_use[0, walker, : len(cube)] = True
    sampler = EnsembleSampler(
        len(starts),
        4,
        like,
        {BRANCH: ProbDistContainer({n: uniform_dist(0, 1) for n in range(4)})},
        nleaves_max=most,
        nleaves_min=1,
        moves=GaussianMove({BRANCH: np.diag(STEP**2)}, factor=3),
        rj_moves=True,
    )
    sampler.run_mcmc(State({BRANCH: coords}, inds={BRANCH: in_use}), steps)
    counts = sampler.get_nleaves()[BRANCH][:, 0].T
    log_l = sampler.get_log_like()[:, 0].T - counts * math.log(COUNT_RATIO)
    return np.dstack([counts, log_l]), float(np.mean(sampler.acceptance_fraction))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=5000, help="of each of Eryn's walkers")
    steps = parser.parse_args().steps
    model, job = make_model(SETTINGS, default_folder())
    rng = np.random.default_rng(0)
    (segment,) = injections.noise_segments(["H1"], job.layout, rng)
    f = job.layout.frequencies
    for when, f0, q, snr in WAVELETS:
        h = np.exp(-0.5 * (q * (f / f0 - 1)) ** 2 - 2j * np.pi * f * when)
        segment = replace(segment, data=segment.data + snr * h / math.sqrt(segment.inner(h, h)))
    model.sample({"H1": model.prepare(segment)}, rng)  # It loads the kernels.

    began = time.process_time()
    posterior = model.sample({"H1": model.prepare(segment)}, rng, GOAL)
    our_seconds = time.process_time() - began
    shared, wavelets, _ = posterior.wavelets
    ours = np.column_stack([shared["count"], shared["log_marginal"]]).reshape(posterior.chains, -1, 2)

    like = NumpyLikelihood(segment, model.prior)
    rows = posterior.spread(WALKERS)
    starts = [like.to_cube(wavelets[row, : shared["count"][row]]) for row in rows]
    expected = shared["log_marginal"][rows] + shared["count"][rows] * math.log(COUNT_RATIO)
    agree("ln L", [like(cube) for cube in starts], expected, 1e-3)
    began = time.process_time()
    theirs, acceptance = run_eryn(like, starts, steps)
    their_seconds = time.process_time() - began

    lines, rates = [], []
    for name, chains, seconds in (
        ("ours", ours, our_seconds),
        (f"Eryn {metadata.version('eryn')}", theirs, their_seconds),
    ):
        ess = rb.diagnose(chains).ess.min()
        means = zip(chains.mean(axis=(0, 1)), chains.std(axis=(0, 1)) / math.sqrt(ess), strict=True)
        rates.append(ess / seconds)
        lines.append([name, *(f"{x:.2f} ± {error:.2f}" for x, error in means), f"{ess:,.0f}", f"{seconds:.1f}"])
    print(table(["sampler", "mean count", "mean ln L", "effective samples", "seconds of one core"], lines))
    print(f"\n{rates[0] / rates[1]:.0f} times the effective samples a second. Eryn accepted {acceptance:.0%} of steps.")


if __name__ == "__main__":
    main()
