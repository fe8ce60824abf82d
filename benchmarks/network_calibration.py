"""The network's PP plot: do `roq_network.sample`'s credible intervals hold injections as often as they claim?

python -m benchmarks.network_calibration --injections 100 --out docs/images/network_pp.png
"""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any

import lal
import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy import stats

import roq_burst as rb
import roq_network as rn
from benchmarks.followup_calibration import p_values, plot, sky_level

START, TC_RANGE = 1_400_000_000, (0.45, 0.55)
F = np.arange(20.0, 401.0)
PSD = {name: level * (1 + (60 / F) ** 4) for name, level in (("H1", 1.0), ("L1", 1.0), ("V1", 2.0))}
BOUNDS = {"f0": (100.0, 200.0), "drift": (-1e-4, 1e-4), "phase": (0.0, 2 * math.pi)}
NEAREST, FARTHEST = 0.1, 0.8
PRIOR: dict[str, Any] = BOUNDS | {"luminosity_distance": (NEAREST, FARTHEST, lambda distance: distance**2)}
PARAMETERS = ("f0", "drift", "phase", "theta_jn", "psi", "ra", "dec", "tc", "luminosity_distance")


@njit
def chirplet(f: NDArray, f0: float, drift: float, phase: float) -> NDArray:
    """A packet 40 Hz wide, whose frequencies arrive `drift` seconds later for each hertz."""
    return np.exp(-(((f - f0) / 40) ** 2) - 1j * np.pi * drift * (f - f0) ** 2 + 1j * phase)


def draw(rng: np.random.Generator) -> dict[str, float]:
    """One signal from the prior."""
    uniform = BOUNDS | {"psi": (0, math.pi), "ra": (0, 2 * math.pi), "tc": TC_RANGE}
    return {name: rng.uniform(*ends) for name, ends in uniform.items()} | {
        "theta_jn": math.acos(rng.uniform(-1, 1)),
        "dec": math.asin(rng.uniform(-1, 1)),
        "luminosity_distance": rng.uniform(NEAREST**3, FARTHEST**3) ** (1 / 3),
    }


def observe(p: dict[str, float], rng: np.random.Generator) -> dict[str, NDArray]:
    """Gaussian noise and the signal. LAL projects it, so it shares no code with the fit."""
    h = chirplet(F, p["f0"], p["drift"], p["phase"]) / p["luminosity_distance"]
    when, cos = lal.LIGOTimeGPS(START) + p["tc"], math.cos(p["theta_jn"])
    data = {}
    for name, psd in PSD.items():
        site = lal.cached_detector_by_prefix[name]
        sidereal = lal.GreenwichMeanSiderealTime(when)
        plus, cross = lal.ComputeDetAMResponse(site.response, p["ra"], p["dec"], p["psi"], sidereal)
        arrival = p["tc"] + lal.TimeDelayFromEarthCenter(site.location, p["ra"], p["dec"], when)
        signal = (plus * (1 + cos**2) / 2 - 1j * cross * cos) * h * np.exp(-2j * np.pi * F * arrival)
        data[name] = signal + rng.standard_normal(2 * F.size).view(complex) * np.sqrt(psd / 4)
    return data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--injections", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("network_pp.png"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", rb.ChainWarning)
    rule = rb.build_rule(chirplet, F, BOUNDS)
    rows, snrs, sizes = [], [], []
    with rb._Progress("Injections") as progress:
        for seed in range(args.injections):
            rng = np.random.default_rng([seed, 1])
            truth = draw(rng)
            like = rn.NetworkLikelihood(rule, observe(truth, rng), PSD, START, TC_RANGE, polarisation="inclination")
            posterior = rn.sample(like, PRIOR, 1000, seed, chains=1, burn=400)
            below = [np.mean(posterior.samples[name] < truth[name]) for name in PARAMETERS]
            rows.append([*below, sky_level(posterior.samples, truth)])
            snrs.append(np.median(posterior.samples["network_snr"]))
            sizes.append(min(posterior.ess.values()))
            progress(seed + 1, args.injections)
    levels, columns = np.array(rows), (*PARAMETERS[:-1], "distance", "sky area")
    plot(levels, columns).savefig(args.out, dpi=110)
    print("network SNR, least, 5, 50 and 95 %, and most:", np.quantile(snrs, [0, 0.05, 0.5, 0.95, 1]).round(1))
    print("effective samples of the worst parameter, least and median:", np.quantile(sizes, [0, 0.5]).round())
    print("KS p-values:", dict(zip(columns, p_values(levels).round(3).tolist(), strict=True)))
    print(f"combined by Fisher's method: {stats.combine_pvalues(p_values(levels)).pvalue:.2f}")


if __name__ == "__main__":
    main()
