"""GW150914 with IMRPhenomXAS: one call of a network's likelihood, against bilby's full and fast ones."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import roq_burst as rb
import roq_followup
import roq_network as rn
from benchmarks.timing import agree, faster, ratio_table, side_by_side

GPS, CHIRP_MASS = 1126259462.42, (25.0, 35.0)
LOWEST = 20.0  # Hz
WINDOW = 0.1  # s on each side of that time.
RANGES = {
    "chirp_mass": CHIRP_MASS,
    "mass_ratio": (0.125, 1.0),
    "chi_1": (-0.99, 0.99),
    "chi_2": (-0.99, 0.99),
    "phase": (0.0, 2 * math.pi),
}


def files(data: Path) -> list[str]:
    return sorted(map(str, (data / "strain" / "GW150914").iterdir()))


def bilbys_likelihoods(strain: roq_followup.Conditioned, rule: rb.Rule, best: dict[str, float], folder: Path) -> dict:
    import bilby
    from bilby.core.prior import PriorDict, Uniform
    from bilby.gw import likelihood, source

    import roq_bilby

    bilby.core.utils.logger.setLevel("ERROR")
    seconds, rate = round(1 / np.diff(strain.f)[0]), 2 * strain.f[-1]
    detectors = bilby.gw.detector.InterferometerList(list(strain.data))
    for detector in detectors:
        spectrum = np.pad(strain.data[detector.name], (round(strain.f[0] * seconds), 0))
        detector.set_strain_data_from_frequency_domain_strain(spectrum, rate, seconds, strain.start)
        detector.minimum_frequency, detector.maximum_frequency = strain.f[[0, -1]]
        detector.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(strain.f, strain.psd[detector.name])
    ranges = rule.bounds | {"geocent_time": (GPS - WINDOW, GPS + WINDOW)}
    priors = PriorDict(best | {name: Uniform(*ends) for name, ends in ranges.items()})

    def generator(model: Any, **more: float) -> Any:
        arguments = {"waveform_approximant": "IMRPhenomXAS", "reference_frequency": LOWEST, **more}
        return bilby.gw.WaveformGenerator(seconds, rate, strain.start, model, waveform_arguments=arguments)

    roq = roq_bilby.export_rule(
        rule, folder / "rule.hdf5", waveform_generator=generator(source.binary_black_hole_roq), priors=priors
    )
    binned = generator(source.lal_binary_black_hole_relative_binning, minimum_frequency=LOWEST)
    return {
        "full": likelihood.GravitationalWaveTransient(
            detectors, generator(source.lal_binary_black_hole, minimum_frequency=LOWEST)
        ),
        "ROQ, on our rule": likelihood.ROQGravitationalWaveTransient(detectors, priors=priors, **roq),
        "relative binning": likelihood.RelativeBinningGravitationalWaveTransient(detectors, binned, dict(best)),
        "multiband": likelihood.MBGravitationalWaveTransient(
            detectors, generator(source.binary_black_hole_frequency_sequence), CHIRP_MASS[0], priors=priors
        ),
    }


def per_call(strain: roq_followup.Conditioned, rule: rb.Rule, folder: Path) -> str:
    """At posterior samples that all differ in their masses, so that neither side can reuse a waveform."""
    times = (GPS - strain.start - WINDOW, GPS - strain.start + WINDOW)
    # `accuracy` is for the worst template anywhere in the prior. The error at the samples is measured below.
    like = rn.NetworkLikelihood(
        rule, strain.data, strain.psd, strain.start, times, polarisation="inclination", accuracy=1.0
    )
    samples = rn.importance_sample(like, RANGES | {"luminosity_distance": (10.0, 5000.0, np.square)}, 300).samples
    samples["geocent_time"] = strain.start + samples["tc"]
    rows = np.unique(samples["chirp_mass"], return_index=True)[1][::2]
    thetas = np.column_stack([samples[name][rows] for name in like.names])
    thetas[:, -2] = samples["geocent_time"][rows] - strain.start  # As bilby gets it, rounded to 2e-7 s.
    names = (*like.names[:-2], "geocent_time", "luminosity_distance")
    points = [{name: float(samples[name][row]) for name in names} for row in rows]
    peers = bilbys_likelihoods(strain, rule, points[like(thetas).argmax()], folder)
    exact = np.array([peers["full"].log_likelihood_ratio(point) for point in points])
    agree("log L", like(thetas), exact, within=1e-2)

    found = []
    for name, peer in peers.items():

        def theirs(peer: Any = peer) -> list[float]:
            return [peer.log_likelihood_ratio(point) for point in points]

        seconds = side_by_side(lambda: [like(theta) for theta in thetas], theirs)
        error = "" if name == "full" else f" (off by {np.abs(theirs() - exact).max():.1g})"
        found.append(faster("one call from Python", f"bilby's {name}{error}", *np.divide(seconds, len(points))))
    error = f"{np.abs(like(thetas) - exact).max():.1g}"
    return f"At {len(points)} samples our log L is within {error} of bilby's full likelihood.\n\n{ratio_table(found)}"


def section(data: Path) -> str:
    strain = roq_followup.condition(files(data), GPS, duration=4, after=1.2)
    model = rn.lal_waveform("IMRPhenomXAS", LOWEST, dominant_mode=True)
    rule = rb.build_rule(model, strain.f, RANGES, tol=1e-7, training=2000, validation=3000)
    with tempfile.TemporaryDirectory() as name:
        calls = per_call(strain, rule, Path(name))
    introduction = (
        "GW150914 in H1 and L1 with IMRPhenomXAS, on 4 s from 20 to 1,024 Hz, with one rule for chirp masses of 25 to "
        "35. The strain is the LIGO Scientific and Virgo Collaborations', from GWOSC."
    )
    return f"{introduction}\n\n{calls}"
