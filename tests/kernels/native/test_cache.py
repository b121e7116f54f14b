"""The compile cache, on a small package of its own."""

import os
import subprocess
import sys

import pytest

_MAIN = """
from wavetag_kernels.native.compiler import _programs, entry
from toy.inner import factor
def outer(x): return x * factor()
def report():
    answer, ((dispatcher, _),) = entry(outer, 1)(1), _programs.values()
    print(answer, len(dispatcher.stats.cache_hits))
"""


@pytest.fixture
def toy(tmp_path):
    package = tmp_path / "toy"
    package.mkdir()
    (package / "__init__.py").write_text(_MAIN)

    def run(factor, cache=tmp_path / "cache"):
        """Returns the compiled answer, and whether it came from the cache."""
        inner = "from wavetag_kernels.native.compiler import kernel\n"
        inner += f"@kernel\ndef factor(): return {factor}"
        (package / "inner.py").write_text(inner)
        command = [sys.executable, "-B", "-c", "import toy; toy.report()"]
        environment = os.environ | {"WAVETAG_CACHE_DIR": str(cache)}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return run


def test_an_edit_to_a_callee_in_another_file_is_never_served_stale(toy):
    assert [toy(2), toy(2), toy(3)] == [["2", "0"], ["2", "1"], ["3", "0"]]


def test_a_damaged_or_unwritable_cache_only_costs_a_compilation(toy, tmp_path):
    toy(2)
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(b"damaged")
    assert [toy(2), toy(2)] == [["2", "0"], ["2", "1"]]
    assert toy(2, cache="/dev/null/cache") == ["2", "0"]


def test_each_kind_of_processor_has_a_folder_of_its_own(toy, tmp_path, monkeypatch):
    toy(2)
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    assert (toy(2), len(list((tmp_path / "cache").iterdir()))) == (["2", "0"], 2)


_PARTS = """
from wavetag_kernels.native.compiler import entry, part
@part()
def a(x: int) -> int: return x + {}
@part()
def b(x: int) -> tuple[int, float]: return a(x) * 2, 0.5
@part()
def c(x: float) -> float: return b(int(x))[0] + b(0)[1]
def outer(x): return c(x)
"""


def test_parts_call_each_other_when_several_processes_compile_them_at_once(tmp_path):
    (tmp_path / "toy").mkdir()
    script = "import toy; print(toy.entry(toy.outer, 1)(3))"
    environment = os.environ | {"WAVETAG_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    for step, answer in ((1, b"8.5\n"), (1, b"8.5\n"), (2, b"10.5\n")):
        (tmp_path / "toy/__init__.py").write_text(_PARTS.format(step))
        command = [sys.executable, "-B", "-c", script]
        both = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in "12"]
        assert [process.communicate()[0] for process in both] == [answer, answer]
