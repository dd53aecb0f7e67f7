"""Whether the hooks make a diffusion at all: shapes, finite values, and one consistent noise."""

import numpy as np

from diffusions.errors import brief
from diffusions.harness.findings import Outcome
from diffusions.model.diffusion import dense_diffusion, require_hook_shapes
from diffusions.model.points import interior_points, scattered_points
from diffusions.theory.subject import Subject


def check_shapes(subject: Subject) -> Outcome:
    process, K = subject.process, subject.process.dim
    require_hook_shapes(process)
    y = interior_points(process.domain, 6)
    hooks = {"drift": process.drift, "diffusion": process.diffusion}
    for name, hook in hooks.items():
        rows = hook(y)
        for points, expected in (
            (y[0], rows[0]),
            (y.reshape(2, 3, K), rows.reshape(2, 3, *rows.shape[1:])),
        ):
            found = hook(points)
            if np.shape(found) != expected.shape or not np.allclose(
                found, expected, equal_nan=True
            ):
                return Outcome(
                    "fail",
                    f"{name} gives another result when y has shape {points.shape}. Treat each "
                    "point by itself, with y[..., i] and axis=-1.",
                )
    if subject.law is not None:
        shapes = np.shape(subject.law.rvs(6, rng=0)), np.shape(subject.law.logpdf(y))
        if shapes != ((6, K), (6,)):
            return Outcome(
                "fail", f"For 6 points, rvs and logpdf give shapes {shapes}, not {((6, K), (6,))}."
            )
    if subject.moments is not None:
        C = subject.moments.covariance
        if not np.allclose(C, C.T, rtol=1e-6, atol=1e-12 * np.abs(C).max()):
            return Outcome("fail", "The stated covariance is not symmetric.")
    return Outcome("pass", "The hooks give the right shapes.")


def check_finite(subject: Subject) -> Outcome:
    process = subject.process
    count = max(20, 2000 // process.dim)
    y = np.concatenate([scattered_points(process.domain, count), subject.typical_points[:count]])
    for name, hook in (("drift", process.drift), ("diffusion", process.diffusion)):
        for point in y[~np.isfinite(hook(y)).reshape(len(y), -1).all(axis=-1)]:
            return Outcome(
                "fail", f"{name} is not finite at y = {brief(point)}, inside the domain."
            )
    return Outcome("pass", f"The drift and the noise are finite at {len(y):,} points inside.")


def check_noise(subject: Subject) -> Outcome:
    process = subject.process
    y = interior_points(process.domain, max(4, 200 // process.dim))
    dW = np.random.default_rng(0).standard_normal((len(y), process.noise_dim))
    B, sigma = process.covariance(y), dense_diffusion(process, y)
    eigenvalues = np.linalg.eigvalsh(B)
    for point in y[eigenvalues[:, 0] < -1e-10 * np.abs(eigenvalues).max(axis=-1)]:
        return Outcome("fail", f"B is not positive semi-definite at y = {brief(point)}.")
    for claim, found, expected in (
        ("covariance(y) is not sigma sigma^T", B, sigma @ sigma.swapaxes(1, 2)),
        ("noise(y, dW) is not sigma dW", process.noise(y, dW), np.vecdot(sigma, dW[:, None])),
    ):
        if not np.allclose(found, expected, rtol=1e-9, atol=1e-12 * np.abs(expected).max()):
            return Outcome("fail", f"{claim}, with the sigma that diffusion(y) gives.")
    return Outcome("pass", "B is positive semi-definite, and agrees with sigma and the noise.")
