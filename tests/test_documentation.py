"""Every sample in the README, the manual, the docstrings and examples/ runs."""

import doctest
import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import tubal

ROOT = Path(__file__).parents[1]
PACKAGE = Path(tubal.__file__).parent
PAGES = [
    ROOT / "README.md",
    *sorted(page for page in ROOT.glob("docs/**/*.md") if "_build" not in page.parts),
]
# A block that follows `<!-- xp: jax -->` runs only when that library is among those of --xp.
BLOCK = re.compile(
    r"^(?:<!-- xp: (?P<library>[\w-]+) -->\n+)?```python\n(?P<code>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)


def name_of(path):
    return path.relative_to(ROOT).as_posix()


def blocks_of(page, library=None):
    """A page's blocks for one library, each padded so that tracebacks give the page's lines."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start("code")) + block["code"]
        for block in BLOCK.finditer(text)
        if block["library"] == library
    ]


def run(page, blocks):
    namespace = {"__name__": "__main__"}
    for code in blocks:
        if code.lstrip().startswith(">>>"):
            test = doctest.DocTestParser().get_doctest(code, namespace, page.name, str(page), 0)
            assert_passes(test)
            namespace = test.globs
        else:
            exec(compile(code, str(page), "exec"), namespace)


def assert_passes(test):
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with np.printoptions():
        yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=name_of)
def test_page_runs(page):
    run(page, blocks_of(page))


@pytest.mark.only_xp("torch", "jax", "cupy", "cupy-standin")
def test_blocks_for_one_library_run(xp):
    for page in PAGES:
        run(page, blocks_of(page, xp.name.removesuffix("-standin")))


@pytest.mark.parametrize(
    "module",
    [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        for path in sorted(PACKAGE.rglob("*.py"))
        if ">>>" in path.read_text(encoding="utf-8")
    ],
)
def test_docstring_examples_run(module):
    for test in doctest.DocTestFinder().find(
        import_module(module), globs={"np": np, "tubal": tubal}
    ):
        assert_passes(test)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[!_]*.py")), ids=name_of)
def test_example_runs(script):
    options = ["--quick"] if '"--quick"' in script.read_text(encoding="utf-8") else []
    result = subprocess.run(
        [sys.executable, script, *options],
        capture_output=True,
        encoding="utf-8",
        env={**os.environ, "PYTHONUTF8": "1"},
        timeout=300,
    )
    assert result.returncode == 0, result.stdout + result.stderr
