"""Each dependency does its job once. `make test-lowest` runs this at their lowest versions."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import awkward
import numpy as np
import pandas as pd
import uproot

import wavetag
from wavetag.grand.formats.baskets import basket_of

RELEASED = Path(__file__).parents[1] / "released/52b6f0c"


def run(*arguments):
    command = [sys.executable, "-m", "wavetag", *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def fault_of(path):
    try:
        wavetag.read_events(path)
    except ValueError as error:
        return str(error)
    return ""


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    table, truth = folder / "run.csv", folder / "truth.csv"
    run("simulate", "--table", table, "--truth", truth, "--count", 600, "--showers", 0.5)
    pd.read_csv(table).to_parquet(folder / "run.parquet")
    site = {"site": {"latitude_deg": 41, "longitude_deg": 94, "clock": "tai"}}
    tags, truths = wavetag.select(folder / "run.parquet", site), pd.read_csv(truth)
    showers = (truths.kind == "shower").to_numpy()
    assert tags.accept[showers].mean() > 0.97 > 0.1 > tags.accept[~showers].mean()
    assert np.nanmedian(np.abs(tags.zenith_deg - truths.zenith_deg)[showers]) < 0.5
    assert np.isfinite(tags.ra_deg[tags.accept]).all()
    assert len(run("reconstruct", table, "--format", "csv").splitlines()) == 601
    run("candidates", table, "--report", folder / "night.html")
    assert "600 events" in run("process", table, "--out", folder / "season", "--workers", 1)
    assert "Measured" in run("align", table, "--out", folder / "layout.csv")

    built = run("reconstruct", RELEASED / "hits.rec", "--format", "jsonl").splitlines()
    stored = (RELEASED / "hits.tags.jsonl").read_text().splitlines()
    assert [json.loads(tag)["antenna"] for tag in built] == [
        json.loads(t)["antenna"] for t in stored
    ]

    with uproot.recreate(folder / "empty.root") as file:
        file["other"] = {"x": np.arange(3)}
    assert "no tree of events" in fault_of(folder / "empty.root")

    # A basket of traces, packed as ROOT packs it. uproot cannot write their type by itself.
    counts = np.arange(3000) % 7
    with uproot.recreate(folder / "packed.root", compression=uproot.ZLIB(4)) as file:
        file.mktree("tree", {"trace": "var * int16"})
        file["tree"].extend({"trace": awkward.unflatten(counts.astype("i2"), [1000, 1500, 500])})
    assert "no tree of events" in fault_of(folder / "packed.root")
    with uproot.open(folder / "packed.root") as file:
        data, bounds = basket_of(file["tree"]["trace"], 0)
        assert (data.view(">i2").tolist(), bounds) == (counts.tolist(), [0, 2000, 5000, 6000])
        assert file["tree"]["trace"].array()[2].tolist() == counts[2500:].tolist()

    assert "accept" in run("demo", "--duration", 2)
print("the lowest versions work")
