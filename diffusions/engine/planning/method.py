"""An integrator at work on one process."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, Self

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
    def of(cls, account: Account, integrator: str | Integrator, backend: str = "auto") -> Self:
        """If the integrator has no objection to the process."""
        method = cls(account, find_integrator(integrator), backend == "compiled")
        if (objection := account.ask(method.integrator, "objection")) is not None:
            raise InputError(f"{method.name} cannot serve {name_of(account.process)}: {objection}")
        return method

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
        return self.account.ask(self.integrator, "order")  # type: ignore[no-any-return]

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
            step = partial(getattr(self.integrator, hook), self.account.process)
        if self.substeps > 1:
            step = partial(_with_shorter_increments, step, self.substeps**-0.5)
        return partial(call, self.integrator, hook, step)

    @cached_property
    def readings(self) -> dict[str, Reading]:
        """Of the hooks, and of a stranger's scheme, which may add numbers of its own."""
        account = self.account
        if self.is_sampler or type(self.integrator) in (
            EulerMaruyama,
            MilsteinDiagonal,
            Trapezoidal,
        ):
            return dict(account.readings)
        count = len(account.samples)
        dW = account.increments(count * self.substeps).reshape(count, -1)
        step = account.read(self.step, 1e-12, 1e-6 * dW)
        return {**account.readings, "step": step}

    @property
    def mixes_particles(self) -> bool:
        return any(reading.mixes_particles for reading in self.readings.values())

    @property
    def is_traced(self) -> bool:
        return all(reading.graph for reading in self.readings.values())

    @cached_property
    def identity(self) -> Hashable | None:
        """Traced methods with equal identities take the same steps."""
        graphs = [reading.signature for reading in self.readings.values()]
        return (type(self.integrator), self.account.domain, *graphs) if all(graphs) else None


def _with_shorter_increments(step: Step, scale: float, y: Array, dt: float, dW: Array) -> Array:
    return step(y, dt, dW * scale)
