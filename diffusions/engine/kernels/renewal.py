"""Keeping a compiled kernel for a process that differs only in its numbers."""

from contextlib import suppress
from typing import Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.engine.planning.method import Method
from diffusions.errors import HookError
from diffusions.model.diffusion import Diffusion
from diffusions.model.rows import OwnRows, members_of
from diffusions.symbolic.graph import Untraceable
from diffusions.theory.account import Account
from diffusions.theory.changing.choice import suited
from diffusions.theory.changing.varying import VaryingAccount
from diffusions.theory.noise import shares_no_noise

# Whether `bounded` finds a process stiff is judged anew once a number has changed by this factor.
_MUCH = 4


@attrs.frozen(eq=False)
class Renewal:
    method: Method
    """Its account takes the parameters as givens."""
    account: VaryingAccount
    needs_its_noise: bool
    """Whether the steps rest on a form of the noise that other numbers could spoil."""

    @classmethod
    def of(cls, method: Method) -> Self | None:
        """If the method's steps follow from the traced hooks alone."""
        if not (method.is_ours and method.is_traced):
            return None
        account = attrs.evolve(_opened(method.account), crowd=method.account.crowd)
        if not account.is_traced:
            return None
        noise = account.graphs[1].for_algebra()
        needs_form = method.takes_pieces or method.substeps > 1
        is_delicate = needs_form and account.dim > 1 and not shares_no_noise(noise)
        return cls(attrs.evolve(method, account=account), account, is_delicate)

    def is_alike(self, process: Diffusion) -> bool:
        """Whether it is plain to see that only its numbers differ, and that those will do."""
        then = self.account
        if (
            type(process) is not type(then.process)
            or self.needs_its_noise
            or self.method.takes_pieces
        ):
            return False
        old, new = members_of(then.process), members_of(process)
        for a, b in ((old[name], new[name]) for name in old.keys() & new.keys()):
            if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
                if a.shape != b.shape:
                    return False
            elif a is not b and (callable(a) or isinstance(a, str | bool | Diffusion)):
                return False
        return Account(process).domain == then.domain

    def account_for(self, process: Diffusion, t: float) -> Account | None:
        """If all that the kernel was made from holds for this process too."""
        then = self.account
        if then.own_rows is None and type(process) is type(then.process):
            # Any other influence would give another form, or none.
            influences = attrs.evolve(then.influences, rows=OwnRows(process, {}))
            now = attrs.evolve(then, process=process, span=(t, t), influences=influences)
        else:
            now = _opened(Account(process, span=(t, t)))
        with suppress(Untraceable, HookError):
            if (now.domain, now.own_rows) == (then.domain, then.own_rows):
                (form, old), (new_form, new) = (a.trace.form_and_numbers for a in (then, now))
                if form == new_form and (old == new or self._keeps_facts(now, np.divide(new, old))):
                    return now
        return None

    def _keeps_facts(self, now: VaryingAccount, ratios: Array) -> bool:
        then = self.account
        if self.method.takes_pieces and not 1 / _MUCH < ratios.min() <= ratios.max() < _MUCH:
            return False
        if self.needs_its_noise:
            old, new = (a.generic_values(then.samples)[-1].ravel() for a in (then, now))
            if not np.allclose(new * (old @ old), old * (new @ old), rtol=1e-9, atol=0):
                return False
        return now.face_pattern == then.face_pattern


def _opened(account: Account) -> VaryingAccount:
    opened = suited(account, opens_numbers=True)
    assert isinstance(opened, VaryingAccount)
    return opened
