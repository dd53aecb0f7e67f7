"""A slice of the long study."""

import pytest

import diffusions as df
from validation.mistakes import HARMLESS, MISTAKES
from validation.right_processes import random_process

# The formulas give these mistakes away, so a token run will do.
TOKEN_RUN = {"particles": 100, "t_end": 0.01, "dt": 0.001, "backend": "numpy", "rng": 1}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_planted_mistake_is_blamed_on_the_formulas(name):
    report = df.check(MISTAKES[name], **TOKEN_RUN)
    assert report.verdict == "fail"
    assert "formulas are wrong" in report.findings[-1].message


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_change_does_not_fail(name):
    assert df.check(HARMLESS[name], **TOKEN_RUN).verdict == "inconclusive"


@pytest.mark.parametrize("number", [0, 6, 7, 13, 19])
def test_a_right_process_passes_with_the_defaults(number):
    assert df.check(random_process(number), rng=number).verdict == "pass"
