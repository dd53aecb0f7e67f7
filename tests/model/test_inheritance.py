"""A subclass is simulated as itself, and inherits no claim that it has made untrue."""

import pickle

import attrs
import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import diffusions as df
from diffusions_builtin import Beta, GeneralizedDirichlet, Jacobi, WrightFisher
from support import Custom, assert_mean

Y = np.array([[0.1], [0.5], [0.8]])


class Selected(Beta):
    def drift(self, y):
        return super().drift(y) + 4 * y * (1 - y)


class WithoutSuper(Beta):
    def drift(self, y):
        return self.b / 2 * (self.S - y) + 4 * y * (1 - y)


@attrs.frozen
class WithAField(Beta):
    s: float = 4

    def drift(self, y):
        return super().drift(y) + self.s * y * (1 - y)


class Selection:
    def drift(self, y):
        return super().drift(y) + 4 * y * (1 - y)


class FromAMixin(Selection, Beta):
    pass


class Grandchild(Selected):
    pass


class FromTheParentsMean(Beta):
    def drift(self, y):
        return self.b / 2 * (self.invariant_moments().mean - y) + 4 * y * (1 - y)


class OnTheInstance(Beta):
    def __init__(self, b, S, kappa):
        super().__init__(b, S, kappa)
        vars(self)["drift"] = lambda y: Beta.drift(self, y) + 4 * y * (1 - y)


class InANarrowWindow(Beta):
    def drift(self, y):
        return super().drift(y) + ((y - 0.31) ** 2 < 1e-10)


class Untraceable(Beta):
    def drift(self, y):
        return super().drift(y) + np.interp(y, [0, 0.5, 1], [0, 1, 0])


class LouderNoise(Beta):
    def noise(self, y, dW):
        return 2 * super().noise(y, dW)


class LouderThroughSelf(Beta):
    def noise(self, y, dW):
        return 2 * self.diffusion(y) * dW


class LouderDiffusion(WrightFisher):
    def diffusion(self, y):
        return 2 * super().diffusion(y)


class LouderAnew(Jacobi):
    noise_dim = 1

    def diffusion(self, y):
        return 2 * np.sqrt(y * (1 - y))


class Narrower(Beta):
    domain = df.Box([0], [0.5])


SELECTED = [Selected, WithoutSuper, WithAField, FromAMixin, Grandchild, FromTheParentsMean]
LOUDER = [
    LouderNoise(5, 0.4, 1),
    LouderThroughSelf(5, 0.4, 1),
    LouderDiffusion([2, 3]),
    LouderAnew(-2.5, 1, [0.4, 0.6]),
]
OTHERS = [OnTheInstance, InANarrowWindow, Untraceable, Narrower]


@pytest.mark.parametrize(
    "p", [*(cls(5, 0.4, 1) for cls in SELECTED + OTHERS), *LOUDER], ids=lambda p: type(p).__name__
)
def test_the_parents_claims_are_refused_with_the_reason(p):
    for claim in (p.invariant, p.invariant_moments):
        with pytest.raises(df.NoInvariant, match=r"overrides \w+.*another equation"):
            claim()
    with pytest.raises(df.NoTransition, match="another equation"):
        p.transition(Y, 1, np.random.default_rng(0))
    with pytest.raises(df.InputError, match=r"exact cannot serve .*another equation"):
        df.simulate(p, [0.3], t_end=1, integrator="exact")
    with pytest.raises(df.NoInvariant, match="another equation"):
        df.simulate(p, "invariant", t_end=1, dt=0.01)


@pytest.mark.parametrize(
    ("cls", "integrator"), [(Selected, "bounded"), (WithAField, "euler-maruyama")]
)
def test_it_reaches_its_own_mean(cls, integrator):
    def moment(k):
        return integrate.quad(lambda y: y ** (1 + k) * (1 - y) ** 2 * np.exp(8 * y), 0, 1)[0]

    options = {"particles": 1000, "integrator": integrator, "rng": 1}
    run = df.simulate(cls(5, 0.4, 1), [0.5], t_end=3, dt=0.01, **options)
    assert round(moment(1) / moment(0), 2) == 0.70
    assert_mean(run.final, moment(1) / moment(0))


@pytest.mark.parametrize("p", LOUDER, ids=lambda p: type(p).__name__)
def test_every_form_of_the_noise_follows_the_one_that_was_overridden(p):
    B = 4 * Y * (1 - Y)
    assert_allclose(p.noise(Y, np.ones((3, 1))) ** 2, B)
    assert_allclose(p.diffusion(Y).reshape(3, 1) ** 2, B)
    assert_allclose(p.covariance(Y)[..., 0], B)
    # With four times the variance, Beta(2, 3) becomes Beta(0.5, 0.75).
    assert df.sameness(p, Beta.from_law(0.5, 0.75, kappa=4)).coefficients
    assert df.moments_at(p, [0.4], [50]).covariance == pytest.approx(0.24 / 2.25)


def test_a_helper_that_shapes_the_equation_counts_as_a_hook():
    class WithoutU(GeneralizedDirichlet):
        def _terms(self, y):
            *terms, U = super()._terms(y)
            return *terms, np.ones_like(U)

    with pytest.raises(df.NoInvariant, match="overrides _terms"):
        WithoutU.from_law([5, 2], [7, 3]).invariant()


def test_fitting_refuses_a_law_that_is_not_the_subclasss():
    df.register("selected", Selected)
    try:
        with pytest.raises(df.InputError, match="Selected overrides drift"):
            df.fit("selected", [0.2, 0.3, 0.5, 0.45, 0.6])
        with pytest.raises(df.InputError, match="Selected overrides drift"):
            df.from_moments("selected", [0.4], [0.04])
    finally:
        df.unregister("selected")


class Plain(Beta):
    def describe(self, style):
        return style


class Delegating(Beta):
    def drift(self, y):
        return super().drift(y)


class Rewritten(Beta):
    def drift(self, y):
        return (self.b * self.S - self.b * y) / 2

    def noise(self, y, dW):
        return np.sqrt(self.kappa * y) * np.sqrt(1 - y) * dW


@pytest.mark.parametrize(
    "p", [Plain(5, 0.4, 1), Delegating(5, 0.4, 1), Rewritten(5, 0.4, 1), WithAField(5, 0.4, 1, 0)]
)
def test_a_subclass_with_the_same_equation_keeps_every_claim(p):
    assert p.invariant() == df.BetaLaw(2, 3)
    run = df.simulate(p, [0.9], t_end=0.4, save_at=[], integrator="exact", rng=1)
    assert_mean(run.final, 0.4 + 0.5 / np.e)


def test_a_faster_subclass_keeps_the_invariant_but_not_the_transitions():
    class Faster(Beta):
        def drift(self, y):
            return 9 * super().drift(y)

        def diffusion(self, y):
            return 3 * super().diffusion(y)

    assert Faster(5, 0.4, 1).invariant_moments().mean == pytest.approx(0.4)
    with pytest.raises(df.NoTransition):
        Faster(5, 0.4, 1).transition(Y, 1, np.random.default_rng(0))


def test_a_subclass_may_state_its_own_claims():
    class Restated(Selected):
        def invariant_moments(self):
            return df.Moments(super().invariant_moments().mean + 0.3, [[0.02]])

    class Shifted(WrightFisher):
        def drift(self, y):
            return super().drift(y) + (1 - y) / 2

        def invariant(self):
            return df.DirichletLaw(self.omega + np.array([1, 0]))

    assert Restated(5, 0.4, 1).invariant_moments().mean == pytest.approx(0.7)
    assert Shifted([2, 3]).invariant_moments().mean == pytest.approx(0.5)


def test_a_base_may_leave_a_helper_to_its_subclasses():
    class Base(Custom):
        def pull(self, y):
            raise NotImplementedError

        def drift(self, y):
            return self.pull(y)

        def invariant_moments(self):
            return self.moments

    class Whole(Base):
        def pull(self, y):
            return 0.5 - y

    assert Whole(df.Box(0, 1), None, np.sqrt, df.Moments(0.5, 1)).invariant_moments().mean == 0.5


def test_a_subclass_that_is_sent_elsewhere_behaves_the_same():
    class Local(Beta):
        def noise(self, y, dW):
            return 2 * super().noise(y, dW)

    p = pickle.loads(cloudpickle.dumps(Local(5, 0.4, 1)))
    assert_allclose(p.covariance(Y)[..., 0], 4 * Y * (1 - Y))
    with pytest.raises(df.NoInvariant):
        p.invariant()


@pytest.mark.parametrize("base", [df.MilsteinDiagonal, df.Bounded, df.Exact])
def test_a_subclass_of_an_integrator_takes_its_own_steps(base):
    class Still(base):
        def step(self, process, y, dt, dW):
            return y

        def sample(self, process, y, dt, rng):
            return y, {}

    run = df.simulate(Beta(5, 0.4, 1), Y, t_end=0.01, dt=0.01, integrator=Still())
    assert_allclose(run.final, Y)
