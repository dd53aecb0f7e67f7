"""Whether the stated moments are those at which the moment equations come to rest."""

import numpy as np

from diffusions.harness.estimates import moment_names, moment_scales, moment_values
from diffusions.harness.findings import Outcome, Skipped, stated_moments
from diffusions.theory.account import Account

_TOLERANCE = 1e-6


def check_moment_limit(account: Account) -> Outcome:
    stated = stated_moments(account)
    if account.equations is None:
        raise Skipped(account.why_no("equations"))
    limit = account.equations.limit()
    if limit is None:
        return Outcome("fail", "The drift does not pull the mean back, so it has no single limit.")
    found, claimed = moment_values(limit), moment_values(stated)
    errors = np.abs(found - claimed) / (
        moment_scales(np.abs(limit.covariance)) + 1e-9 * np.abs(found) + 1e-300
    )
    worst = int(np.argmax(errors))
    if errors[worst] > _TOLERANCE:
        name = moment_names(account.names, account.dim)[worst]
        message = (
            f"{name} is stated as {claimed[worst]:.7g}, but "
            f"the drift and the noise lead to {found[worst]:.7g}."
        )
        return Outcome("fail", message, _TOLERANCE)
    return Outcome("pass", "The drift and the noise lead to the stated moments.", _TOLERANCE)
