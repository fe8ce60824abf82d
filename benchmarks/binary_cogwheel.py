"""cogwheel's posterior for the data in a file, as its tutorial makes one with precession and higher modes.

`benchmarks.binary` runs this script, under another Python if cogwheel is installed apart.
"""

import sys
import time

import numpy as np


def main(given: str, found: str) -> None:
    began = time.perf_counter()
    from cogwheel import __version__, data, posterior, sampling

    stored = np.load(given)
    f, duration = stored["f"], float(stored["duration"])
    bins = np.round(f * duration).astype(int)
    strain = np.zeros((len(stored["data"]), bins[-1] + 1), complex)
    whitening = np.zeros(strain.shape)
    strain[:, bins], whitening[:, bins] = stored["data"], stored["psd"] ** -0.5
    sites = "".join(name[0] for name in stored["detectors"])
    gps, chirp_mass = float(stored["gps"]), tuple(stored["chirp_mass"])
    grid = np.arange(bins[-1] + 1) / duration
    event = data.EventData("event", grid, strain, whitening, sites, gps, gps - float(stored["start"]))

    problem = posterior.Posterior.from_event(
        event,
        np.mean(chirp_mass),
        "IMRPhenomXPHM",
        "IntrinsicLVCPrior",
        prior_kwargs={"mchirp_range": chirp_mass, "q_min": 0.125},
        ref_wf_finder_kwargs={"mchirp_range": chirp_mass, "f_ref": 20.0, "time_range": (-0.1, 0.1)},
    )
    problem.likelihood.asd_drift = np.ones(len(sites))  # It would rescale the PSD, and so change the posterior.
    options = {"n_live": 1000, "n_eff": int(stored["goal"]), "seed": 0, "verbose": False, "pool": int(stored["cores"])}
    sampler = sampling.Nautilus(problem, options)
    sampler._run()  # `run` would also profile it, which is slow.
    samples = sampler.load_samples()
    columns = {"chirp_mass": samples["mchirp"], "mass_ratio": samples["m2"] / samples["m1"]}
    columns["chi_eff"] = (samples["s1z"] + columns["mass_ratio"] * samples["s2z"]) / (1 + columns["mass_ratio"])
    q = columns["mass_ratio"]
    across = [np.hypot(samples[f"s{n}x_n"], samples[f"s{n}y_n"]) for n in (1, 2)]
    columns["chi_p"] = np.maximum(across[0], q * (4 * q + 3) / (4 + 3 * q) * across[1])
    columns |= {"luminosity_distance": samples["d_luminosity"], "dec": samples["dec"]}
    np.savez(found, weights=samples["weights"], seconds=time.perf_counter() - began, version=__version__, **columns)


if __name__ == "__main__":
    main(*sys.argv[1:])
