"""A season's `_season.json`, and the checksums that it holds of the other files."""

import contextlib
import json
import math
import zlib
from pathlib import Path
from typing import Any

from wavetag.errors import InputError
from wavetag.files.saving import atomically
from wavetag.site.settings import Config
from wavetag.wire.format import Message

VERSION, INDEX, TAGS, HITS = 1, "_season.json", "tags", "_hits"
_SETTINGS = "_settings"
_CHUNK_BYTES = 1 << 20


def checksum_of(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def checksums_of(folder: Path, name: str) -> list[int]:
    """Of a slice's tags, and of its hits."""
    return [checksum_of(folder / part / name) for part in (TAGS, HITS)]


def is_sound(folder: Path, name: str, checksums: list[int] | None) -> bool:
    """A season of version 0.2 has no checksums."""
    try:
        return checksums is None or checksums_of(folder, name) == checksums
    except FileNotFoundError:
        return False


def _strict(value: Any) -> Any:
    """JSON has no infinity. The settings read it from text."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _own_checksum(index: Message) -> int:
    return zlib.crc32(json.dumps(index | {"checksum": 0}, sort_keys=True).encode())


def index_bytes(index: Message) -> bytes:
    index = _strict(index)
    return json.dumps(index | {"checksum": _own_checksum(index)}, indent=1).encode()


def read_index(folder: Path) -> Message:
    """Its `kept` describes the slices whose files can no longer be read, by name."""
    try:
        index: Message = json.loads((folder / INDEX).read_bytes())
        has_checksum = "checksum" in index or "checksums" in index
        if has_checksum and index["checksum"] != _own_checksum(index):
            raise ValueError
        if (version := index["v"]) == VERSION:
            Config.model_validate(index["config"])
            if not (isinstance(index["slices"], list) and {"damaged", "finished"} <= index.keys()):
                raise ValueError
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{folder / INDEX} is damaged; delete it, and run `wavetag process` again with "
            "the same settings. No tag is lost by that"
        ) from None
    if version != VERSION:
        raise InputError(f"{folder} is a season of format {version}; upgrade wavetag to read it")
    return {"kept": {}, "checksums": {}, "extras": []} | index


def save_description(folder: Path, description: Message) -> None:
    """Of the settings and the layout behind one digest."""
    (folder / _SETTINGS).mkdir(exist_ok=True)
    with atomically(folder / _SETTINGS / f"{description['config']}.json") as draft:
        draft.write_text(json.dumps(_strict(description)))


def read_descriptions(folder: Path) -> dict[str, Message]:
    found = {}
    for path in (folder / _SETTINGS).glob("*.json"):
        with contextlib.suppress(ValueError, RecursionError):  # it is then reported as unknown
            found[path.stem] = json.loads(path.read_bytes())
    return found


def kept_sentence(index: Message) -> str | None:
    if not (kept := list(index["kept"].values())):
        return None
    makers = sorted({maker for each in kept for maker in each["made_by"]})
    return (
        f"{sum(each['counts']['events'] for each in kept):,} tags are kept as they were made, by "
        f"{' and '.join(makers)}, because their files cannot be read again. The settings in force "
        f"are not applied to them, and any other tags are by wavetag {index['software']}"
    )
