"""An integrator at work on one process."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import attrs

from diffusions.arguments import Array
from diffusions.errors import InputError
from diffusions.integrators.base import Integrator, Order, Step, as_sampler, substeps_of
from diffusions.integrators.boundary import Boundary
from diffusions.integrators.bounded import Bounded, order_of_moves, sweeps_of, why_no_moves
from diffusions.integrators.bounded.sweeps import Sweeps
from diffusions.integrators.euler_maruyama import EulerMaruyama
from diffusions.integrators.milstein_diagonal import MilsteinDiagonal
from diffusions.integrators.trapezoidal import Trapezoidal
from diffusions.locks import cached_property
from diffusions.model.calls import call
from diffusions.model.inheritance import author_of
from diffusions.registry import find_integrator, name_of
from diffusions.symbolic.reading import Reading
from diffusions.theory.account import Account


@attrs.frozen(eq=False)
class Method:
    account: Account
    integrator: Integrator
    must_compile: bool = False

    @classmethod
    def of(cls, account: Account, integrator: str | Integrator, backend: str = "auto") -> "Method":
        """If the integrator has no objection to the process."""
        given = account, find_integrator(integrator), backend == "compiled"
        method = EpochsMethod(*given) if account.epochs else cls(*given)
        for own in method.epochs or [method]:
            if (objection := own._objection()) is not None:
                when = f" from t = {own.account.span[0]:g}" * bool(method.epochs)
                name = name_of(own.account.process)
                raise InputError(f"{method.name} cannot serve {name}{when}: {objection}")
        return method

    def _objection(self) -> str | None:
        objection: str | None = self.account.ask(self.integrator, "objection")
        if objection is None and self.account.varies and not self.needs_dt:
            return "it takes no steps, between which the coefficients could change."
        return objection

    @property
    def epochs(self) -> Sequence["Method"]:
        return ()

    @property
    def name(self) -> str:
        return name_of(self.integrator)

    @property
    def is_sampler(self) -> bool:
        return as_sampler(self.integrator) is not None

    @cached_property
    def takes_pieces(self) -> bool:
        """Whether it is `bounded`'s own moves, which the engine runs stage by stage. They give way
        to exact transitions, unless the step must be compiled.
        """
        cls, account = type(self.integrator), self.account
        if any(author_of(cls, hook) is not Bounded for hook in ("sample", "stepper")):
            return False
        return (self.must_compile or account.transition is None) and not why_no_moves(account)

    @cached_property
    def sweeps(self) -> Sweeps:
        return sweeps_of(self.account)

    @property
    def is_stiff(self) -> bool:
        """If so, a step may be cut into pieces, and slowed."""
        return self.takes_pieces and self.sweeps.is_stiff

    @property
    def bears_long_steps(self) -> bool:
        """The second-order moves of `bounded` do, up to about a relaxation time."""
        return self.takes_pieces and self.order.weak == 2

    def pieces_in(self, dt: float, y: Array) -> float:
        """Of a step: the mean over these states."""
        return self.sweeps.pieces_in(dt, y) if self.is_stiff else 1

    def boundary(self, rule: str) -> Boundary:
        return Boundary.of(self.account, rule, self.integrator._is_repaired_singly)

    @property
    def draws_with_numpy(self) -> bool:
        """If so, a particle's path depends on its block and on the version of NumPy."""
        return self.is_sampler and not self.takes_pieces

    @property
    def needs_dt(self) -> bool:
        return (sampler := as_sampler(self.integrator)) is None or sampler.needs_dt

    @property
    def substeps(self) -> int:
        return substeps_of(self.integrator)

    @property
    def normals(self) -> int:
        """How many a Gaussian step takes."""
        return self.substeps * self.account.noise_dim

    @cached_property
    def order(self) -> Order:
        if self.takes_pieces and self.account.transition is not None:
            return order_of_moves(self.account)
        order: Order = self.account.ask(self.integrator, "order")
        if not (self.account.is_timed or self.account.has_averages):
            return order
        return attrs.evolve(order, strong=min(order.strong, 1), weak=min(order.weak, 2))

    @property
    def lag(self) -> float:
        """The share of a step after which the time and the averages are read, for all of it.
        Reading them halfway keeps the second order of any scheme.
        """
        return 0.5 if self.account.varies and self.order.weak > 1 else 0.0

    @property
    def is_exact(self) -> bool:
        return self.is_sampler and self.order.weak == math.inf

    @cached_property
    def step(self) -> Any:
        """(y, dt, dW) for a Gaussian scheme, with `normals` of variance dt, and (y, dt, rng) for a
        sampler.
        """
        cls, hook = type(self.integrator), "sample" if self.is_sampler else "step"
        # An inherited `stepper` would take the parent's steps.
        if issubclass(author_of(cls, "stepper"), author_of(cls, hook)):
            step = self.account.ask(self.integrator, "stepper")
        else:
            step = partial(getattr(self.integrator, hook), self.account.seen)
        if self.substeps > 1:
            step = partial(_with_shorter_increments, step, self.substeps**-0.5)
        return partial(call, self.integrator, hook, step)

    @property
    def is_ours(self) -> bool:
        """If so, its steps depend on the process through the drift and the noise alone."""
        schemes = (EulerMaruyama, MilsteinDiagonal, Trapezoidal)
        return type(self.integrator) in schemes or self.takes_pieces

    @cached_property
    def readings(self) -> dict[str, Reading]:
        """Of the hooks, and of a stranger's scheme, which may add numbers of its own."""
        account = self.account
        if self.is_sampler or self.is_ours:
            return dict(account.readings)
        count = len(account.samples)
        dW = account.increments(count * self.substeps).reshape(count, -1)
        step = account.read(self.step, 1e-12, 1e-6 * dW)
        return {**account.readings, "step": step}

    @property
    def mixes_particles(self) -> bool:
        """By itself, and not through `average`."""
        readings = self.readings.values()
        return self.account.mixes_particles or any(each.mixes_particles for each in readings)

    @property
    def interacts(self) -> bool:
        return self.account.has_averages or self.mixes_particles

    @property
    def is_traced(self) -> bool:
        return all(reading.graph for reading in self.readings.values())

    @cached_property
    def identity(self) -> Hashable | None:
        """Traced methods with equal identities take the same steps."""
        graphs = [reading.signature for reading in self.readings.values()]
        if not all(graphs) or self.account.seen is not self.account.process:
            return None
        return type(self.integrator), self.account.domain, *graphs


@attrs.frozen(eq=False)
class EpochsMethod(Method):
    """Each epoch has a method of its own. This says what holds for the run as a whole."""

    @cached_property
    def epochs(self) -> Sequence[Method]:
        return [Method(each, self.integrator, self.must_compile) for each in self.account.epochs]

    @cached_property
    def takes_pieces(self) -> bool:
        return any(method.takes_pieces for method in self.epochs)

    @cached_property
    def sweeps(self) -> Sweeps:
        """Of the stiffest epoch."""
        each = (method.sweeps for method in self.epochs if method.takes_pieces)
        return min(each, key=lambda sweeps: (not sweeps.is_stiff, sweeps.coarse_step))

    @property
    def draws_with_numpy(self) -> bool:
        return any(method.draws_with_numpy for method in self.epochs)

    @cached_property
    def order(self) -> Order:
        orders = (method.order for method in self.epochs)
        return min(orders, key=lambda order: (order.weak, order.strong))

    @cached_property
    def readings(self) -> dict[str, Reading]:
        each = enumerate(method.readings for method in self.epochs)
        return {f"{name} {i}": reading for i, own in each for name, reading in own.items()}

    @cached_property
    def identity(self) -> None:
        pass


def _with_shorter_increments(step: Step, scale: float, y: Array, dt: float, dW: Array) -> Array:
    return step(y, dt, dW * scale)
