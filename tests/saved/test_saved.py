"""Whole tags, decisions included, stay as they were saved.

After a change that is meant to alter them, run this file to save them again, and say why in the
commit.
"""

import json
import lzma
import warnings
from pathlib import Path

import pytest

import wavetag

HERE = Path(__file__).parent
RELEASED = HERE.parent / "released/221d7cb"
STREAMS = {
    "hard_sky": (HERE / "hard_sky.csv.xz", None),
    "every_cut": (HERE / "hard_sky.csv.xz", HERE / "every_cut.toml"),
    "events": (RELEASED / "events.rec", None),
    "hits": (RELEASED / "hits.rec", None),
}
CHANGING = ("software", "latency_ns", "wait_ns")


def tags_of(name):
    with warnings.catch_warnings(action="ignore", category=wavetag.InputWarning):
        tags = wavetag.select(*STREAMS[name])
    return [{key: tag[key] for key in tag if key not in CHANGING} for tag in tags]


def rounded(text):
    return float(f"{float(text):.8g}")


@pytest.mark.parametrize("name", STREAMS)
def test_the_tags_are_those_that_were_saved(name):
    saved = json.loads(lzma.decompress((HERE / f"{name}.json.xz").read_bytes()))
    for ours, theirs in zip(tags_of(name), saved, strict=True):
        assert ours.keys() == theirs.keys(), theirs["event"]
        for key, value in theirs.items():
            if ours[key] != value:  # another processor rounds differently
                assert not isinstance(value, int), (theirs["event"], key)
                assert ours[key] == pytest.approx(value, rel=1e-5, abs=1e-6), (theirs["event"], key)


if __name__ == "__main__":
    for name in STREAMS:
        short = json.loads(json.dumps(tags_of(name)), parse_float=rounded)
        (HERE / f"{name}.json.xz").write_bytes(lzma.compress(json.dumps(short).encode()))
