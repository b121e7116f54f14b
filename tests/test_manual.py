"""The manual says what the code does."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import wavetag
from manual import meanings, reference
from rig import ROOT, next_message, run
from wavetag.wire.fields import REAL_KEYS
from wavetag.wire.tag import Field, constant_fields
from wavetag_kernels.plane.fit import Flag


@pytest.mark.slow
@pytest.mark.parametrize("page", ["tutorial.md", "guides/flux.md"])
def test_a_page_to_follow_prints_what_it_shows(tmp_path, page):
    text, commands = (ROOT / "docs" / page).read_text(), 0
    for name, content in re.findall(r"Save this as\s`(.*?)`.*?```\w+\n(.*?)```", text, re.S):
        (tmp_path / name).write_text(content)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for block in re.findall(r"```console\n(.*?)```", text, re.S):
        for command, shown in re.findall(r"(?m)^\$ (.*)\n((?:[^$\n].*\n|\n)*)", block):
            printed = subprocess.check_output(
                command,
                shell=True,
                cwd=tmp_path,
                env=os.environ | {"PATH": path, "COLUMNS": "100"},
                stderr=subprocess.STDOUT,
                text=True,
            )
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(shown, printed, flags), printed
            commands += 1
    assert commands == text.count("\n$ ")


def test_the_reference_is_up_to_date():
    for path, page in reference.pages().items():
        assert path.read_text() == page, "run `make reference`"


def test_every_key_has_a_meaning(bench):
    def keys(group):
        return {key for keys in group for key in keys.split()}

    real = {*REAL_KEYS, *Field.__members__, *constant_fields("", ""), "error"}
    assert keys(meanings.TAG) | keys(meanings.CANDIDATE) == real
    assert keys(meanings.FLAGS) == set(Flag.__members__)
    beat = next_message(bench.service("--hits").consumer, b"heartbeat")
    assert keys(meanings.HEARTBEAT) == {*beat, "antennas", "settings"} - {"topic"}


@pytest.mark.parametrize("name", wavetag.__all__)
def test_each_public_name_has_an_example_that_runs(name, bench, monkeypatch):
    text, names = inspect.getdoc(thing := getattr(wavetag, name)), {}
    if not inspect.isclass(thing):
        described = re.findall(r"(?m)^    (\w+): ", text)
        inherited = inspect.signature(wavetag.reconstruct).parameters if "batch" in name else ()
        assert set(inspect.signature(thing).parameters) <= {*described, *inherited}
        assert "Returns:" in text
    monkeypatch.chdir(bench.folder)
    shutil.copy(ROOT / "tests/released/52b6f0c/archive.rec", bench.folder / "tags.rec")
    if "run.csv" in text:
        run("simulate", "--table", "run.csv", "--count", 20, "--rate", 20)
    if "subscribe(" in text:
        names["endpoint"] = (service := bench.service(daq=False, consumer=False)).output
        bench.start("simulate", "--output", service.input, "--rate", 50, "--showers", 1)
    test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(test)
    assert (failed, tried > 1) == (0, True)


def test_the_links_out_of_the_site_lead_somewhere():
    """Sphinx checks those between the pages."""
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    for page in pages:
        for target, _, anchor in re.findall(
            r"\]\((?!https?:)([^)#]+)(#([^)]*))?\)", page.read_text()
        ):
            path = page.parent / target
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
    for source in (*ROOT.glob("[sk]*/**/*.py"), *(ROOT / "config").rglob("*.*")):
        for target in re.findall(r"docs/[\w/]+\.md", source.read_text()):
            assert (ROOT / target).exists(), source


def test_the_pages_on_the_code_match_the_tree():
    trees = ROOT / "service/wavetag", ROOT / "kernels/wavetag_kernels"
    text = "".join(page.read_text() for page in (ROOT / "docs/contributing").glob("*.md"))
    for name in re.findall(r"`([a-z_/]+/[a-z_]+\.py)`", text):
        assert any((tree / name).exists() for tree in (*trees, ROOT)), name
    for path in (path for tree in trees for path in tree.glob("[a-z]*")):
        assert f"`{path.stem}`" in text or path.name == "py.typed", path


@pytest.mark.slow
def test_the_example_of_the_compilers_markers_runs(tmp_path):
    text = (ROOT / "docs/contributing/architecture.md").read_text()
    code, call, result = re.search(r"```python\n(.*)\n(entry.*?)  # (\S+)", text, re.S).groups()
    imports = "import math, numpy as np\nfrom wavetag_kernels.aliases import Floats\n"
    imports += "from wavetag_kernels.native.compiler import entry, inline, part\n"
    (tmp_path / "example.py").write_text(f"{imports}{code}\nprint({call})")
    command = [sys.executable, "-c", "import example"]
    env = os.environ | {"WAVETAG_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output(command, cwd=tmp_path, env=env, text=True).strip() == result
