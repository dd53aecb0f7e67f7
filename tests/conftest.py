import pytest
from hypothesis import settings

from diffusions.harness import settings as check_settings
from diffusions.harness.formulas import law

pytest.register_assert_rewrite("support")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["fewer particles", pytest.param("as shipped", marks=pytest.mark.long)])
def default_sizes(request, monkeypatch):
    """In the quick twin, `check` takes its usual steps, with fewer particles and exact draws."""
    if request.param == "fewer particles":
        for name in ("_MOST_PARTICLES", "_ENOUGH_PARTICLES", "_FEWEST_PARTICLES"):
            monkeypatch.setattr(check_settings, name, getattr(check_settings, name) // 10)
        for name, budget in check_settings.BUDGET.items():
            monkeypatch.setitem(check_settings.BUDGET, name, budget / 10)
        monkeypatch.setattr(law, "_DRAWN_NUMBERS", law._DRAWN_NUMBERS // 10)
        monkeypatch.setattr(law, "_POINTS", law._POINTS // 4)
    return request.param
