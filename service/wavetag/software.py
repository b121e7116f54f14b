"""The name of the code that decides: its version, and a digest of its source."""

import hashlib
from importlib.metadata import version
from pathlib import Path

import wavetag_kernels

# All that lies between a file or a packet and its tag. A change to a plot leaves a season alone.
_DECIDING = (
    *("files", "tables", "events", "readers", "grand/formats", "grand/daq"),
    *("offline", "season", "site", "trigger", "wire", "tags", "detector"),
)


def _source_digest() -> str:
    digest, service = hashlib.sha256(), Path(__file__).parent
    for folder in (Path(wavetag_kernels.__file__).parent, *(service / name for name in _DECIDING)):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


SOFTWARE = f"{version('wavetag')}+{_source_digest()}"
