"""Derivatives of hooks, as functions of the states. They can be traced if the hook can."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from diffusions.arguments import Array
from diffusions.model.domains import Domain, real_faces
from diffusions.model.equation import Equation
from diffusions.model.points import safe_span
from diffusions.recent import Recent
from diffusions.symbolic.array import Traced
from diffusions.symbolic.columns import slopes_along_columns
from diffusions.symbolic.derivatives import partial_derivative
from diffusions.symbolic.function import Function
from diffusions.symbolic.jets import Jet
from diffusions.symbolic.reading import Reading

Field: TypeAlias = Callable[[Array], Array]

# Finite differences of the noise are taken this far inside, over this share of the room there.
_CLEARANCE, _SHARE_OF_ROOM = 1e-7, 1e-3
_worked_out = Recent[Function]()


def jet_of(reading: Reading, domain: Domain) -> Jet:
    return Jet(reading, partial(safe_span, domain))


def gradient(equation: Equation, scalar: Field) -> Field:
    return _partials(equation, scalar, stride=1)


def divergence_of_covariance(equation: Equation) -> Field:
    """sum_j d_j B_ij."""
    K, slopes = equation.dim, _partials(equation, equation.covariance, stride=equation.dim)
    return lambda y: np.sum(slopes(y).reshape(*y.shape[:-1], K, K), axis=-2)


def _partials(equation: Equation, function: Field, stride: int) -> Field:
    """For each j in turn, the slopes along y_j of every stride-th result from the j-th on."""
    reading, K = equation.read(function), equation.dim
    if (graph := reading.graph) is None:
        jet = jet_of(reading, equation.domain)
        return lambda y: np.concatenate(
            [jet.first(y, unit)[..., j % stride :: stride] for j, unit in enumerate(np.eye(K))], -1
        )

    def differentiated() -> Function:
        traced = graph.for_algebra()
        each = (
            partial_derivative(traced.outputs[j % stride :: stride], y_j)
            for j, y_j in enumerate(traced.inputs[0])
        )
        return Function(traced.inputs, [slope for slopes in each for slope in slopes])

    return _worked_out.get((graph.signature, stride), differentiated)


def weighted_noise_slopes(equation: Equation) -> Callable[[Array, Array], Array]:
    """From y and weights w (..., M), sum_m w_m sum_k sigma_km d_k sigma_im, on faces too."""
    domain, noise = equation.domain, equation.readings["noise"].graph
    if noise is None:
        return lambda y, weights: np.sum(
            np.stack([s[..., m] for m, s in enumerate(noise_slopes(equation, y))], axis=-1)
            * weights[..., None, :],
            axis=-1,
        )

    def exact() -> Function:
        traced = noise.for_algebra()
        y, dW = traced.inputs
        graph = y[0].graph
        margins = Traced.of(graph, domain.margins(Traced.of(graph, [y]))).nodes[0]
        outside = [margin < 0 for margin in margins[real_faces(domain)]]
        weights = [graph.variable() for _ in dW]
        return Function([y, weights], slopes_along_columns(traced, weights, never=outside))

    return _worked_out.get((noise.signature, domain), exact)


def noise_slopes(equation: Equation, y: Array) -> Iterator[Array]:
    """For each noise m, sum_k sigma_km d_k sigma as (..., K, M), from points inside the domain."""
    domain = equation.domain
    near_face = domain.margins(y).min(axis=-1, keepdims=True) < _CLEARANCE
    y = np.where(near_face, y + _CLEARANCE * (domain.center - y), y)
    for column in np.moveaxis(equation.sigma(y), -1, 0):
        h = _SHARE_OF_ROOM * safe_span(domain, y, column)
        ahead, behind = (equation.sigma(y + s * h * column) for s in (1, -1))
        yield (ahead - behind) / (2 * h[..., None])
