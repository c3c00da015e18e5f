"""Run the examples of the README and the manual, and check the outputs that they show."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


@every_page
def test_examples(page, cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "src/poquim/datasets", tmp_path / "src/poquim/datasets")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    assert {kind for kind, _ in blocks(page)} <= {"pycon", "console", "sh", "text", "math"}
    # A blank line would end an expected output, and the comparison ignores spacing anyway.
    sessions = (text.replace("\n\n", "\n") for kind, text in blocks(page) if kind == "pycon")
    session = "\n".join(sessions)
    test = doctest.DocTestParser().get_doctest(session, {}, page.name, str(page), 0)
    assert not doctest.DocTestRunner(optionflags=FLAGS).run(test).failed
    for kind, text in blocks(page):
        for example in text.split("$ poquim ")[1:] if kind == "console" else ():
            command, _, shown = example.replace("\\\n", "").partition("\n")
            code, out, _ = cli(*shlex.split(command))
            assert code == 0 and doctest.OutputChecker().check_output(shown, out, FLAGS), out
        # The long studies show no output, and run here on a few settings, with one replicate.
        studies = re.findall(r"^poquim (simulate .*?)(?: >.*)?$", text, re.M)
        for command in studies if kind == "sh" else ():
            few = ["--only", "; 24", "--only", "; 25", "--only", "6; 20; n", "--only", " I-i "]
            few += ["--only", "; 30; n"]
            words = re.sub(r"--replicates \d+", "", command)
            assert cli(*shlex.split(words), *few, "--replicates", 1, "--jobs", 1)[0] == 0


@every_page
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
