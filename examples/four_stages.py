"""The paper's four stages, and its posterior of four parameters, from Part I of roq_burst.py alone."""

import numpy as np

import roq_burst as rb

F = np.fft.rfftfreq(32 * 64, 1 / 64)  # 32 s at 64 Hz.
TRUTH = {"alpha": 1.0, "f0": 0.25, "tc": 0.1, "amplitude": 7.85}  # An SNR of 10.
PRIOR = {"alpha": (0.02, 2.0), "f0": (0.01, 1.0), "tc": (-0.5, 0.5), "amplitude": (0.1, 10.0)}
DATA = rb.sine_gaussian(F, **TRUTH) + rb.gaussian_noise(F, psd=1.0, seed=1)


def main() -> None:
    # Stage 1, the basis. Waveforms change fastest at small alpha, so the training points are densest there.
    rng = np.random.default_rng(0)
    alphas = np.geomspace(*PRIOR["alpha"], 4000)
    training = [rb.sine_gaussian(F, alpha, rng.uniform(*PRIOR["f0"]), rng.uniform(*PRIOR["tc"])) for alpha in alphas]
    basis = rb.greedy_basis(training, tol=1e-12).basis

    # Stage 2, the nodes.
    interpolant = rb.empirical_interpolation(basis)
    print(f"nodes: {interpolant.indices.size} of {F.size} frequencies")

    # Stage 3, the weights, which the likelihood makes with `rb.roq_weights`.
    like = rb.PaperLikelihood(interpolant, F, DATA, psd=1.0, bounds=PRIOR)
    print(f"largest error in log L: {like.error:.2g}")

    # Stage 4, the chain.
    samples = rb.fisher_metropolis(like, PRIOR, steps=500_000, seed=1, start=TRUTH)
    for name, column in samples.items():
        print(f"{name}: {column.mean():.4f} +/- {column.std():.4f}")


if __name__ == "__main__":
    main()
