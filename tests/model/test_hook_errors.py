"""What a hook raises reaches the user as our error, with the hook, the state and the cause."""

import numpy as np
import pytest

import diffusions as df
from diffusions_builtin import Beta
from support import Custom

pytestmark = pytest.mark.filterwarnings("ignore::diffusions.DiffusionsWarning")
UNIT = df.Box([0], [1])


def failing_at(state):
    def hook(y):
        if np.any(np.abs(y - state) < 1e-7):
            raise ZeroDivisionError("mine")
        return np.sqrt(y * (1 - y))

    return hook


def assert_names(call, message):
    with pytest.raises(df.DiffusionsError, match=message + ".*ZeroDivisionError: mine") as caught:
        call()
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("hook", ["drift", "diffusion"])
@pytest.mark.parametrize("integrator", ["euler-maruyama", "milstein-diagonal", "bounded"])
def test_in_a_run_it_names_the_one_state_among_many(hook, integrator):
    hooks = [failing_at(0.123), failing_at(9)]
    p, y = Custom(UNIT, *(hooks if hook == "drift" else hooks[::-1])), np.full((500, 1), 0.6)
    y[321], message = 0.123, rf"Custom\.{hook} failed at y = \[0\.12[23]"
    assert_names(lambda: df.simulate(p, y, t_end=0.1, dt=0.1, integrator=integrator), message)
    assert_names(lambda: df.Ensemble(p, y, integrator=integrator).advance(0.1), message)


def test_before_a_run_it_names_the_state_that_was_probed():
    p = Custom(UNIT, failing_at(1), np.sqrt)
    assert_names(lambda: df.simulate(p, [0.5], t_end=1, dt=1), r"drift failed at y = \[1\.0\]")
    center = Custom(UNIT, np.negative, failing_at(0.5))
    for call in (lambda: df.moments_at(center, [0.1], 1), lambda: df.sameness(center, p)):
        assert_names(call, r"diffusion failed at y = \[0\.5\]")


def fail(*_, **__):
    raise ZeroDivisionError("mine")


class NoDraws(df.Law):
    logpdf = rvs = fail


@pytest.mark.parametrize(
    ("members", "options", "named"),
    [
        ({"domain": property(fail)}, {}, "Mine.domain"),
        ({"invariant": fail}, {"start": "invariant"}, "Mine.invariant"),
        ({"invariant": lambda _: NoDraws()}, {"start": "invariant"}, "NoDraws.rvs"),
        ({"transition": fail}, {"integrator": "exact"}, "Mine.transition"),
        ({}, {"integrator": type("Step", (df.EulerMaruyama,), {"step": fail})()}, "Step.step"),
    ],
)
def test_every_other_hook_is_named_too(members, options, named):
    p, options = type("Mine", (Beta,), members)(5, 0.4, 1), {"start": [0.5]} | options
    assert_names(lambda: df.simulate(p, t_end=0.01, dt=0.01, **options), named)


def test_a_hook_that_gives_complex_numbers_is_refused():
    with pytest.raises(df.InputError, match=r"Custom\.drift gave .*it must give real numbers"):
        df.simulate(Custom(UNIT, lambda y: np.emath.sqrt(-y), np.sqrt), [0.5], t_end=1, dt=1)
