"""The paper's second case against hand-written loops, taking turns in one run."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import peers

import diffusions as df

PARTICLES, STEPS, ROUNDS = 10_000, 4000, 7
THREADS = os.cpu_count()
PROCESS = df.create("generalized-dirichlet", alpha=[5, 2], beta=[7, 3], kappa=[1 / 80, 3 / 10])


def ours(particles=PARTICLES, steps=STEPS):
    options = {"particles": particles, "threads": THREADS, "backend": "compiled", "rng": 1}
    return df.simulate(PROCESS, [0, 0], t_end=steps * peers.DT, dt=peers.DT, **options).final


def seconds(work):
    begun = time.perf_counter()
    result = work()
    return time.perf_counter() - begun, result


def require_right(y):
    """Five standard errors, and 2% for the step and for what is left of the start."""
    exact = PROCESS.invariant_moments()
    sd = np.sqrt(np.diag(exact.covariance))
    assert np.all(np.abs(y.mean(axis=0) - exact.mean) < (5 / len(y) ** 0.5 + 0.02) * sd)
    assert np.all(np.abs(y.std(axis=0) - sd) < (5 / (2 * len(y)) ** 0.5 + 0.02) * sd)


def main():
    print(f"First call, with loading LLVM and compiling: {seconds(lambda: ours(1, 1))[0]:.2f} s")
    contenders = {
        "bounded-diffusions": ours,
        "numba loop": lambda: peers.with_numba(PARTICLES, STEPS, THREADS),
        "NumPy loop": lambda: peers.with_numpy(PARTICLES, STEPS),
    }
    for work in contenders.values():
        require_right(work())
    rounds = [[seconds(work)[0] for work in contenders.values()] for _ in range(ROUNDS)]
    medians = np.median(rounds, axis=0)
    print(f"{PARTICLES:,} particles, {STEPS:,} steps, {THREADS} threads, median of {ROUNDS}:")
    for name, median in zip(contenders, medians, strict=True):
        cost = 1e9 * median / PARTICLES / STEPS
        print(f"  {name:20}{cost:6.2f} ns a particle step, {median / medians[0]:5.1f} times ours")
    with tempfile.TemporaryDirectory() as folder:
        demo = [sys.executable, "-m", "diffusions", "compare", "--example", "paper"]
        taken, _ = seconds(
            lambda: subprocess.run(demo, cwd=folder, capture_output=True, check=True)
        )
    print(f"The demo: {taken:.1f} s")


if __name__ == "__main__":
    main()
