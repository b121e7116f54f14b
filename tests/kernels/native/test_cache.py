"""The compile cache, on a small package of its own."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import wavetag_kernels

pytestmark = pytest.mark.slow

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


def test_machine_code_that_still_unpickles_is_not_believed(toy, tmp_path):
    constant = 0x1122334455667788
    toy(constant)
    (path,) = (tmp_path / "cache").rglob("*.nbc")
    old = constant.to_bytes(8, "little")
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, bytes(8)))
    assert [toy(constant), toy(constant)] == [[str(constant), "0"], [str(constant), "1"]]


@pytest.fixture
def start(tmp_path):
    """Runs a script on a copy of the kernels that has `_PARTS` as its module `toy`."""
    shutil.copytree(Path(wavetag_kernels.__file__).parent, tmp_path / "wavetag_kernels")
    (tmp_path / "wavetag_kernels/toy.py").write_text(_PARTS.format(1))
    environment = os.environ | {"WAVETAG_CACHE_DIR": f"{tmp_path}/c", "PYTHONPATH": str(tmp_path)}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with contextlib.ExitStack() as stack:

        def run(before="", after=""):
            script = "from wavetag_kernels import toy; from wavetag_kernels.native import *"
            script += f"\n{before}\nprint(toy.entry(toy.outer, 1)(3))\n{after}"
            command = [sys.executable, "-B", "-c", script]
            process = subprocess.Popen(command, env=environment, text=True, **pipes)
            stack.callback(stack.enter_context(process).kill)
            return process

        yield run


def test_an_upgrade_under_a_running_process_leaves_no_old_code_behind(start, tmp_path):
    old = start("print(flush=True); input()")
    old.stdout.readline()
    (tmp_path / "wavetag_kernels/toy.py").write_text(_PARTS.format(2))
    answer, said = old.communicate("\n")
    assert (answer, "restart Python" in said) == ("8.5\n", True)
    assert start().communicate() == ("10.5\n", "")


def test_a_suspended_compiler_holds_nobody_up_for_long(start):
    stop = "lambda *_: (print(flush=True), os.kill(os.getpid(), signal.SIGSTOP))"
    first = start(
        f"import os, signal; parts._MOST_HELPERS = 0; cache.DigestCache.save_overload = {stop}"
    )
    first.stdout.readline()
    answer, said = start("turns._QUIET_S, turns._STALLED_S = 0.5, 2.0").communicate(timeout=60)
    assert (answer, "waiting for" in said, "no progress" in said) == ("8.5\n", True, True)


def test_of_many_cold_starts_one_compiles(start):
    count = """
import sys
launched = []
sys.addaudithook(lambda name, _: name == "subprocess.Popen" and launched.append(1))
print(flush=True); input()"""
    misses = "sum(len(p._compiler.stats.cache_misses) for p in parts._parts)"
    misses += " + len(compiler._programs[toy.outer][0].stats.cache_misses)"
    jobs = [start(count, f"print(bool(len(launched) + {misses}))") for _ in range(5)]
    for job in jobs:
        job.stdout.readline()
    for job in jobs:
        print(file=job.stdin, flush=True)
    results = sorted(job.communicate()[0] for job in jobs)
    assert results == ["8.5\nFalse\n"] * 4 + ["8.5\nTrue\n"]
