"""Side-by-side timings. `python -m benchmarks` runs them all and writes their sections of docs/validation.md."""
