import pytest

from rig import address, endpoint, run
from wavetag import load_config


def test_what_a_user_wrote_is_kept_and_our_own_output_is_replaced(tmp_path):
    (path := tmp_path / "events.csv").write_text("a night's work")
    assert "events.csv.1.bak" in run("simulate", "--table", path, "--count", 3).stderr
    first = path.read_text()
    run("simulate", "--table", path, "--count", 4)
    assert (tmp_path / "events.csv.1.bak").read_text() == "a night's work"
    assert path.read_text().startswith(first)
    path.write_text(edited := path.read_text() + "# checked by hand\n")
    run("simulate", "--table", path, "--count", 4)
    assert edited in [copy.read_text() for copy in tmp_path.glob("*.bak")]
    assert not list(tmp_path.glob(".*"))


def test_calibrating_onto_a_configuration_keeps_its_settings(tmp_path):
    table, truth, out = (tmp_path / name for name in ("table", "truth", "site.toml"))
    run("simulate", "--table", table, "--truth", truth, "--count", 70, "--showers", 1)
    out.write_text(mine := "# mine\n[cuts]\nmin_antennas = 7\n[fit]\nrefractive_index = 1.0002\n")
    run("calibrate", table, "--truth", truth, "--out", out)
    config = load_config(out)
    assert (config.cuts.min_antennas, config.fit.refractive_index) == (7, 1.0002)
    assert (config.fit.sigma_ns != 10, (tmp_path / "site.toml.1.bak").read_text()) == (True, mine)


@pytest.mark.parametrize("command", ["serve", "simulate"])
def test_a_socket_does_not_take_a_files_place(tmp_path, command):
    (path := tmp_path / "notes").write_text("mine")
    places = ["--input", endpoint(), "--metrics", address()] * (command == "serve")
    assert "would be deleted" in run(command, "--output", f"ipc://{path}", *places, status=2).stderr
    assert path.read_text() == "mine"
