"""The library where physicists run it: in threads, in pools of processes, and under Dask."""

import pickle
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pytest

import wavetag
from rig import ROOT, run, timeless

pytestmark = pytest.mark.slow

_FIRST_CALLS = """
import concurrent.futures as futures, multiprocessing, sys
import numpy as np, wavetag

def job(turn, events=None):
    if turn % 4 == 3:
        fits = wavetag.reconstruct_batch(np.eye(4, 3) * 1e3, [0.0, 900, 40, 300], [0, 4])
        return fits.zenith_deg.tobytes()
    tags = wavetag.select(events or sys.argv[2])
    return wavetag.rank(tags).score.tobytes() + tags.zenith_deg.tobytes()

if __name__ == "__main__":
    if sys.argv[1] == "dask":
        import dask
        results = dask.compute(*map(dask.delayed(job), range(8)))
    elif sys.argv[1] == "threads":
        results = list(futures.ThreadPoolExecutor(8).map(job, range(8)))
    else:  # some workers are forked while a thread is loading the kernels
        # Neither Python's imports nor pyarrow's reader survive a fork, so those come first.
        import erfa
        events, _ = wavetag.read_events(sys.argv[2]), (wavetag.rank, wavetag.reconstruct_batch)
        first = futures.ThreadPoolExecutor().submit(job, 0, events)
        with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
            results = [first.result(), *pool.map(job, range(1, 8))]
    print(list(results) == [job(turn) for turn in range(8)], len(set(results)))
"""


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("anywhere") / "run.csv"
    run("simulate", "--table", path, "--count", 3000, "--showers", 0.2)
    return path


@pytest.mark.parametrize("way", ["threads", "dask", "fork"])
def test_the_first_calls_may_come_at_once(way, table, tmp_path):
    (script := tmp_path / "script.py").write_text(_FIRST_CALLS)
    done = subprocess.run(
        [sys.executable, script, way, table], capture_output=True, text=True, timeout=100
    )
    assert (done.returncode, done.stdout.split()) == (0, ["True", "2"]), done.stderr


def test_every_result_pickles_and_works_afterwards(table):
    events, layout = wavetag.read_events(table), wavetag.read_layout(ROOT / "config/layout.csv")
    config = {"cuts": {"custom": [{"name": "few", "reject": "n_antennas < 6"}]}}
    tags, one = wavetag.select(events[:300], config), events[0]
    hits = one["position_m"], one["time_ns"]
    recorded = wavetag.read_events(next((ROOT / "tests/released/5c8ff48").glob("*.rec")))
    archive = wavetag.read_tags(ROOT / "tests/released/52b6f0c/archive.rec")
    results = [events, events[:5], one, layout, tags, tags[0], tags.hits, tags.cut_flow, recorded]
    results += [archive, wavetag.rank(tags), wavetag.explain(tags, 7), wavetag.load_config(None)]
    results += [wavetag.reconstruct(*hits), wavetag.reconstruct_axis(*hits, one["amplitude"])]
    results += [wavetag.reconstruct_batch(*hits, [0, len(hits[1])])]
    copies = [pickle.loads(pickle.dumps(result)) for result in results]
    assert [(type(c), repr(c)) for c in copies] == [(type(r), repr(r)) for r in results]
    assert list(wavetag.rank(copies[4])) == list(wavetag.rank(tags))
    assert wavetag.explain(copies[4], 7) == wavetag.explain(tags, 7)
    assert len(wavetag.select(copies[8])) == len(recorded)


def test_joblib_sends_events_out_and_tags_back(table):
    halves = [wavetag.read_events(table)[rows] for rows in (slice(1500), slice(1500, None))]
    jobs = (joblib.delayed(wavetag.select)(half) for half in halves)
    for half, tags in zip(halves, joblib.Parallel(2, max_nbytes=1000)(jobs), strict=True):
        assert list(map(timeless, tags)) == list(map(timeless, wavetag.select(half)))


def test_select_lets_other_threads_run_while_its_kernel_does(table):
    from wavetag.offline.run import _columns
    from wavetag.trigger.column_pipeline import ColumnPipeline

    columns = _columns(wavetag.read_events(table).source(None).blocks[0], ())
    pipeline, seen, stop = ColumnPipeline(), set(), threading.Event()
    pipeline.process(columns, False)

    def watch():
        while not stop.is_set():
            seen.add(int(pipeline.counters.record["tags"].sum()) % 3000)
            time.sleep(0)

    (thread := threading.Thread(target=watch)).start()
    for _ in range(200):
        if len(seen) < 3:
            pipeline.process(columns, False)
    stop.set()
    thread.join()
    assert np.count_nonzero(list(seen)) >= 2  # it saw the count in the middle of a call


def test_windows_is_told_to_use_wsl():
    start = "import sys, wavetag.cli.main as cli, wavetag; sys.platform = 'win32'; "
    for use in ("cli.main()", "wavetag.select"):
        done = subprocess.run([sys.executable, "-c", start + use], capture_output=True, text=True)
        assert (done.returncode, "in WSL" in done.stderr.splitlines()[-1]) == (1, True)
