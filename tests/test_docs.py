"""The docs' examples run, and their links lead somewhere."""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import pytest

import talweg
from talweg.cli.app import COMMANDS, _app
from talweg.config import KEYS, load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.slow
@pages
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    """In order, in one folder: a titled block is a file, other Python is run, and text is from the last result."""
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    if any(language == "python" and re.search(r"talweg\.(run|flow)\b", text) for language, _, text in blocks):
        request.getfixturevalue("tracked")
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "model", raising=False)
    names = {}
    for language, title, text in blocks:
        Path(title or "example.py").write_text(text, encoding="utf-8")
        if language == "python" and not title:
            names = runpy.run_path("example.py", names)
        elif language == "toml":
            assert tomllib.loads(text)
    for language, title, text in blocks:
        if title.endswith(".toml"):
            assert load_config(title).problem.space.dim
        elif language == "text":
            assert text in str(names["result"])


@pages
def test_the_commands_parse(page):
    for language, _, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        for line in re.findall(r"^(?:\$ )?talweg (.*)", text, re.MULTILINE) if language in ("sh", "console") else ():
            words = shlex.split(re.sub(r"\$\w+", "1", line.partition(" || ")[0]), comments=True)
            command, *_ = _app().parse_args(words, exit_on_error=False)
            assert callable(command)


@pages
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_reference_names_every_key_function_and_option():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    methods = [name for name, member in vars(talweg.Result).items() if inspect.isfunction(member) and name[0] != "_"]
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    assert {*KEYS, *talweg.__all__, *methods} - words == set()
    for command in COMMANDS:
        [row] = re.findall(rf"^\| `{command}\b[^|]*\|[^|]*\|([^|]*)\|$", page.partition("## Commands")[2], re.MULTILINE)
        if "`compare`'s" in row:
            row += re.search(r"^\| `compare\b.*", page, re.MULTILINE)[0]
        arguments = [argument for argument in _app()[command].assemble_argument_collection() if argument.show]
        assert {argument.name for argument in arguments if argument.name[:2] == "--"} <= set(
            re.findall(r"--[\w-]+", row)
        )


def test_the_docstring_example():
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(talweg.minimize):
        runner.run(example)
    assert runner.summarize() == (0, 2)
