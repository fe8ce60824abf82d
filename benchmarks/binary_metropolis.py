"""GW190814's posterior by importance sampling, beside that of a long run of Metropolis on the same likelihood.

python -m benchmarks.binary_metropolis
"""

import warnings

import roq_burst as rb
import roq_network as rn
from benchmarks.binary import EVENTS, Samples, side_by_side
from benchmarks.campaign import DATA
from roq_followup import measure_binary
from roq_followup.models.binary import prior
from roq_followup.models.binary.waveform import Waveform

EVENT = "GW190814"
STEPS = 60_000  # Of each chain.


def main() -> None:
    result = measure_binary((DATA / "strain" / EVENT).glob("*5"), EVENTS[EVENT])
    measurement = result.products["binary"].measurement
    priors = prior.for_sampling(measurement.model, measurement.chirp_mass, has_one_mode=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.ChainWarning)
        walked = rn.sample(measurement.posterior.likelihood, priors, STEPS, threads=2)
    columns = Waveform(measurement.model).columns(walked.samples, 0.0, 0.0)
    print(side_by_side(Samples(result.samples), Samples(columns), ("importance sampling", "Metropolis")))
    print(walked.summary())


if __name__ == "__main__":
    main()
