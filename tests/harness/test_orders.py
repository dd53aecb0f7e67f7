import pytest

import diffusions as df
from support import long_and_quick, typical


class Overclaiming(df.EulerMaruyama):
    def order(self, process):
        return df.Order(1, 1, "always")


@pytest.mark.parametrize(
    ("kind", "K", "integrator", "strong"),
    long_and_quick(
        [("beta", 1, "milstein-diagonal", 1)],
        [("beta", 1, "euler-maruyama", 0.5), ("dirichlet", 2, "milstein-diagonal", 0.5)],
    ),
)
def test_measured_orders_are_those_of_the_theory(kind, K, integrator, strong):
    order = df.measure_order(typical(kind, K), integrator, rng=1)
    # 1/2 and 1 must be told apart; a slope over four finite steps is not yet its limit.
    assert order.strong == pytest.approx(strong, abs=0.15)
    assert order.weak == pytest.approx(1, abs=0.15)
    assert order.declared.strong == strong


def test_at_a_reachable_face_the_order_is_lost():
    order = df.measure_order(
        df.create("beta", alpha=0.2, beta=0.5), "milstein-diagonal", particles=8000, rng=1
    )
    assert order.strong < 0.6
    assert order.boundary_events > 0


def test_an_integrator_that_claims_too_much_fails(default_sizes):
    report = df.check(df.create("beta", alpha=5, beta=5), Overclaiming(), particles=5000, rng=1)
    assert [f.name for f in report.findings if f.verdict == "fail"] == ["order"]
