"""The paper's problem: its ranges, its injection, its training set and its data."""

import functools
import math
import zlib
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

DURATION, RATE = 32, 64
F = np.fft.rfftfreq(DURATION * RATE, 1 / RATE)
BIN_WEIGHT = 4 / DURATION  # <a|b> = BIN_WEIGHT Re sum a b*, since S = 1 and no template has power at 0 Hz.
BOUNDS = {"alpha": (0.02, 2.0), "f0": (0.01, 1.0)}
TC_RANGE = (-2.0, 2.0)
PRIOR = {**BOUNDS, "tc": TC_RANGE, "amplitude": (0.1, 50.0)}  # Wide enough for all of the injections.
SOURCE = {"alpha": 1.0, "f0": 0.25}
ARRIVAL = 0.1  # With four parameters. With two it is 0.
SNRS = (5, 10, 20, 40)
TRAINING_SIDE = 180
TOLERANCE = 1e-12
PAPERS_AMPLITUDES = (0.1, 10.0)


@dataclass(frozen=True)
class Sizes:
    """How much work the experiments do. The defaults are the paper's, where it gives one."""

    waveforms: int = 10_000
    noise_draws: int = 100
    steps: int = 500_000
    burn: int = 10_000
    short_steps: int = 1000
    short_pairs: int = 10  # Of short chains, for the spread of the KS test's p.
    tc_windows: tuple[float, ...] = (0.1, 0.5, 2.0)  # Half-widths in seconds, for a basis that includes tc.
    timed_steps: tuple[int, ...] = (1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000)
    numpy_steps: int = 100_000  # The NumPy baseline would need minutes for the longer chains.
    timed_seeds: int = 3
    injections: int = 500
    injection_steps: int = 20_000


def injection(snr: float, free: int = 4) -> dict[str, float]:
    """The true parameters, for the search over two parameters or four."""
    amplitude = snr / math.sqrt(rb.sine_gaussian_norm(SOURCE["alpha"], SOURCE["f0"]))
    return {**SOURCE, "tc": ARRIVAL if free == 4 else 0.0, "amplitude": amplitude}


def prior(snr: float, free: int) -> dict[str, Any]:
    """The paper's prior. With two free parameters, tc and the amplitude are held at the truth.

    The paper's range of amplitudes holds the injection up to SNR 10. For a louder one its top grows with the SNR.
    """
    if free == 2:
        return {**injection(snr, free), **BOUNDS}
    low, high = PAPERS_AMPLITUDES
    return {**PRIOR, "amplitude": (low, high if injection(snr)["amplitude"] <= high else high * snr / 10)}


def draw(rng: np.random.Generator, box: dict[str, tuple[float, float]], count: int) -> NDArray:
    low, high = np.transpose(list(box.values()))
    return rng.uniform(low, high, (count, len(box)))


def white_noise(rng: np.random.Generator, duration: int = DURATION, rate: int = RATE) -> NDArray:
    """The transform of Gaussian noise whose one-sided PSD is 1."""
    return np.fft.rfft(rng.normal(0, math.sqrt(rate / 2), duration * rate)) / rate


def shapes(points: NDArray) -> NDArray:
    """Real rows of unit length, one for each (alpha, f0). A waveform at tc = 0 is -i times a multiple of its row."""
    model = rb._model(rb.sine_gaussian, list(BOUNDS))
    blocks = np.array_split(points, math.ceil(len(points) / 256))
    return np.vstack([rb._unit_rows(-model.rows(F, block).imag) for block in blocks])


def training_points() -> NDArray:
    axes = [np.linspace(low, high, TRAINING_SIDE) for low, high in BOUNDS.values()]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


@functools.cache
def paper_basis(tolerance: float) -> rb.ReducedBasis:
    return rb.streamed_basis(shapes(training_points()), tolerance)


@functools.cache
def paper_rule(tolerance: float) -> rb.Rule:
    return rb.build_rule(rb.sine_gaussian, F, BOUNDS, tolerance, basis=paper_basis(tolerance).basis)


@functools.cache
def default_rule(tolerance: float = TOLERANCE) -> rb.Rule:
    return rb.build_rule(rb.sine_gaussian, F, BOUNDS, tolerance)


@numba.njit
def _delayed(f: NDArray, alpha: float, f0: float, delay: float) -> NDArray:
    return rb.sine_gaussian(f, alpha, f0, tc=delay)


def rule_with_tc(window: float, tolerance: float) -> rb.Rule:
    """A rule with |tc| <= window among the basis's parameters. The name tc is reserved, so there it is "delay"."""
    return rb.build_rule(_delayed, F, {**BOUNDS, "delay": (-window, window)}, tolerance)


def interpolated(rule: rb.Rule, data: NDArray) -> rb.ROQLikelihood:
    """Weights interpolated in tc. The rule is never refused: its error is what we are measuring."""
    return rb.ROQLikelihood(rule, data, 1.0, TC_RANGE, accuracy=np.inf)


def fixed_time(rule: rb.Rule, data: NDArray, bounds: dict[str, Any]) -> rb.PaperLikelihood:
    """The paper's way with arrival times: weights made for tc = 0, and the waveform shifted at the nodes."""
    return rb.PaperLikelihood(rule.linear, F, data, 1.0, bounds, accuracy=np.inf)


def fixed_time_weights(rule: rb.Rule, data: NDArray) -> NDArray:
    """w such that <s|h> = Re sum_k w_k h(F_k), for S = 1. These are four times the paper's omega."""
    return rb.roq_weights(rule.linear, data, 4 * (rule.f[1] - rule.f[0]))


@dataclass(frozen=True)
class Study:
    """The settings of a run. Each use of chance has its own stream, so no experiment affects another."""

    seed: int = 0
    sizes: Sizes = Sizes()
    snr: float | None = None  # In place of the paper's, in each experiment that has a single one.
    tolerance: float = TOLERANCE
    figure_format: str = "png"
    experiments: tuple[str, ...] = ()  # All that are to run, so that work for a later one can fill an idle core.

    @property
    def basis(self) -> rb.ReducedBasis:
        return paper_basis(self.tolerance)

    @property
    def rule(self) -> rb.Rule:
        """The paper's: the one on `basis`."""
        return paper_rule(self.tolerance)

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(purpose.encode()), self.seed])

    def chain_seed(self, purpose: str) -> int:
        return int(self.rng(purpose).integers(2**32))

    def data(self, snr: float, free: int = 4) -> NDArray:
        """The injection in the study's one draw of noise, which every SNR shares."""
        return rb.sine_gaussian(F, **injection(snr, free)) + white_noise(self.rng("noise"))

    def points(self) -> NDArray:
        """Random (alpha, f0), off the training grid."""
        return draw(self.rng("waveforms"), BOUNDS, self.sizes.waveforms)
