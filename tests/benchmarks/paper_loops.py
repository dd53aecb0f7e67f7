"""The paper's second case as a skilled user would write it, with no boundary rule or records."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

DT = 0.025
# b S dt / 2, b (1 - S) dt / 2 and kappa dt for each component, and c dt / 2.
GAIN_1, LOSS_1, SPREAD_1 = 0.0625 * DT / 2, 0.0375 * DT / 2, DT / 80
GAIN_2, LOSS_2, SPREAD_2 = 0.6 * DT / 2, 0.9 * DT / 2, 0.3 * DT
COUPLING = -DT / 160


def euler_step(y1, y2, z1, z2):
    rest = 1 - y1 - y2
    U = 1 / (1 - y1)
    shared = y1 * rest * U
    y1 = y1 + U * (GAIN_1 * rest - LOSS_1 * y1 + COUPLING * shared)
    y1 += np.sqrt(np.maximum(SPREAD_1 * shared, 0.0)) * z1
    noise = np.sqrt(np.maximum(SPREAD_2 * y2 * rest, 0.0)) * z2
    return y1, y2 + GAIN_2 * rest - LOSS_2 * y2 + noise


def generator(seed):
    return np.random.Generator(np.random.SFC64(seed))


def with_numpy(particles, steps):
    rng, y, z = generator(1), np.zeros((2, particles)), np.empty((2, particles))
    for _ in range(steps):
        y = euler_step(*y, *rng.standard_normal(out=z))
    return np.column_stack(y)


jit = numba.njit(nogil=True, fastmath=True, error_model="numpy")
compiled_step = jit(euler_step)


@jit
def advance_share(y1, y2, steps, rng):
    z1, z2 = np.empty_like(y1), np.empty_like(y1)
    for _ in range(steps):
        # Drawing apart from the arithmetic lets the second loop be vectorised.
        for i in range(len(y1)):
            z1[i] = rng.standard_normal()
            z2[i] = rng.standard_normal()
        for i in range(len(y1)):
            y1[i], y2[i] = compiled_step(y1[i], y2[i], z1[i], z2[i])


def with_numba(particles, steps, threads):
    y = np.zeros((2, particles))
    with ThreadPoolExecutor(threads) as pool:
        for seed, (y1, y2) in enumerate(np.array_split(y, threads, axis=1)):
            pool.submit(
                advance_share,
                np.ascontiguousarray(y1),
                np.ascontiguousarray(y2),
                steps,
                generator(seed),
            )
    return y.T
