import json
import os
import signal
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import diffusions as df
from diffusions.files.values import from_argument
from diffusions.writing import replacing
from support import KINDS, PAPER_TABLE, SCHEMES, command, separate_command

GOOD = """
t_end = 5
dt = "1/200"
particles = 5000
start = [0.1]
seed = 1

[[process]]
label = "mine"
kind = "beta"
alpha = 2
beta = 2
"""


@pytest.fixture
def experiment(tmp_path):
    def run(verb, text, *arguments):
        (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
        return command(verb, "mine.toml", *arguments, cwd=tmp_path)

    return run


def test_the_demo_prints_the_papers_moments_and_draws_them(tmp_path, default_sizes):
    done = command("compare", "--example", "paper", cwd=tmp_path)
    rows = [line.split() for line in done.stdout.splitlines() if line.startswith("mean y1")]
    assert done.returncode == 0
    assert [row[-1] for row in rows] == ["pass"] * 3
    assert_allclose([float(row[3]) for row in rows], [float(r[2][0]) for r in PAPER_TABLE], 1e-4)
    assert (tmp_path / "paper.png").read_bytes().startswith(b"\x89PNG")
    assert max(map(len, done.stdout.splitlines())) <= 80


@pytest.mark.long
def test_five_passes_in_the_files_order(tmp_path):
    done = command("compare", "--example", "five", "--json", "--out", "a/b.svg", cwd=tmp_path)
    results = json.loads(done.stdout)["results"]
    assert [(r["kind"], r["integrator"]) for r in results] == [
        (k, s) for k in KINDS for s in SCHEMES
    ]
    assert {(r["verdict"], r["backend"]) for r in results} == {("pass", "compiled")}
    assert_allclose(results[2]["invariant_mean"], [0.5, 0.2])
    assert "<svg" in (tmp_path / "a/b.svg").read_text()


def test_five_runs_in_the_files_order(experiment, tmp_path):
    text = command("example", "five", cwd=tmp_path).stdout.replace("t_end = 8", "t_end = 0.1")
    results = json.loads(experiment("run", text, "--json").stdout)["results"]
    assert [(r["kind"], r["integrator"], r["backend"]) for r in results] == [
        (kind, scheme, "compiled") for kind in KINDS for scheme in SCHEMES
    ]
    assert experiment("run", GOOD, "--out", "a/b.svg").returncode == 0
    assert "<svg" in (tmp_path / "a/b.svg").read_text()


def test_examples_are_listed_and_printed(tmp_path):
    listed = json.loads(separate_command("example", "--json", cwd=tmp_path).stdout)["examples"]
    assert {"five", "paper"} <= {row["name"] for row in listed}
    assert 'c = [["-1/80"]]' in command("example", "paper", cwd=tmp_path).stdout


def test_run_gives_what_simulate_gives_and_a_process_overrides_the_settings(experiment, tmp_path):
    (result,) = json.loads(experiment("run", GOOD + "t_end = 1", "--json").stdout)["results"]
    p = df.create("beta", alpha=2, beta=2)
    run = df.simulate(p, [0.1], t_end=1, dt=0.005, particles=5000, rng=1)
    assert result["series"]["mean"] == run.mean.tolist()
    assert os.listdir(tmp_path) == ["mine.toml"]


@pytest.mark.parametrize(("extra", "status"), [("", 0), ("dt = 0.5", 1), ("particles = 10", 3)])
def test_the_exit_status_is_the_verdict(experiment, extra, status, default_sizes):
    assert experiment("compare", GOOD + extra, "--out", "r.csv").returncode == status


def test_a_label_is_shown_as_text(experiment, default_sizes):
    done = experiment("compare", GOOD.replace("mine", r"[/bold] $\\x{$ \u001b[31m"))
    assert done.returncode == 0
    assert r"[/bold] $\x{$ \x1b[31m" in done.stdout
    assert "\x1b" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"beta"', '"betta"', "Did you mean 'beta'?"),
        ("particles", "particels", "Did you mean 'particles'?"),
        ("alpha", "alfa", "Did you mean 'alpha'?"),
        ("kind", "knid", "Did you mean 'kind'?"),
        ("seed = 1", 'integrators = ["milstein"]', "Did you mean 'milstein-diagonal'?"),
        ("[0.1]", "[0.1, 0.2]", "start has length 2"),
        ("[0.1]", "[1.5]", "outside the domain"),
        ("alpha = 2", "alpha = nan", "alpha has nan"),
        ('"1/200"', '"1/0"', "dt has '1/0'"),
        ("t_end = 5", "t_end = = 5", "line 2"),
        ("[[process]]", "[process]", "double brackets"),
    ],
)
def test_a_bad_file_gets_one_line_that_names_the_cause(experiment, tmp_path, old, new, cause):
    done = experiment("compare", GOOD.replace(old, new), "--json")
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, "")
    assert line.startswith("error: mine.toml")
    assert cause in line
    assert os.listdir(tmp_path) == ["mine.toml"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("compare", "FILE or --example"),
        ("run absent.toml", "Cannot read absent.toml"),
        ("run --example papr", "Did you mean 'paper'?"),
        ("compare --example paper --out x.docx", "must be a folder, or end in"),
        (f"compare --example paper --out {os.devnull}/x.png", "Cannot write"),
        ("check beta alpha", "NAME=VALUE"),
        ("check beta alpha=[1, beta=1", "cannot be read"),
        ("check beta alpha=1 beta=-1", "above 0"),
    ],
)
def test_bad_arguments_are_found_before_the_run(tmp_path, arguments, cause):
    done = command(*arguments.split(), cwd=tmp_path)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert cause in line


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/4", 0.25),
        ("1,2", [1, 2]),
        ('[ "1/2", 3e0]', [0.5, 3]),
        ("[[1,2],[0,-3]]", [[1, 2], [0, -3]]),
    ],
)
def test_values_on_the_command_line(text, value):
    assert from_argument("x", text) == value


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    def fill_the_disk():
        with replacing(tmp_path / "kept") as draft:
            draft.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "kept").write_text("whole")
    with pytest.raises(df.InputError, match="No space left"):
        fill_the_disk()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


@pytest.mark.skipif(os.name == "nt", reason="It sends a POSIX signal.")
@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_ctrl_c_stops_a_long_run_and_leaves_nothing(tmp_path, backend):
    (tmp_path / "long.toml").write_text(GOOD + "t_end = 5e6")
    with subprocess.Popen(
        [sys.executable, "-m", "diffusions", "run", "long.toml", "--backend", backend],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            assert "% done" in child.stderr.readline()
            child.send_signal(signal.SIGINT)
            assert child.wait(timeout=30) == 130
            assert "Traceback" not in child.stderr.read()
        finally:
            child.kill()
    assert os.listdir(tmp_path) == ["long.toml"]


def test_help_imports_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "diffusions", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "compare" in done.stdout
    assert "numpy" not in done.stderr
