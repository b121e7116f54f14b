"""`process` on a cluster that lets it down, and in scripts as people write them."""

import os
import subprocess
import sys

import distributed
import pytest

import wavetag
from rig import run
from wavetag.errors import RunError
from wavetag.files.season_index import INDEX
from wavetag.season.cluster import Workers

pytestmark = pytest.mark.slow
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}


@pytest.fixture
def table(tmp_path):
    run("simulate", "--table", tmp_path / "run.csv", "--count", 20)
    return tmp_path / "run.csv"


def test_it_says_why_it_waits_and_gives_up(table):
    with (
        distributed.Client(n_workers=0, **LOOPBACK) as client,
        pytest.warns(wavetag.InputWarning, match="has no worker"),
        pytest.raises(RunError, match="no worker for 3 s"),
    ):
        wavetag.process(table, table.parent / "out", client=client, wait_s=3)


class Fatal:
    def __reduce__(self):
        return os._exit, (1,)


def test_only_the_task_that_kills_workers_is_blamed(tmp_path):
    (tmp_path / INDEX).touch()
    jobs = [-1, Fatal(), -2, -3]
    with distributed.Client(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 0}, **LOOPBACK
    ) as client:
        ends = list(Workers(client, tmp_path, print, 60).run_all(abs, jobs))
    assert {job: result for job, is_done, result in ends if is_done} == {-1: 1, -2: 2, -3: 3}
    assert len(ends) == 4


def script(table, text):
    (path := table.with_name("season.py")).write_text(f"import os, wavetag\n{text}")
    command = [sys.executable, path]
    return subprocess.run(command, cwd=path.parent, capture_output=True, text=True, timeout=100)


def test_a_script_without_a_guard_is_told_the_cure(table):
    done = script(table, "wavetag.process('run.csv', 'out', workers=1)")
    assert 'under `if __name__ == "__main__":`' in done.stderr.splitlines()[-1]


def test_it_works_in_a_pool_and_leaves_the_environment(table):
    text = """
import multiprocessing
def count(out):
    before = dict(os.environ)
    return wavetag.process('run.csv', out, workers=1).events, before == dict(os.environ)
if __name__ == '__main__':
    with multiprocessing.Pool(1) as pool:
        print(pool.map(count, ['a']), count('b'))
"""
    assert script(table, text).stdout == "[(20, True)] (20, True)\n"
