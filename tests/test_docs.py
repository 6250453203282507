"""The manual's examples run, and its links lead somewhere.

A page's blocks run in order in an empty folder: Python, `epiplan ...` lines of shell blocks, and
TOML, which must load as a problem if it has [time]. On the line before a block,
`<!-- fragment -->` skips it, and `<!-- file: NAME -->` writes it to that file. A page with
`<!-- data: PATH -->` reads that publisher's file, and runs only if EPIPLAN_DATA holds it.
"""

import os
import re
import shlex
import shutil
import sys
import tomllib
import types
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from urllib.parse import unquote

import pytest

import epiplan as ep
from epiplan.cli import main
from epiplan.problem import example_names

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"(?:^[ ]*<!-- *(?P<mark>[^\n]*?) *-->\n+)?^(?P<indent>[ ]*)```(?P<language>\w*)[^\n]*\n"
    r"(?P<code>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
SHELLS = ("console", "sh", "bash")


def blocks(text):
    for found in BLOCK.finditer(text):
        if found["mark"] != "fragment":
            code = re.sub(rf"(?m)^{found['indent']}", "", found["code"])
            line = text.count("\n", 0, found.start("code"))
            yield found["mark"] or "", found["language"], code, line


def commands(code):
    return re.findall(r"(?m)^(?:\$ )?epiplan (.*)$", code.replace("\\\n", " "))


def run_command(line):
    """It must end with status 0, or with the one that a comment such as `# exit status 3` gives."""
    words, wanted = shlex.split(line, comments=True), re.search(r"#.*exit status (\d+)", line)
    with ExitStack() as stack:
        if words[-2:-1] == [">"]:
            file = stack.enter_context(open(words[-1], "w", encoding="utf-8"))
            stack.enter_context(redirect_stdout(file))
            words = words[:-2]
        with pytest.raises(SystemExit) as stop:
            main(words)
    assert stop.value.code == (int(wanted[1]) if wanted else 0), f"epiplan {line}"


def fetch(published):
    """Copies a publisher's file to the working folder, if there is a copy."""
    folder = os.environ.get("EPIPLAN_DATA")
    if not folder or not (path := ROOT / folder / published).exists():
        return False
    shutil.copy(path, ".")
    return True


def run_page(text, name):
    for published in re.findall(r"<!-- data: *(\S+) *-->", text):
        if not fetch(published):
            pytest.skip(f"EPIPLAN_DATA does not hold {published}")
    module = types.ModuleType("page")
    for mark, language, code, line in blocks(text):
        print(f"{name}, line {line}", file=sys.stderr)
        is_file = mark.startswith("file:")
        file = Path(mark.removeprefix("file:").strip() if is_file else "block.toml")
        if is_file or language == "toml":
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(code, encoding="utf-8")
        if language == "toml":
            ep.load(file) if re.search(r"(?m)^\[time\]", code) else tomllib.loads(code)
        elif language == "python" and not is_file:
            exec(compile("\n" * line + code, name, "exec"), vars(module))
        elif language in SHELLS:
            for command in commands(code):
                run_command(command)


def with_weight(page):
    """A page that solves anything is slow."""
    codes = "".join(code for _, _, code, _ in blocks(page.read_text(encoding="utf-8")))
    solves = re.search(
        r"(epiplan |ep\.)(optimize|simulate|fit|sweep|forecast|backtest|update|worth)", codes
    )
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if solves else [])


@pytest.mark.parametrize("page", list(map(with_weight, PAGES)))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(os.environ, "MPLBACKEND", "agg")
    run_page(page.read_text(encoding="utf-8"), str(page))


@pytest.mark.parametrize(
    ("block", "failure"),
    [
        ("```python\n1 / 0\n```", ZeroDivisionError),
        ("```toml\n[time]\nend = 1\n```", ep.InputError),
        ("  ```console\n  $ epiplan check nothing\n  ```", AssertionError),
    ],
)
def test_a_wrong_example_is_caught(block, failure, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(f"<!-- fragment -->\n{block}", "page")
    with pytest.raises(failure):
        run_page(block, "page")


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_figures(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs" / "notebook.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        shown = {kind for output in cell.outputs for kind in output.get("data", {})}
        assert shown, cell.source
        if "ep.plot" in cell.source:
            assert any(kind.startswith("image/") for kind in shown), cell.source


def test_the_gallery_shows_every_example():
    text = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"gallery/(\S+)\.png", text)) == sorted(example_names(with_data=True))


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.*)$", prose(page))
    return {re.sub(r"[^\w\- ]", "", text.strip().lower()).replace(" ", "-") for text in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    broken, text = [], re.sub(r"`[^`\n]*`", "", prose(page))
    for link in re.findall(r'(?:\]\(|\bsrc=")([^)"\s]+)', text):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if ":" not in path and (
            not target.exists()
            or (anchor and target.suffix == ".md" and anchor not in anchors(target))
        ):
            broken.append(link)
    assert not broken
