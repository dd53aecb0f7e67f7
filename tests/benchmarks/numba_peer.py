"""The five processes as an expert would write them in numba, for any K.

Each thread has its own generator and works through tiles that stay in cache. Normals are drawn
apart from the arithmetic, so that the loops over particles are vectorised.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

TILE = 256
jit = numba.njit(nogil=True, fastmath=True, error_model="numpy")


@jit
def remainder(y, rest):
    rest[:] = 1.0
    for i in range(y.shape[0]):
        for n in range(y.shape[1]):
            rest[n] -= y[i, n]


@jit
def beta(y, z, work, gain, loss, spread, ratio, milstein):
    for i in range(y.shape[0]):
        g, d, k = gain[i], loss[i], spread[i]
        for n in range(y.shape[1]):
            x, w = y[i, n], z[i, n]
            step = g * (1 - x) - d * x + np.sqrt(max(k * x * (1 - x), 0.0)) * w
            y[i, n] = x + step + (k * (1 - 2 * x) * (w * w - 1) / 4 if milstein else 0.0)


@jit
def dirichlet(y, z, work, gain, loss, spread, ratio, milstein):
    rest = work[0]
    remainder(y, rest)
    for i in range(y.shape[0]):
        g, d, k = gain[i], loss[i], spread[i]
        for n in range(y.shape[1]):
            x, r, w = y[i, n], rest[n], z[i, n]
            step = g * r - d * x + np.sqrt(max(k * x * r, 0.0)) * w
            y[i, n] = x + step + (k * (r - x) * (w * w - 1) / 4 if milstein else 0.0)


@jit
def generalized_dirichlet(y, z, work, gain, loss, spread, ratio, milstein):
    rest, R, U, coupling, inverses = work[0], work[1], work[2], work[3], work[4]
    remainder(y, rest)
    for n in range(y.shape[1]):
        R[n], U[n], coupling[n], inverses[n] = rest[n], 1.0, 0.0, 0.0
    for i in range(y.shape[0] - 1, -1, -1):
        g, d, k = gain[i], loss[i], spread[i]
        if i < y.shape[0] - 1:
            for n in range(y.shape[1]):
                inverse = 1 / R[n]
                U[n] *= inverse
                coupling[n] += ratio[i] * inverse
                inverses[n] += inverse
        for n in range(y.shape[1]):
            x, r, w, u = y[i, n], rest[n], z[i, n], U[n]
            R[n] += x
            step = (
                u * (g * r - d * x + k * x * r * coupling[n]) + np.sqrt(max(k * x * r * u, 0.0)) * w
            )
            slope = k * u * (r - x + x * r * inverses[n])
            y[i, n] = x + step + (slope * (w * w - 1) / 4 if milstein else 0.0)


@jit
def wright_fisher(y, z, work, gain, loss, spread, ratio, milstein):
    R, inverse, taken, k = work[0], work[1], work[2], spread[0]
    for n in range(y.shape[1]):
        R[n], inverse[n], taken[n] = 1.0, 1.0, 0.0
    for i in range(y.shape[0]):
        g, d = gain[i], loss[i]
        for n in range(y.shape[1]):
            x, w = y[i, n], z[i, n]
            r = R[n] - x
            own = np.sqrt(max(k * x * r * inverse[n], 0.0)) * w
            own += k * (r - x) * inverse[n] * (w * w - 1) / 4 if milstein else 0.0
            y[i, n] = x + g - d * x + own - x * taken[n]
            R[n], inverse[n] = r, 1 / r
            taken[n] += own * inverse[n]


@jit
def jacobi(y, z, work, gain, loss, spread, ratio, milstein):
    rest, total, k, K = work[0], work[1], spread[0], y.shape[0]
    remainder(y, rest)
    total[:] = 0.0
    for i in range(K + 1):
        part = y[i] if i < K else rest
        for n in range(y.shape[1]):
            x, w = part[n], z[i, n]
            own = np.sqrt(max(k * x, 0.0)) * w
            z[i, n] = own + (k * (1 - 3 * x) * (w * w - 1) / 4 if milstein else 0.0)
            total[n] += z[i, n]
    for i in range(K):
        g, d = gain[i], loss[i]
        for n in range(y.shape[1]):
            y[i, n] += g - d * y[i, n] + z[i, n] - y[i, n] * total[n]


def loop_of(step, milstein):
    @jit
    def advance(states, steps, noises, rng, gain, loss, spread, ratio):
        for first in range(0, len(states), TILE):
            y = np.ascontiguousarray(states[first : first + TILE].T)
            z, work = np.empty((noises, y.shape[1])), np.empty((5, y.shape[1]))
            flat = z.reshape(-1)
            for _ in range(steps):
                for n in range(flat.size):
                    flat[n] = rng.standard_normal()
                step(y, z, work, gain, loss, spread, ratio, milstein)
            for n in range(y.shape[1]):
                for i in range(y.shape[0]):
                    states[first + n, i] = y[i, n]

    return advance


LOOPS = {
    (step.__name__.replace("_", "-"), milstein): loop_of(step, milstein)
    for step in (beta, dirichlet, generalized_dirichlet, wright_fisher, jacobi)
    for milstein in (False, True)
}


def with_numba(kind, p, milstein):
    ones, ratio = np.ones(p.dim), np.zeros(p.dim)
    if kind in ("wright-fisher", "jacobi"):
        spread = ones * getattr(p, "c", 1)
        gain, loss = spread * p.omega[:-1] / 2, spread * p.omega.sum() / 2
    else:
        gain, loss, spread = p.b * p.S / 2, p.b * (1 - p.S) / 2, p.kappa
    if kind == "generalized-dirichlet":
        ratio[:-1] = np.diag(p.c) / p.kappa[:-1] / 2

    def run(start, steps, dt):
        y, threads = start.copy(), min(os.cpu_count(), len(start))

        def work(seed, share):
            rng = np.random.Generator(np.random.SFC64(seed))
            LOOPS[kind, milstein](
                share, steps, p.noise_dim, rng, gain * dt, loss * dt, spread * dt, ratio
            )

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads), np.array_split(y, threads)))
        return y

    return run
