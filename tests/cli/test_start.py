"""Odd places to start in."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rig import address, endpoint, run

HOMELESS = """
import pwd
def nobody(uid): raise KeyError(uid)
pwd.getpwuid = nobody
import wavetag
print(wavetag.reconstruct([[0, 0, 0], [1000, 0, 0], [0, 1000, 0]], [0, 0, 0]).status)
"""


@pytest.mark.slow
def test_a_user_without_a_home_runs_without_a_cache(tmp_path):
    bare = {
        k: v
        for k, v in os.environ.items()
        if k not in ("HOME", "XDG_CACHE_HOME", "WAVETAG_CACHE_DIR")
    }
    assert (
        subprocess.check_output([sys.executable, "-c", HOMELESS], env=bare, cwd=tmp_path) == b"ok\n"
    )
    assert not list(tmp_path.iterdir())


def test_the_exporter_starts_without_numba():
    code = "import sys, wavetag.metrics.exporter; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\n"


def test_a_helper_whose_leader_has_gone_compiles_nothing(tmp_path):
    module, gone = "wavetag_kernels.plane.shared", "0"
    command = [sys.executable, "-m", "wavetag_kernels.native.parts", gone, module]
    subprocess.run(command, env=os.environ | {"WAVETAG_CACHE_DIR": str(tmp_path)}, check=True)
    assert not list(tmp_path.iterdir())


def test_numba_turned_off_gets_a_sentence():
    assert (
        "unset NUMBA_DISABLE_JIT"
        in run("serve", env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, status=2).stderr
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_imports_is_a_clean_stop(bench, number):
    places = ("--input", endpoint(), "--output", endpoint(), "--metrics", address())
    verbose = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    process = bench.start("serve", *places, env=verbose, stderr=subprocess.PIPE, text=True)
    next(line for line in process.stderr if "typer" in line)
    process.send_signal(number)
    assert ("Traceback" in process.stderr.read(), process.wait(30)) == (False, 0)


@pytest.mark.slow
def test_a_command_says_that_it_compiles(bench):
    cold = os.environ | {"WAVETAG_CACHE_DIR": str(bench.folder)}
    process = bench.start(
        *("candidates", Path(__file__).parents[1] / "released/52b6f0c/hits.rec"),
        env=cold,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]),  # no helpers
    )
    assert any(b"compiling the kernels" in line for line in process.stderr)
