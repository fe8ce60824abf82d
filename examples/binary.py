"""A binary black hole's masses, spins and distance from detector strain, as one table of samples.

python examples/binary.py H1.hdf5 L1.hdf5 --gps 1126259462.42 --chirp-mass 25 35 --out samples.csv

The distance is uniform in Euclidean volume. For a report and a sky map too, run `python -m roq_followup.binary`.
"""

import argparse
import os
from pathlib import Path

import numpy as np

import roq_followup

COLUMNS = (
    *("chirp_mass", "mass_ratio", "chi_1", "chi_2", "phase", "theta_jn", "ra", "dec", "psi", "luminosity_distance"),
    *("log_likelihood", "network_snr", "mass_1", "mass_2", "chi_eff", "geocent_time"),
)
HEADER = ",".join(COLUMNS)
STEPS_PER_SAMPLE = 3  # --steps counts as a chain's steps would, of which about three make an effective sample.


def why_not(out: Path) -> str | None:
    """The reason not to write the samples there, if there is one. An earlier table of samples may be replaced."""
    if not out.parent.is_dir():
        return f"the folder of {out} does not exist"
    if not os.access(out.parent, os.W_OK):
        return f"the folder of {out} cannot be written to"
    if out.exists() and not out.is_file():
        return f"{out} is not a file; name one, such as {out / 'samples.csv'}"
    if out.exists():
        with out.open("rb") as file:
            if file.read(len(HEADER)) not in (b"", HEADER.encode()):
                return f"{out} holds something else than samples, and would be replaced; choose another --out"
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", metavar="FILE", help="each detector's strain")
    parser.add_argument("--gps", type=float, required=True, help="the time of the merger")
    parser.add_argument("--chirp-mass", type=float, nargs=2, required=True, metavar=("LOW", "HIGH"))
    parser.add_argument("--out", type=Path, default="samples.csv")
    parser.add_argument("--psd", metavar="FILE", help="a noise curve, in place of an estimate from the strain")
    parser.add_argument("--farthest", type=float, default=5000.0, help="the prior's largest distance, in Mpc")
    parser.add_argument("--steps", type=int, default=6000, help="the effort: three for each effective sample")
    given = parser.parse_args()

    try:
        if reason := why_not(given.out):
            parser.error(reason)
        if given.steps < 1:
            parser.error("--steps needs a positive number")
        result = roq_followup.measure_binary(
            given.files,
            given.gps,
            psd=given.psd,
            chirp_mass=given.chirp_mass,
            mass_ratio=(0.125, 1.0),
            distance=(10.0, given.farthest),
            euclidean=True,
            window=0.1,
            effective_samples=max(given.steps // STEPS_PER_SAMPLE, 100),
        )
        print(result)
        print(f"largest error in log L at the samples: {result.likelihood_error:.2g}")
        table = np.column_stack([result.samples[name] for name in COLUMNS])
        partial = given.out.with_name(f".{os.getpid()}.{given.out.name}")
        np.savetxt(partial, table, "%.17g", ",", header=HEADER, comments="")
        partial.replace(given.out)
    except (roq_followup.InputError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
