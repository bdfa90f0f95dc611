"""The manual's examples run, its links lead somewhere, and the code keeps the shape that it describes."""

import ast
import doctest
import re
import runpy
import shlex
import shutil

import matplotlib
import numpy as np
import pytest

from helpers import ROOT, SMALL, burst, cli
from hyperftir.simulate import Mosaic

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "_version",
    "_wording",
    "_errors",
    "_arrays",
    "_progress",
    "_system",
    "_model",
    "_agilent",
    "_store",
    "_text",
    "_recipe",
]
LAYERS += [
    "_backends",
    "_checks",
    "_cleaning",
    "_cube",
    "_sources",
    "_planner",
    "_steps",
    "_xarray",
    "_export",
    "_report",
]
LAYERS += ["_clusters", "_jobs", "_quasar", "radiometry", "simulate", "_cli", "__main__", "__init__"]


def examples(page):
    return re.findall(r"```(sh|python)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, real, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    Mosaic(**SMALL).write("slides", name="sample")
    shutil.copytree(real, "real")
    for name, depth in {"air.txt": 0.5, "background.txt": 0}.items():
        np.savetxt(name, burst(1024, 100.0, depth))
    names = {"__name__": "__main__"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            result = cli(*arguments)
            assert program == "hyperftir" and result.exit_code == 0, f"{line}\n{result.stderr}"


REFERENCE = runpy.run_path(str(ROOT / "docs" / "reference.py"))
PUBLIC = {name: each for module in REFERENCE["MODULES"] for name, each in REFERENCE["public"](module).items()}


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.startswith("Hyperftir")])
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(examples(REFERENCE["PAGE"])[0][1], names := {})
    (test,) = doctest.DocTestFinder(recurse=False).find(PUBLIC[name], name, globs=names)
    failed, tried = doctest.DocTestRunner(verbose=False).run(test)
    assert tried and not failed


def test_the_reference_is_up_to_date():
    assert REFERENCE["PAGE"].read_text(encoding="utf-8") == REFERENCE["page"](), "run python docs/reference.py"


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))]
    assert len(links) > 15 and not [link for page, link in links if not (page.parent / link).exists()]


def test_imports_point_one_way_and_none_is_posix_only():
    for path in (ROOT / "hyperftir").rglob("*.py"):
        layer = LAYERS.index(path.relative_to(ROOT).parts[1].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
                posix = name in ("fcntl", "resource", "pwd", "grp", "termios", "pty")
                # test_linux.py runs that file without it.
                assert not posix or (path.name, name) == ("linux.py", "fcntl"), path
                assert not name.startswith("hyperftir.") or LAYERS.index(name.split(".")[1]) <= layer, (path, name)
