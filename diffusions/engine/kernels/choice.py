"""Choosing a plan's kernel, and keeping compiled ones for the next run."""

import attrs

from diffusions.engine.kernels.base import Kernel
from diffusions.engine.kernels.epochs import EpochsKernel
from diffusions.engine.kernels.numpy import SamplerKernel, SchemeKernel
from diffusions.engine.kernels.pieces import PieceKernel
from diffusions.engine.planning.plan import Plan
from diffusions.errors import InputError, warn
from diffusions.model.averages import TAKE_AVERAGES
from diffusions.recent import Recent
from diffusions.registry import name_of
from diffusions.symbolic.graph import Untraceable

_IN_BLOCKS = "in blocks of particles, as a probe at some states found none to affect another"
_kept = Recent[Kernel]()


def kernel_for(plan: Plan, *, quietly: bool = False) -> Kernel:
    method = plan.method
    if method.epochs:
        kernels = [kernel_for(attrs.evolve(plan, method=m), quietly=quietly) for m in method.epochs]
        return EpochsKernel(kernels, plan.account.changes, method.boundary(plan.boundary))
    if method.draws_with_numpy and plan.backend == "compiled":
        raise InputError(
            f"backend = 'compiled' cannot serve {method.name}, which here draws for itself, with "
            "NumPy. Use backend = 'auto'."
        )
    if method.draws_with_numpy or plan.backend == "numpy":
        return _on_numpy(plan)
    try:
        return _compiled(plan)
    except Untraceable as cause:
        process = name_of(plan.account.process)
        why = f"{process} with {method.name} cannot be compiled: it uses {cause}."
        why += f" {TAKE_AVERAGES}" * method.mixes_particles
        if plan.backend == "compiled":
            raise InputError(f"{why} Rewrite that, or use backend = 'numpy'.") from cause
        how = "with all particles at once" if plan.in_one_block else _IN_BLOCKS
        advice = f"It runs on the slower NumPy back end, {how}; backend = 'numpy' silences this."
        warn(None if quietly else f"{why} {advice}")
        return _on_numpy(plan)


def _on_numpy(plan: Plan) -> Kernel:
    method, boundary = plan.method, plan.method.boundary(plan.boundary)
    if method.takes_pieces:
        return PieceKernel(method, boundary)
    return (SamplerKernel if method.is_sampler else SchemeKernel)(method, method.step, boundary)


def _compiled(plan: Plan) -> Kernel:
    from diffusions.codegen.machine import host
    from diffusions.engine.kernels.compiled.kernel import CompiledKernel, lanes_for
    from diffusions.engine.kernels.compiled.pieces import CompiledPieceKernel

    method = plan.method
    for hook, reading in method.readings.items():
        # A stranger's scheme may do without a hook that cannot be traced.
        if reading.graph is None and (hook == "step" or "step" not in method.readings):
            raise Untraceable(f"{reading.obstacle}, in its {hook}")
    family = CompiledPieceKernel if method.takes_pieces else CompiledKernel
    lanes = None if method.takes_pieces else lanes_for(plan.particles)
    key = method.identity and (method.identity, plan.boundary, host(), lanes)
    return _kept.get(key if method.is_traced else None, lambda: family.of(plan))
