"""A reload of a file that is empty, cut or too much changes nothing, and says so."""

import os
import resource
import signal

import psutil
import pytest

from rig import ROOT, run, shower, until

pytestmark = pytest.mark.slow


def reloaded(service):
    """What the log says of it."""

    def results():
        return [line for line in service.log.splitlines() if " reload" in line]

    before = len(results())
    service.process.send_signal(signal.SIGHUP)
    return until(lambda: results()[before:], "the log")[0]


def test_an_empty_or_cut_file_is_refused(bench):
    whole = "".join(f"{i} {1000 * (i % 3)} {1000 * (i // 3)} 1262.5\n" for i in range(9))
    (layout := bench.folder / "layout.txt").write_text(whole)
    settings = "[cuts]\nmin_antennas = 6\n[array]\nlayout = 'layout.txt'\n"
    service = bench.service(config=settings)
    digest = service.tag_all([shower()])[0]["config"]
    for text, cause in (("", "no setting"), ("# Our", "no setting"), (settings[:24], "built-in")):
        service.config.write_text(text)
        assert cause in reloaded(service)
    service.config.write_text(settings)
    for size in range(4):  # more lines of one kind than a flood may have
        layout.write_text(whole[: whole.index("\n7") - size])
        assert "lacks the ids 7, 8, and ends within a line" in reloaded(service)
    assert service.tag_all([shower()])[0]["config"] == digest
    layout.write_text(whole[: whole.index("8 ")])
    assert "1 antenna removed (8)" in reloaded(service)
    assert "WARNING the layout has lost the antennas 8" in service.log


def test_check_refuses_an_empty_file(tmp_path):
    (path := tmp_path / "site.toml").touch()
    assert "is empty" in run("check", "--config", path, status=2).stderr
    run("check", "--config", path, "--layout", ROOT / "config/layout.csv")


def test_a_reload_without_memory_leaves_the_service_running(bench):
    service = bench.service("--hits", config="[hits]\nbuffer_hits = 100000")
    limit = psutil.Process(service.process.pid).memory_info().vms + (300 << 20)
    resource.prlimit(service.process.pid, resource.RLIMIT_AS, (limit, limit))
    service.config.write_text("[hits]\nbuffer_hits = 30000000")
    assert "too little memory" in reloaded(service)
    service.config.write_text("[hits]\nbuffer_hits = 100000\nwait_s = 0.5")
    assert reloaded(service).endswith("hits.wait_s 1.0 -> 0.5")


def test_the_memory_goes_where_systemd_lets_it_and_nesting_stops_nothing(bench):
    (path := bench.folder / "sources.json").write_text("[" * 100_000)
    env = os.environ | {"STATE_DIRECTORY": str(bench.folder)}
    service = bench.service(config="[veto]\nmemory_file = 'unwritable/sources.json'", env=env)
    assert "nested too deeply" in service.log
    path.unlink()
    service.process.terminate()
    assert (service.process.wait(30), "wavetag_sources" in path.read_text()) == (0, True)
