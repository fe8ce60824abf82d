"""A chain handed to corner, which draws ./corner.png, and to ArviZ, whose diagnostics are the check on ours."""

import arviz
import corner
from toy_problem import PRIOR, TRUTH, likelihood

import roq_burst as rb

CHAINS = 4


def main() -> None:
    chain = rb.metropolis(likelihood(), PRIOR, steps=25_000, seed=1, chains=CHAINS)
    labels = ["α [s]", "$f_0$ [Hz]", "$t_c$ [s]", "A"]
    corner.corner(chain.samples, labels=labels, truths=TRUTH).savefig("corner.png")

    for name, column, ess, rhat in zip(chain.names, chain.samples.T, chain.ess, chain.rhat, strict=True):
        draws = column.reshape(CHAINS, -1)  # The samples come chain after chain.
        print(f"{name}, ESS: {ess:.0f} (ArviZ {arviz.ess(draws):.0f})")
        print(f"{name}, R-hat: {rhat:.6f} (ArviZ {arviz.rhat(draws):.6f})")


if __name__ == "__main__":
    main()
