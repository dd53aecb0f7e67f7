"""What it costs to follow the time, the ensemble, or a row for each particle."""

import itertools
import statistics
import time

import attrs
import numba
import numpy as np

import diffusions as df

PARTICLES, STEPS, DT, TILE = 100_000, 2000, 0.001, 256
B, KAPPA = 1.9, 1.0


@numba.njit(fastmath=True, error_model="numpy", nogil=True)
def peer_step(y, z, rng, gain, loss, spread):
    """It also sums y and y (1 - y) of the new states, so that those take no pass of their own."""
    total = mixed = 0.0
    for first in range(0, len(y), TILE):
        tile = y[first : first + TILE]
        for n in range(len(tile)):
            z[n] = rng.standard_normal()
        for n in range(len(tile)):
            x = tile[n]
            x += gain - loss * x + np.sqrt(max(spread * x * (1 - x), 0.0)) * z[n]
            tile[n] = x = min(max(x, 0.0), 1.0)
            total += x
            mixed += x * (1 - x)
    return total, mixed


@numba.njit(fastmath=True, error_model="numpy", parallel=True)
def peer_loop(y, rngs, steps):
    """The mixing beta model on all cores, each with a generator of its own."""
    shares, z = y.reshape(len(rngs), -1), np.empty((len(rngs), TILE))
    m, mixed = y.mean(), (y * (1 - y)).mean()
    for _ in range(steps):
        v = total = more_mixed = 0.0
        for n in numba.prange(len(y)):
            v += (y[n] - m) ** 2
        v /= len(y)
        loss = B * mixed / (mixed + v) / 2 * DT
        for i in numba.prange(len(rngs)):
            sums = peer_step(shares[i], z[i], rngs[np.int64(i)], loss * m, loss, KAPPA * v * DT)
            total += sums[0]
            more_mixed += sums[1]
        m, mixed = total / len(y), more_mixed / len(y)


@attrs.frozen
class Constant(df.Diffusion):
    b: object = 4.0
    S: object = 0.5
    kappa: object = 0.1
    domain = df.Box([0], [1])

    def drift(self, y):
        return self.b / 2 * (self.S - y)

    def diffusion(self, y):
        return np.sqrt(self.kappa * y * (1 - y))


class Seasonal(Constant):
    def drift(self, y, t):
        return self.b / 2 * (self.S + 0.3 * np.sin(t) - y)

    def diffusion(self, y, t):
        return np.sqrt(self.kappa * np.exp(np.cos(t) / 3) * y * (1 - y))


def medians(programs, rounds=7):
    """Seconds. The programs take turns, after one round in which they compile."""
    seconds = {name: [] for name in programs}
    for _ in range(1 + rounds):
        for name, program in programs.items():
            begun = time.perf_counter()
            program()
            seconds[name].append(time.perf_counter() - begun)
    return {name: statistics.median(each[1:]) for name, each in seconds.items()}


def mixing():
    start, p = df.BetaLaw(2, 5).rvs(PARTICLES, rng=1), df.create("mixing-beta", b=B, kappa=KAPPA)
    v, M = start.var(), start.mean() * (1 - start.mean())
    e = np.exp(-(B - KAPPA * M) * STEPS * DT)

    def verify(y):
        assert abs(y.var() / (M * v * e / (M - v + v * e)) - 1) < 0.03

    def peer():
        y, threads = start[:, 0].copy(), numba.get_num_threads()
        rngs = [np.random.Generator(np.random.SFC64(i)) for i in range(threads)]
        peer_loop(y[: len(y) // threads * threads], numba.typed.List(rngs), STEPS)
        verify(y)

    def ours(**options):
        return lambda: verify(
            df.simulate(p, start, t_end=STEPS * DT, dt=DT, rng=1, **options).final
        )

    # The peer records nothing on the way.
    programs = {"ours": ours(save_at=[]), "numba": peer, "ours with 101 records": ours()}
    found = medians(programs | {"ours on one thread": ours(save_at=[], threads=1)})
    for name, seconds in found.items():
        each = seconds / PARTICLES / STEPS * 1e9
        print(
            f"mixing beta, {name}: {each:.2f} ns a step, {seconds / found['ours']:.2f} times ours"
        )


def steps():
    rows = np.random.default_rng(0).uniform(0.9, 1.1, (3, PARTICLES, 1))
    processes = {
        "constant": Constant(),
        "time": Seasonal(),
        "epochs": df.Epochs({t / 5: Constant(S=0.4 + t / 50) for t in range(10)}),
        "rows": Constant(4 * rows[0], 0.5 * rows[1], 0.1 * rows[2]),
    }
    for integrator, count in (("euler-maruyama", 8000), ("trapezoidal", 4000), ("bounded", 400)):
        options = {"t_end": 2, "dt": 2 / count, "particles": PARTICLES, "integrator": integrator}
        found = medians(
            {
                name: lambda p=p, o=options: df.simulate(p, 0.5, **o)
                for name, p in processes.items()
            },
            5,
        )
        ratios = (f"{name} {seconds / found['constant']:.2f}" for name, seconds in found.items())
        print(f"{integrator}, times a run with constant coefficients:", ", ".join(ratios))


def swaps():
    makers = {
        "beta, K = 1": lambda s: df.create("beta", b=4 * s, S=0.4 * s, kappa=0.1 * s),
        "Dirichlet, K = 2": lambda s: df.create("dirichlet", omega=[5 * s, 2, 3], kappa=s),
        "Wright-Fisher, K = 2": lambda s: df.create("wright-fisher", omega=[5 * s, 2, 3]),
        "mixing beta": lambda s: df.create("mixing-beta", b=2 * s, kappa=s),
        "Dirichlet, K = 10": lambda s: df.create("dirichlet", omega=s * np.arange(3, 14)),
    }
    for name, make in makers.items():
        processes = itertools.cycle([make(s) for s in np.linspace(1.01, 1.2, 300)])
        y = np.tile((p := next(processes)).domain.center, (PARTICLES, 1))
        ensemble = df.Ensemble(p, y)

        def swap(ensemble=ensemble, processes=processes):
            ensemble.process = next(processes)

        def step(ensemble=ensemble):
            ensemble.advance(1e-4)

        found = medians({"a new process": swap, "then a step": step, "another step": step}, 250)
        print(f"{name}:", ", ".join(f"{what} {s * 1e3:.2f} ms" for what, s in found.items()))


if __name__ == "__main__":
    mixing()
    steps()
    swaps()
