"""Error in law against cost, for four integrators, where the law piles up at the faces."""

import sys
import time
import warnings

import numpy as np
from matplotlib.figure import Figure

import diffusions as df
from support import stick_distance

PARTICLES, T_END = 50_000, 3
GAUSSIAN = [0.1, 0.01, 1e-3, 1e-4]
STEPS = {
    "euler-maruyama": GAUSSIAN,
    "milstein-diagonal": GAUSSIAN,
    "bounded": [1, 0.3, 0.1, 0.03],
}
BETA = df.create("beta", alpha=0.2, beta=0.5)
GENERALIZED = df.create("generalized-dirichlet", alpha=[0.5, 0.8], beta=[1.5, 0.6])
PLOTTED = {
    "Beta(0.2, 0.5)": (BETA, STEPS | {"exact": [T_END]}),
    "generalized Dirichlet (0.5, 0.8; 1.5, 0.6)": (GENERALIZED, STEPS),
}
TABULATED = [
    BETA,
    *(df.create(kind, omega=[0.3, 0.5, 0.4]) for kind in ("dirichlet", "wright-fisher")),
    GENERALIZED,
]


def measure(process, integrator, dt, particles=PARTICLES):
    options = {"dt": dt, "integrator": integrator, "save_at": [], "rng": 1}
    options["backend"] = "auto" if integrator == "exact" else "compiled"
    df.simulate(process, "invariant", t_end=dt, particles=particles, **options)
    begun = time.perf_counter()
    y = df.simulate(process, "invariant", t_end=T_END, particles=particles, **options).final
    seconds = time.perf_counter() - begun
    distance = stick_distance(process, y)
    print(f"{type(process).__name__:21}{integrator:18} dt {dt:<7g}{seconds:7.2f} s  {distance:.4f}")
    return seconds, distance


def plot(path):
    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, (title, (process, steps)) in zip(
        figure.subplots(1, 2, sharey=True), PLOTTED.items(), strict=True
    ):
        for integrator, ladder in steps.items():
            points = [measure(process, integrator, dt) for dt in ladder]
            ax.loglog(*zip(*points, strict=True), "o-", label=integrator)
        ax.axhspan(0, 1.36 / PARTICLES**0.5, color="0.9", label="sampling noise (95%)")
        ax.set(title=title, xlabel="seconds", ylim=(1e-3, 1))
    figure.axes[0].set_ylabel("Kolmogorov-Smirnov distance, worst stick")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=100)


def time_exact_draws():
    for omega in ([0.3, 0.5, 0.4], [5, 2, 3]):
        p, rounds = df.create("wright-fisher", omega=omega), []
        for seed in range(7):
            marks = [time.perf_counter()]
            df.simulate(
                p, [0.3, 0.3], t_end=0.1, save_at=[0.1], particles=10**6, integrator="exact"
            )
            marks.append(time.perf_counter())
            np.random.default_rng(seed).dirichlet(omega, 10**6)
            rounds.append(np.diff([*marks, time.perf_counter()]))
        ours, theirs = np.median(rounds, axis=0)
        print(
            f"A million exact draws, omega {omega}: {ours:.2f} s, {ours / theirs:.1f} times NumPy's"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", df.DiffusionsWarning)
    time_exact_draws()
    plot(sys.argv[1])
    print("200,000 particles:")
    for process in TABULATED:
        for integrator in ("euler-maruyama", "bounded"):
            measure(process, integrator, 0.01, 200_000)
