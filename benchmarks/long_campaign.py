"""The calibration of long binaries: neutron stars from 7 Hz, at network SNRs of 50 to 1,000.

    python -m benchmarks.long_campaign --out long

Every third source is seen by the Einstein Telescope alone, and the others by Cosmic Explorer too. LAL makes and
projects each, and the command is given the strain and the design curves. It writes long_pp.png.
"""

import math
from typing import Any

import numpy as np

import roq_followup
from benchmarks import campaign
from benchmarks import long_injection as injection
from benchmarks.timing import table
from roq_followup.models.binary.waveform import lambda_tilde

CASES = 30
SNRS = np.geomspace(50, 1000, CASES)
BAND, RATE = (7.0, 900.0), 2048
PRIORS: dict[str, Any] = {
    "chirp_mass": (1.185, 1.209),
    "mass_ratio": (0.5, 1.0),
    "max_spin": 0.05,
    "max_lambda": 2000.0,
}
LOUDEST_SHARE = 3.0  # No source's SNR is more times that of `injection.NEUTRON_STARS`, at one distance.


def draw_source(rng: np.random.Generator, names: tuple[str, ...], snr: float) -> dict[str, float]:
    """From the prior, given its SNR. At one SNR, sources that are uniform in volume go as the cube of their range."""
    usual = injection.network_snr(names, injection.NEUTRON_STARS, BAND)
    ratios = np.linspace(PRIORS["mass_ratio"][0], 1, 10_001)
    density = (1 + ratios) ** 0.4 / ratios**1.2
    while True:
        source = injection.NEUTRON_STARS | {
            "chirp_mass": math.sqrt(rng.uniform(*np.square(PRIORS["chirp_mass"]))),
            "mass_ratio": rng.choice(ratios, p=density / density.sum()),
            "theta_jn": math.acos(rng.uniform(-1, 1)),
            "phase": rng.uniform(0, 2 * math.pi),
            "ra": rng.uniform(0, 2 * math.pi),
            "dec": math.asin(rng.uniform(-1, 1)),
            "psi": rng.uniform(0, math.pi),
            "time_offset": rng.uniform(-0.1, 0.1),
        }
        for n in (1, 2):
            source[f"chi_{n}"] = rng.uniform(0, PRIORS["max_spin"]) * rng.uniform(-1, 1)
            source[f"lambda_{n}"] = rng.uniform(0, PRIORS["max_lambda"])
        if rng.random() < (injection.network_snr(names, source, BAND) / (LOUDEST_SHARE * usual)) ** 3:
            return injection.at_snr(names, source, BAND, snr)


def case(seed: int) -> campaign.Case:
    rng = np.random.default_rng([7, seed])
    names = injection.NETWORK if seed % 3 else injection.EINSTEIN_TELESCOPE
    truth: dict[str, Any] = draw_source(rng, names, SNRS[seed])
    series, start = injection.strain(names, truth, BAND[0], RATE, seed)
    result = roq_followup.measure_binary(
        {name: roq_followup.Strain(samples, start, RATE) for name, samples in series.items()},
        injection.GPS,
        band=BAND,
        psd={name: injection.curve_file(name) for name in names},
        tides=True,
        precessing=False,
        euclidean=True,
        **PRIORS,
    )
    q = truth["mass_ratio"]
    truth["chi_eff"] = (truth["chi_1"] + q * truth["chi_2"]) / (1 + q)
    truth["lambda_tilde"] = lambda_tilde(q, truth["lambda_1"], truth["lambda_2"])
    return {
        "levels": {name: float(np.mean(result.samples[name] < value)) for name, value in truth.items()},
        "snr": result.network_snr,
        "effective_samples": result.effective_samples,
        "likelihood_error": result.likelihood_error,
        "sky_area_90": result.sky_area_90,
        "warnings": [text for text in result.warnings if "higher modes" not in text],
    }


def campaigns() -> campaign.Campaigns:
    return {"neutron stars": (CASES, case)}


def main() -> None:
    groups, folder = campaign.run(campaigns, __doc__)
    (cases,) = groups.values()
    print(campaign.draw_pp([each["levels"] for each in cases], folder / "long_pp.png", ("ET", "or with CE too")))
    measures = ("snr", "effective_samples", "likelihood_error", "seconds")
    rows = [
        [name, *(f"{x:.3g}" for x in np.quantile([each[name] for each in cases], [0, 0.5, 1]))] for name in measures
    ]
    print(table(["", "least", "median", "most"], rows))
    for each in cases:
        for warning in each["warnings"]:
            print(f"seed {each['seed']}: {warning}")


if __name__ == "__main__":
    main()
