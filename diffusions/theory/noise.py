"""How a process's noise is built."""

from enum import Enum, auto
from functools import reduce
from operator import or_

import numpy as np

from diffusions.model.domains import Simplex
from diffusions.model.equation import Equation
from diffusions.symbolic.function import Function
from diffusions.symbolic.noises import supports_of

_NUMBERS_AT_A_TIME = 2**20


class NoiseForm(Enum):
    DIAGONAL = auto()
    """B is diagonal."""
    MULTINOMIAL = auto()
    """On a simplex, B is some function of y times y_i (delta_ij - y_j), as for Wright-Fisher."""
    GENERAL = auto()


def noise_form(equation: Equation) -> NoiseForm:
    graph, K = equation.readings["noise"].graph, equation.dim
    if K == 1 or (graph is not None and _shares_no_noise(graph.for_algebra())):
        return NoiseForm.DIAGONAL
    # Terms may cancel, which only their values show.
    forms = {NoiseForm.DIAGONAL: True, NoiseForm.MULTINOMIAL: isinstance(equation.domain, Simplex)}
    points = equation.test_points
    for y in np.array_split(points, min(len(points), 1 + len(points) * K**2 // _NUMBERS_AT_A_TIME)):
        with np.errstate(all="ignore"):
            B, shape = equation.covariance(y), y[:, :, None] * (np.eye(K) - y[:, None])
            speed = np.einsum("nii->n", B) / np.einsum("nii->n", shape)
        tolerance = 1e-7 * np.abs(B).max(axis=(1, 2), keepdims=True)
        for form, fitted in zip(forms, (B * np.eye(K), speed[:, None, None] * shape), strict=True):
            forms[form] &= not np.any(np.abs(B - fitted) > tolerance)
    return next((form for form, holds in forms.items() if holds), NoiseForm.GENERAL)


def _shares_no_noise(noise: Function) -> bool:
    """Whether no Brownian motion drives two coordinates."""
    supports = supports_of(noise.outputs, noise.inputs[1])
    drivers = [supports[output.index] for output in noise.outputs]
    return sum(drivers) == reduce(or_, drivers)
