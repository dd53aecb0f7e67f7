"""A process that comes from a Python file."""

import json

import pytest

import diffusions as df
from support import command

MODEL = """
import dataclasses, pathlib
import numpy as np
import diffusions as df

pathlib.Path(__file__).with_name("was-run").touch()

@dataclasses.dataclass
class Pull(df.Diffusion):
    rate: float
    domain = df.Box([-1], [1])
    def drift(self, y): return -self.rate * y
    def diffusion(self, y): return np.sqrt(1 - y**2)
    def invariant_log_density(self, y): return (self.rate - 1) * np.log(1 - y**2)

class Unfinished(df.Diffusion):
    pass

ready, number = Pull(3), 3
"""
EXPERIMENT = """
start = [0.5]
t_end = 0.1
dt = 0.001
[[process]]
kind = "model.py:Pull"
rate = 3
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/model.py").write_text(MODEL)
    (tmp_path / "mine/run.toml").write_text(EXPERIMENT)
    (tmp_path / "broken.py").write_text("x = 1\nx / 0\n")
    (tmp_path / "typo.py").write_text("def f(:\n")
    return tmp_path


@pytest.mark.parametrize("words", [["mine/model.py:Pull", "rate=3"], ["mine/model.py:ready"]])
def test_it_is_checked_with_nothing_installed(folder, words, default_sizes):
    before = df.available()
    done = command("check", *words, "--seed", 1, "--json", "--out", "out", cwd=folder)
    (result,) = json.loads(done.stdout)["results"]
    assert (done.returncode, result["kind"], df.available()) == (0, "Pull", before)
    assert result["invariant_covariance"][0][0] == pytest.approx(1 / 7)


@pytest.mark.parametrize("verb", ["run", "compare"])
def test_an_experiment_runs_no_code_unless_it_is_allowed_to(folder, verb):
    done = command(verb, "mine/run.toml", cwd=folder)
    assert (done.returncode, "--allow-code" in done.stderr) == (2, True)
    assert not (folder / "mine/was-run").exists()


def test_an_experiment_finds_the_file_beside_itself(folder):
    done = command("run", "mine/run.toml", "--allow-code", "--json", cwd=folder)
    assert json.loads(done.stdout)["results"][0]["label"] == "Pull"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["absent.py:Pull"], "absent.py"),
        (["mine/model.py"], "It has: Pull, Unfinished, ready"),
        (["mine/model.py:Pul"], "Did you mean 'Pull'"),
        (["mine/model.py:number"], "must be a subclass of Diffusion"),
        (["mine/model.py:Unfinished"], "lacks domain, drift"),
        (["mine/model.py:Pull"], "Pull takes (rate)"),
        (["mine/model.py:Pull", "rat=1"], "Did you mean 'rate'"),
        (["broken.py:Pull"], "broken.py, line 2: ZeroDivisionError"),
        (["typo.py:Pull"], "typo.py, line 1"),
    ],
)
def test_a_mistake_is_named(folder, words, cause):
    done = command("check", *words, cwd=folder)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
