"""Is the residual test fair? Injections of the template itself, with and without a burst on top, beside noise alone.

python -m benchmarks.binary_residuals --out FOLDER

Each case's p-value is its rank among all the cases of noise, which stand in for its own background.
"""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks import binary_campaigns, campaign
from benchmarks import wavelets_injections as bursts
from benchmarks.binary_campaigns import GPS
from benchmarks.campaign import Campaigns, Case
from roq_followup.fitting.settings import Settings
from roq_followup.models import BINARY
from roq_followup.models.binary import injection

DETECTORS = ("H1", "L1")
OPTIONS = {"chirp_mass": (20, 45), "distance": (200, 2000), "effective_samples": 100, "residual": True}
OPTIONS |= {"approximant": "IMRPhenomXAS", "glitches": False}
BURST_SNR = 10


def tested(has_burst: bool, seed: int) -> Case:
    settings = Settings.from_options(BINARY, {**OPTIONS, "seed": seed, "background": 0 if has_burst else 2})
    rng = np.random.default_rng([4, seed])
    truth = binary_campaigns.from_prior(settings, rng)
    sources = injection.simulate(DETECTORS, GPS, truth, int(rng.integers(2**31)))
    if has_burst:
        seen = bursts.project(bursts.ringdown(rng), DETECTORS, truth["ra"], truth["dec"], truth["psi"])
        for source, spectrum in zip(sources, bursts.scaled(seen, BURST_SNR).values(), strict=True):
            time = GPS - source.start + truth["time_offset"] + 0.05
            source.samples[:] += source.rate * np.fft.irfft(spectrum * np.exp(-2j * np.pi * bursts.F * time))
    found = binary_campaigns.measure(sources, settings).fits["residual"]
    return {"snr_90": found.snr_90, "log_bayes": found.log_bayes, "background": found.background}


def campaigns() -> Campaigns:
    return {"the template": (20, partial(tested, False)), "with a burst": (10, partial(tested, True))}


def main() -> None:
    groups, _ = campaign.run(campaigns, __doc__)
    noise = np.array([limit for case in groups["the template"] for limit in case["background"]])
    for name, group in groups.items():
        p_values = np.array([(1 + np.sum(noise >= case["snr_90"])) / (1 + noise.size) for case in group])
        uniform = stats.ks_2samp([case["snr_90"] for case in group], noise).pvalue
        caught = np.sum(p_values < 0.05)
        print(f"{name}: {caught} of {len(group)} have p < 0.05; the KS test against noise gives {uniform:.2g}")


if __name__ == "__main__":
    main()
