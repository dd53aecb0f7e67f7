"""Each page's examples run in order, in an empty folder."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import diffusions as df
from support import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|console|toml)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, default_sizes):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "console":
            for line in re.findall(r"^\$ (.*)", text, re.M):
                words, _, target = line.partition(" > ")
                program, *arguments = shlex.split(words)
                done = command(*arguments, cwd=tmp_path)
                assert (program, done.returncode) == ("diffusions", 0), done
                if target:
                    Path(target).write_text(done.stdout)
        elif named := re.match(r"# (\S+\.toml)\n", text):
            Path(named[1]).write_text(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^):#]+)[#)]", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text()))
    assert set(df.__all__) - listed == set()
