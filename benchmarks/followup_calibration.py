"""The follow-up's PP plot: do its credible intervals hold LAL's injections as often as they claim?

python -m benchmarks.followup_calibration --injections 200 --out docs/images/followup_pp.png
"""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import spatial, stats

import roq_burst as rb
from roq_followup import demo
from roq_followup.fitting.job import Context, Job
from roq_followup.fitting.posterior import Posterior
from roq_followup.fitting.rule_cache import default_folder
from roq_followup.fitting.settings import Settings
from roq_followup.models.sine_gaussian import polarisation
from roq_followup.models.sine_gaussian.comparison import compare
from roq_followup.models.sine_gaussian.injection import simulate
from roq_followup.models.sine_gaussian.model import SineGaussian
from roq_followup.models.sine_gaussian.prior import PARAMETERS
from roq_followup.models.sine_gaussian.sampler import Sampler
from roq_network.sky import from_equatorial

SETTINGS = Settings((SineGaussian(hrss=(2e-23, 1e-22)),), effective_samples=400)  # Network SNRs of about 4 to 30.
DETECTORS = ("H1", "L1", "V1")
NEIGHBOURS = 30  # The distance to this many samples stands for the density on the sky.
COLUMNS = (*PARAMETERS, "sky area")


def draw(settings: Settings, rng: np.random.Generator) -> dict[str, float]:
    """One signal from the prior."""
    low, high = np.log([settings.f0, settings.q, settings.hrss]).T
    f0, q, scale = np.exp(rng.uniform(low, high))[:, None]
    wave = polarisation.from_amplitudes(polarisation.draw_amplitudes(scale, rng), q, rng)
    return {name: float(value[0]) for name, value in ({"f0": f0, "q": q} | wave).items()} | {
        "ra": rng.uniform(0, 2 * np.pi),
        "dec": float(np.arcsin(rng.uniform(-1, 1))),
        "time_offset": rng.uniform(-settings.window, settings.window),
    }


def sky_level(samples: Mapping[str, NDArray], truth: dict[str, float]) -> float:
    """The posterior's share in the smallest sky area that holds the true position."""
    ra, dec = (np.append(samples[name], truth[name]) for name in ("ra", "dec"))
    points = from_equatorial(ra, dec, demo.GPS)
    # Half the samples map the density. The other half are then as new to that map as the truth is.
    half = len(points) // 2
    spacing = spatial.KDTree(points[:half]).query(points[half:], [NEIGHBOURS])[0][:, 0]
    return float(np.mean(spacing[:-1] < spacing[-1]))


def credible_levels(fit: Posterior, truth: dict[str, float]) -> list[float]:
    """The posterior's share below each true value, and then `sky_level`."""
    below = [np.mean(fit.samples[name] < truth[name]) for name in PARAMETERS]
    return [*map(float, below), sky_level(fit.samples, truth)]


def recover(seed: int, settings: Settings, detectors: Sequence[str], cache: Path) -> tuple[Posterior, dict[str, float]]:
    """Inject into new noise and fit as the command does, with a PSD estimated from that noise."""
    truth = draw(settings, np.random.default_rng([seed, 1]))
    job = Job(simulate(detectors, demo.GPS, truth, seed), settings, cache, threads=1)
    context = Context(job, demo.GPS, print)
    model: Any = settings.models[0]
    sampler = Sampler(model, context)
    return compare(sampler, sampler.prepare(context.segments), settings.effective_samples).signal, truth


def p_values(levels: NDArray) -> NDArray:
    return np.array([stats.kstest(column, "uniform").pvalue for column in levels.T])


def plot(levels: NDArray, names: Sequence[str] = COLUMNS, detectors: Sequence[str] = DETECTORS) -> Figure:
    count, x = len(levels), np.linspace(0, 1, 401)
    figure = Figure((7.6, 5), layout="constrained")
    axes = figure.add_subplot(aspect="equal", xlim=(0, 1), ylim=(0, 1))
    for chance in (0.6827, 0.9545, 0.9973):
        axes.fill_between(x, *np.divide(stats.binom.interval(chance, count, x), count), color="k", alpha=0.08, lw=0)
    colours = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000")
    for i, (name, column, p) in enumerate(zip(names, levels.T, p_values(levels), strict=True)):
        shares = np.mean(column <= x[:, None], axis=1)
        axes.plot(x, shares, ("-", "--", ":", "-.")[i // 5], color=colours[i % 5], lw=1.2, label=f"{name} ({p:.2f})")
    axes.set(xlabel="credible level", ylabel="share of injections within it")
    axes.set_title(f"{count} injections in {', '.join(detectors)}; bands of 1, 2 and 3 σ", fontsize=11)
    figure.legend(loc="outside right center", title="parameter (KS p-value)", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--injections", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("followup_pp.png"))
    args = parser.parse_args()
    rows, snrs, unconverged = [], [], 0
    with rb._Progress("Injections") as progress:
        for seed in range(args.injections):
            fit, truth = recover(seed, SETTINGS, DETECTORS, default_folder())
            rows.append(credible_levels(fit, truth))
            snrs.append(fit.best["network_snr"])
            unconverged += not fit.converged
            progress(seed + 1, args.injections)
    levels = np.array(rows)
    plot(levels).savefig(args.out, dpi=110)
    print("network SNR, 5, 50 and 95 %:", np.quantile(snrs, [0.05, 0.5, 0.95]).round(1))
    print("fits that did not converge (kept):", unconverged)
    print("KS p-values:", dict(zip(COLUMNS, p_values(levels).round(3).tolist(), strict=True)))
    print(f"combined by Fisher's method: {stats.combine_pvalues(p_values(levels)).pvalue:.2f}")


if __name__ == "__main__":
    main()
