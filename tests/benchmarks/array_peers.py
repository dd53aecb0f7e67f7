"""The five processes for NumPy, diffrax and sdepy. States are (K, particles).

Like the loops that people write, these apply no boundary rule, and only keep roots real.
"""

import numpy as np


def coefficients(kind, p, xp):
    """drift(y), and noise(y, dW, w), where w = (dW^2 - dt) / 4 for Milstein, or None."""

    def column(name):
        return np.reshape(getattr(p, name), (-1, 1))

    def root(x):
        return xp.sqrt(xp.maximum(x, 0))

    def shaken(variance, dW, w, slope):
        return root(variance) * dW if w is None else root(variance) * dW + slope() * w

    def running(operation, rows):
        """NumPy is quicker row by row, and XLA in one operation."""
        if xp is not np:
            return (xp.cumsum if operation is np.add else xp.cumprod)(rows, axis=0)
        rows = rows.copy()
        for i in range(1, len(rows)):
            operation(rows[i - 1], rows[i], out=rows[i])
        return rows

    def tails(operation, x):
        empty = xp.full((1, x.shape[1]), float(operation.identity))
        return running(operation, xp.concatenate([empty, x[::-1]]))[::-1]

    if kind == "wright-fisher":
        omega, theta = column("omega")[:-1] / 2, p.omega.sum() / 2

        def noise(y, dW, w):
            R = 1 - running(np.add, y)
            own = shaken(y * R / (R + y), dW, w, lambda: (R - y) / (R + y))
            share = own / R
            return own - y * (running(np.add, share) - share)

        return lambda y: omega - theta * y, noise
    if kind == "jacobi":

        def noise(y, dW, w):
            parts = xp.concatenate([y, 1 - y.sum(axis=0, keepdims=True)])
            own = shaken(p.c * parts, dW, w, lambda: p.c * (1 - 3 * parts))
            return own[:-1] - y * own.sum(axis=0)

        return lambda y: p.a * (y - column("pi")[:-1]), noise

    kappa, gain = column("kappa"), column("b") * column("S") / 2
    loss = column("b") / 2 - gain
    if kind != "generalized-dirichlet":

        def rest(y):
            return 1 - y if kind == "beta" else 1 - y.sum(axis=0)

        def noise(y, dW, w):
            r = rest(y)
            return shaken(kappa * y * r, dW, w, lambda: kappa * (r - y))

        return lambda y: gain * rest(y) - loss * y, noise

    ratio = np.diag(p.c)[:, None] / kappa[:-1] / 2

    shared = {}

    def terms(y):
        """Worked out once for the drift and the noise of a step."""
        if xp is not np or shared.get("y") is not y:
            R = 1 - running(np.add, y)
            inverse = 1 / R[:-1]
            shared.update(y=y, terms=(R[-1], inverse, tails(np.multiply, inverse)))
        return shared["terms"]

    def drift(y):
        r, inverse, U = terms(y)
        return U * (gain * r - loss * y + kappa * y * r * tails(np.add, ratio * inverse))

    def noise(y, dW, w):
        r, inverse, U = terms(y)
        return shaken(
            kappa * y * r * U,
            dW,
            w,
            lambda: kappa * U * (r - y + y * r * tails(np.add, inverse)),
        )

    return drift, noise


def with_numpy(kind, p, milstein):
    drift, noise = coefficients(kind, p, np)

    def run(start, steps, dt):
        rng, y = np.random.Generator(np.random.SFC64(1)), start.T.copy()
        dW = np.empty((p.noise_dim, len(start)))
        for _ in range(steps):
            rng.standard_normal(out=dW)
            dW *= dt**0.5
            y = y + drift(y) * dt + noise(y, dW, (dW * dW - dt) / 4 if milstein else None)
        return y.T

    return run


def with_diffrax(kind, p, milstein):
    """One jitted solve for all particles, with the Brownian path that it offers for fixed steps."""
    if milstein:
        return None  # Its Milstein is another scheme, for noises that commute.
    import diffrax
    import jax
    import lineax

    jax.config.update("jax_enable_x64", True)
    drift, noise = coefficients(kind, p, jax.numpy)

    @jax.jit
    def solve(y0, steps, dt):
        shape = jax.ShapeDtypeStruct((p.noise_dim, y0.shape[1]), y0.dtype)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: drift(y)),
            diffrax.ControlTerm(
                lambda t, y, _: lineax.FunctionLinearOperator(lambda dW: noise(y, dW, None), shape),
                diffrax.UnsafeBrownianPath(shape, jax.random.key(1)),
            ),
        )
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, steps * dt, dt, y0, **options).ys[0]

    return lambda start, steps, dt: np.asarray(solve(start.T, steps, dt)).T


def with_sdepy(kind, p, milstein):
    if milstein or p.diffusion(p.domain.center).ndim > 1:
        return None  # It has Euler-Maruyama only, with one noise to an equation.
    import sdepy

    drift, noise = coefficients(kind, p, np)

    @sdepy.integrate(q=0, sources={"dt", "dw"})
    def process(t, y):
        y = y.view()  # It changes its state in place.
        return {"dt": drift(y), "dw": noise(y, 1.0, None)}

    def run(start, steps, dt):
        options = {"paths": len(start), "vshape": p.dim, "rng": np.random.default_rng(1)}
        return np.asarray(process(x0=start.T, steps=steps + 1, **options)([0, steps * dt]))[-1].T

    return run
