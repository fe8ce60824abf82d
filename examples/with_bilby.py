"""`bilby.run_sampler` on our likelihood. It writes bilby's result file into ./outdir."""

import bilby
from toy_problem import PRIOR, likelihood, print_posterior

import roq_bilby


def main() -> None:
    bilby.core.utils.random.seed(1)
    priors = {name: bilby.core.prior.Uniform(low, high, name) for name, (low, high) in PRIOR.items()}
    like = roq_bilby.Likelihood(likelihood(), priors)
    options = {"nlive": 300, "sample": "unif", "bound": "multi", "check_point": False, "print_progress": False}
    result = bilby.run_sampler(like, priors, label="toy", sampler="dynesty", resume=False, save="json", **options)
    print_posterior(result.posterior[list(PRIOR)].to_numpy())
    print(f"ln Z: {result.log_bayes_factor:.2f} +/- {result.log_evidence_err:.2f}")


if __name__ == "__main__":
    main()
