"""The same work on us and on every peer, taking turns. It writes the table and its plot."""

import itertools
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import diffusions as df
from benchmarks.array_peers import with_diffrax, with_numpy, with_sdepy
from benchmarks.numba_peer import with_numba
from support import KINDS, SCHEMES

DIMS, PARTICLES = (1, 2, 10, 50), (1, 100, 10**4, 10**6)
DT = 0.02
MARK = "<!-- The benchmark writes what follows. -->\n"


def with_ours(kind, p, milstein):
    options = {"integrator": SCHEMES[milstein], "save_at": [], "backend": "compiled", "rng": 1}
    return lambda start, steps, dt: df.simulate(p, start, t_end=steps * dt, dt=dt, **options).final


FAST = {"ours": with_ours, "numba": with_numba}
SLOW = {"NumPy": with_numpy, "diffrax": with_diffrax, "sdepy": with_sdepy}


def easy(kind, K):
    """Every rate is near 1, and the last part is large, so that nothing is stiff."""
    omega = np.append(np.full(K, 6.0), 120 * K if K <= 50 else 6 * K * K)
    speed, beta = 2 / omega.sum(), np.cumsum(omega[::-1])[::-1][1:] + 3 * np.arange(K)[::-1]
    parameters = {
        "beta": {"alpha": omega[:-1], "beta": omega[-1], "kappa": speed},
        "dirichlet": {"omega": omega, "kappa": speed},
        "generalized-dirichlet": {"alpha": omega[:-1], "beta": beta, "kappa": speed},
        "wright-fisher": {"omega": omega},
        "jacobi": {"omega": omega, "c": speed},
    }
    return df.create(kind, **parameters[kind]), DT * (speed if kind == "wright-fisher" else 1)


def require_right(p, start, y, steps):
    """From exact draws: the law is kept, to six standard errors and the step's bias, and the
    particles have moved. At a rate of 1, their mean square move is 2 (1 - exp(-t)) variances.
    Of one particle, only that it is a likely state can be asked.
    """
    exact, n = p.invariant_moments(), len(y)
    z = (y - exact.mean) / np.sqrt(np.diag(exact.covariance))
    assert np.all(np.abs(z.mean(axis=0)) < 6 / n**0.5 + 0.02)
    if n > 1:
        assert np.all(np.abs((z * z).mean(axis=0) - 1) < 6 * (3 / n) ** 0.5 + 0.03)
        moved = np.mean((y - start) ** 2) / np.diag(exact.covariance).mean()
        assert moved > 0.4 * 2 * (1 - np.exp(-steps * DT))


def measure(kind, milstein, K, particles):
    """For each contender, the seconds of its first call, and the ns of a warm particle step."""
    p, dt = easy(kind, K)
    start = p.invariant().rvs(particles, rng=0)
    steps = int(np.clip(6e7 / (K * particles), 50, 10**6))
    runs = {name: make(kind, p, milstein) for name, make in (FAST | SLOW).items()}
    lengths = {name: steps if name in FAST else int(np.clip(steps / 10, 5, 2000)) for name in runs}
    seconds = {name: [] for name, run in runs.items() if run}
    for turn, name in itertools.product(range(4), seconds):
        if name in FAST or turn < 2:
            begun = time.perf_counter()
            y = runs[name](start, lengths[name], dt)
            seconds[name].append(time.perf_counter() - begun)
            require_right(p, start, y, lengths[name])
    return {n: (s[0], 1e9 * min(s[1:]) / lengths[n] / particles) for n, s in seconds.items()}


def plot(leads, path):
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    axes = figure.subplots(len(SCHEMES), len(DIMS), sharex=True, sharey=True)
    places = np.arange(len(PARTICLES))
    for ax, (scheme, K) in zip(axes.flat, itertools.product(SCHEMES, DIMS), strict=True):
        for i, kind in enumerate(KINDS):
            ax.semilogy(places + (i - 2) / 8, leads[scheme, kind, K], "o", ms=5, label=kind)
        ax.axhline(1, color="black", lw=0.8)
        ax.set_title(f"{scheme}, K = {K}", size="medium")
        ax.set_xticks(places, [f"$10^{np.log10(n):.0f}$" if n > 1 else "1" for n in PARTICLES])
        ax.set_yticks([0.5, 1, 2, 4, 8], ["0.5", "1", "2", "4", "8"])
        ax.minorticks_off()
    figure.supxlabel("particles", size="medium")
    figure.supylabel("the fastest peer's time over ours", size="medium")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=100)


def summary(leads):
    one, many = np.split(np.array(list(leads.values())), [1], axis=1)
    return (
        f"From 100 particles up, the lead is from {many.min():.2f} to {many.max():.1f}, with a "
        f"median of {np.median(many):.1f}. For one particle it is from {one.min():.2f} to "
        f"{one.max():.1f}."
    )


def main(page):
    header = ["process", "K", "particles", *FAST, *SLOW, "lead"]
    lines, leads = [], {}
    for milstein, scheme in enumerate(SCHEMES):
        lines += ["", f"## {scheme}", "", f"| {' | '.join(header)} |", "|---" * len(header) + "|"]
        for kind, K, particles in itertools.product(KINDS, DIMS, PARTICLES):
            found = measure(kind, bool(milstein), K, particles)
            lead = min(ns for name, (_, ns) in found.items() if name != "ours") / found["ours"][1]
            leads.setdefault((scheme, kind, K), []).append(lead)
            cells = [
                f"{float(f'{found[n][1]:.2g}'):,g} ({found[n][0]:.1f} s)" if n in found else "-"
                for n in FAST | SLOW
            ]
            verdict = f"{lead:.1f}" if lead >= 1 else f"**{lead:.2f}**"
            lines.append(f"| {kind} | {K} | {particles:,} | {' | '.join(cells)} | {verdict} |")
            print(lines[-1], flush=True)
    print(summary(leads))
    plot(leads, page.with_suffix(".png"))
    introduction = page.read_text().split(MARK)[0]
    page.write_text(introduction + "\n".join([MARK, summary(leads), *lines, ""]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
