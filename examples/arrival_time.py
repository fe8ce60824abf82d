"""The paper's three treatments of the arrival time tc, and its search over tc by FFT."""

import numpy as np
from numpy.typing import NDArray
from toy_problem import BOUNDS, DATA, PRIOR, TRUTH, WEIGHTS, F, templates

import roq_burst as rb


def delayed(f: NDArray, alpha: float, f0: float, delay: float) -> NDArray:
    """The name tc is reserved, so as a parameter of the basis it takes another."""
    return rb.sine_gaussian(f, alpha, f0, tc=delay)


def main() -> None:
    rule = rb.build_rule(rb.sine_gaussian, F, BOUNDS)
    wide_rule = rb.build_rule(delayed, F, {**BOUNDS, "delay": PRIOR["tc"]})
    like, wide = rb.ROQLikelihood(rule, DATA, tc_range=PRIOR["tc"]), rb.ROQLikelihood(wide_rule, DATA)
    print(f"nodes for tc = 0: {rule.nodes.size}")
    print(f"nodes with tc in the basis: {wide_rule.nodes.size}")

    # Each treatment puts the shift either in the weights or in the waveform.
    treatments = {
        "the tc = 0 rule reused": (like, rule.nodes, False),
        "tc in the basis": (wide, wide_rule.nodes, False),
        "interpolated weights": (like, rule.nodes, True),
    }
    for name, (roq, nodes, in_weights) in treatments.items():
        errors = []
        for alpha, f0, tc, amplitude in templates():
            h = rb.sine_gaussian(nodes, alpha, f0, 0.0 if in_weights else tc, amplitude)
            fast = roq.weights_at(tc if in_weights else 0.0) @ h
            exact = np.vdot(DATA, WEIGHTS * rb.sine_gaussian(F, alpha, f0, tc, amplitude))
            errors.append(abs(fast.real - exact.real))
        print(f"largest error in <s|h>, {name}: {max(errors):.2g}")

    # One FFT gives the overlap at every time in the segment, however narrow the likelihood's own range.
    *_, tc, amplitude = like.search(TRUTH[:2], tc_range=(-16, 16))
    print(f"FFT search, tc: {tc:.4f} (injected {TRUTH[2]})")
    print(f"FFT search, amplitude: {amplitude:.2f} (injected {TRUTH[3]})")


if __name__ == "__main__":
    main()
