import os
import subprocess
import sys
import zipfile

from hatchling.builders.wheel import WheelBuilder

from rig import ROOT


def test_the_wheel_holds_two_packages_that_work_from_elsewhere(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} == {
        "wavetag",
        "wavetag_kernels",
    }
    assert {"page.html", "page.js", "page.css", "report.html"} <= {p.name for p in site.rglob("*")}
    fit = "wavetag.reconstruct([[0, 0, 0], [1, 0, 0], [0, 1, 0]], [0, 0, 0])"
    code = f"import wavetag; print(wavetag.__file__, {fit}.zenith_deg)"
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert output.split() == [str(site / "wavetag/__init__.py"), "0.0"]
