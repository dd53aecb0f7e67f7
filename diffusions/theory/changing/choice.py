"""Which class of account a process needs."""

import numpy as np

from diffusions.model.epochs import Epochs
from diffusions.model.influences import Influences
from diffusions.theory.account import Account
from diffusions.theory.changing.epochs import EpochsAccount
from diffusions.theory.changing.varying import VaryingAccount


def suited(plain: Account, opens_numbers: bool = False) -> Account:
    """If it opens the numbers, the parameters of the hooks become givens, like the time."""
    given, (first, last) = (plain.process, plain.given_names), plain.span
    if isinstance(plain.process, Epochs):
        return EpochsAccount(*given, span=plain.span)
    influences = Influences.of(plain.process, np.linspace(first, last, 1 + 4 * (last > first)))
    if not (influences.are_any or opens_numbers):
        return plain
    return VaryingAccount(
        *given, span=plain.span, influences=influences, opens_numbers=opens_numbers
    )
