import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import diffusions as df
from support import Custom, command, typical

HOSTILE = '</td><script>document.title = "broken"</script> $\\x{$ [/red]'
PROBE = """<script>addEventListener("load", () => document.body.textContent = JSON.stringify({
    title: document.title,
    images: [...document.images].map(image => image.naturalWidth),
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    rows: [...document.querySelectorAll(".verdicts tbody tr")].map(
        row => [row.cells[0].innerText.trim(), row.cells[2].innerText.trim()]),
    lost: [...document.links].filter(link => !document.querySelector(link.hash)).length,
}))</script>"""


@pytest.fixture(scope="module")
def comparison():
    processes = {
        HOSTILE: typical("jacobi", 2),
        "ten": typical("beta", 10),
        "broken": Custom(df.Simplex(1), np.log, lambda y: np.sqrt(-y)),
    }
    return df.compare(processes, particles=6000, rng=1)


@pytest.fixture(scope="module")
def page(comparison, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    comparison.write_html(path)
    return path.read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on the PATH.")
@pytest.mark.parametrize("width", [1200, 500])
def test_the_page_in_a_browser(page, tmp_path, width):
    (tmp_path / "page.html").write_text(page + PROBE, encoding="utf-8")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "dump-dom"]
    flags += ["disable-background-networking", "disable-component-update"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND", f"user-data-dir={tmp_path / 'profile'}"]
    flags += [f"window-size={width},900"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")
    line = ["chromium", *(f"--{flag}" for flag in flags), (tmp_path / "page.html").as_uri()]
    dom = subprocess.run(line, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.S)[1]))
    assert seen["title"] == "Diffusions compared: fail"
    assert seen["rows"] == [[HOSTILE, "pass"], ["ten", "pass"], ["broken", "fail"]]
    # Two each of correlations, moments and marginals, and one ternary plot.
    assert len(seen["images"]) == 7
    assert min(seen["images"]) > 0
    assert (seen["overflow"], seen["lost"]) == (0, 0)


def test_the_page_refers_to_nothing_outside_it(page):
    assert {target[0] for target in re.findall(r'(?:src|href)="(#|data:|[^"]*)', page)} == {
        "#",
        "d",
    }
    assert "<script" not in page


def test_the_code_on_the_page_repeats_the_report(page, comparison):
    code = html.unescape(re.search(r'<pre id="repeat">(.*?)\n\)', page, re.S)[1]) + ")"
    names = {}
    exec(code.replace("df.check", "again = df.check"), names)
    assert np.array_equal(names["again"].run.final, comparison.reports[0].run.final)


def test_terminal_and_notebook_views(comparison):
    for shown in (comparison, comparison.reports[0]):
        assert max(map(len, str(shown).splitlines())) <= 80
        assert HOSTILE in str(shown)
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<script" not in shown._repr_html_()


def test_plots_draw_the_data_on_the_axes_that_they_are_given(comparison):
    report, axes = comparison.reports[0], Figure().subplots(4)
    plots = (df.plot_moments, df.plot_marginal, df.plot_ternary, df.plot_correlation)
    assert [plot(report, ax=ax) for plot, ax in zip(plots, axes, strict=True)] == list(axes)
    assert_allclose(axes[0].lines[0].get_ydata(), report.run.mean[:, 0])
    assert_allclose(axes[0].lines[2].get_ydata(), report.exact_moments.mean[:, 0])
    x, density = axes[1].lines[0].get_data()
    omega = report.process.omega
    exact = stats.beta(omega[0], omega[1:].sum()).pdf(x)
    assert_allclose(density, exact, atol=0.03 * exact.max())
    assert_allclose(axes[3].images[0].get_array()[1, 0], np.corrcoef(report.run.final.T)[0, 1])
    with pytest.raises(df.InputError, match="Simplex"):
        df.plot_ternary(comparison.reports[1])


@pytest.mark.long
def test_only_the_generalized_dirichlet_has_the_positive_correlation(tmp_path):
    done = command("compare", "--example", "correlation", "--json", "--out", "r.html", cwd=tmp_path)
    results = json.loads(done.stdout)["results"]
    assert done.returncode == 0
    assert [r["covariance"][1][2] > 0 for r in results] == [True, False, False, False]
    assert_allclose([r["invariant_mean"] for r in results], [[0.25, 0.33, 0.27]] * 4)
    assert "Correlations" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_short_run_of_that_example_shows_the_correlation_too(tmp_path):
    text = command("example", "correlation", cwd=tmp_path).stdout
    (tmp_path / "c.toml").write_text("t_end = 0.5\ndt = 0.001\n" + text.replace("40000", "2000"))
    results = json.loads(command("run", "c.toml", "--json", cwd=tmp_path).stdout)["results"]
    assert [r["covariance"][1][2] > 0 for r in results] == [True, False, False, False]
