"""Right processes with random parameters, to count the harness's false alarms."""

import numpy as np

import diffusions as df
from support import KINDS


def random_process(number):
    """The kinds take turns, and so does K from 1 to 4. Shapes are from 2 to 20."""
    rng = np.random.default_rng([2013, number])
    kind, K = KINDS[number % 5], 1 + number // 5 % 4
    if kind in ("beta", "generalized-dirichlet"):
        law = {"alpha": rng.uniform(2, 20, K), "beta": rng.uniform(2, 20, K)}
    else:
        law = {"omega": rng.uniform(2, 20, K + 1)}
    process = df.create(kind, **law)
    if not hasattr(process, "kappa"):
        return process
    # A component relaxes at about B_ii / (2 var_i). These speeds put that within a factor of 2.
    moments = process.invariant_moments()
    rates = np.diag(process.covariance(moments.mean)) / (2 * np.diag(moments.covariance))
    return df.create(kind, **law, kappa=rng.uniform(1, 2, K) / rates)
