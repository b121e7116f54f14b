"""Writes the pages of the reference that come from the code: `python -m manual.reference`."""

import enum
import inspect
import math
import re
import textwrap
import typing
from pathlib import Path

import typer
from prometheus_client import CollectorRegistry, generate_latest

import wavetag
from manual import meanings
from wavetag.cli.main import COMMANDS, new_app
from wavetag.gate.metrics import GateCounts
from wavetag.grand.bridge.metrics import Gauges
from wavetag.metrics.collector import Description, TriggerCollector
from wavetag.metrics.counters import Counters
from wavetag.recorder.metrics import RecorderCounts
from wavetag.site.cuts import LIMITS

ROOT = Path(__file__).resolve().parents[1]
_SAMPLE = ROOT / "config/site.toml"
_NOTICE = "<!-- `make reference` writes this page from the code. Do not edit it. -->\n\n"

_COMMANDS = """# Commands

`wavetag COMMAND --help` prints the same as this page. Every command exits with 0 for success, with
2 for bad input or bad settings, and with 1 for any other failure.

If you pipe a command into `head`, it ends when `head` has read enough. But if it has a file to
write, or is `bench`, it finishes its work first.
"""
_SETTINGS = """# Settings

One TOML file holds all the settings, and you give it with `--config`. The file
[`config/site.toml`](../../config/site.toml) has each one at its default. Keys may be in any letter
case, and paths count from the file's own folder. A misspelt key or an impossible value stops the
command, with a message that names it.

Flags override variables, and variables override the file. Every setting that is not a list of
tables has a variable `WAVETAG_<TABLE>_<KEY>`, such as `WAVETAG_FIT_SIGMA_NS=7`. The items of a list
are parted by commas. Each flag of `serve` has a short variable too, such as `WAVETAG_CONFIG` for
`--config` and `WAVETAG_BUSY_POLL` for `--busy-poll`. `WAVETAG_CACHE_DIR` names the [compile
cache](../guides/deploy.md#the-compile-cache). `serve` warns of a variable that it does not know.
"""
_TAGS = """# Tags, candidates and heartbeats

Each message is two frames: a topic, and a MessagePack map with its integers in their shortest form.

## Tags

Each event gets exactly one tag, on the topic `tag.accept` or `tag.reject`. A packet that cannot be
read gets one on `tag.error`. Angles are in [wavetag's frame](../concepts/frame.md). Each key of
[`[extra]`](settings.md#extra) is a key of the tag too, and is nil if no hit has a number for it.

{}
### Flags

{}
## Candidates

`wavetag candidates` publishes on the topic `candidate`, by default on port 5557. It also passes on
the service's heartbeats, with its own `seq`, `topic_seq` and `started_ns`. A candidate is an
accepted tag with these differences:

{}
## Heartbeats

The service sends one on the topic `heartbeat` every second, and one more when it stops.

{}"""
_METRICS = """# Metrics

Each program serves these on `/metrics`, beside the usual `process_*` series.
`wavetag_transit_seconds` is only as good as the clocks of the two hosts.

## The service

{}
## The recorder

It serves them only with `--metrics`.

{}
## The gate

{}
## The bridge

{}"""
_PYTHON = """# Python

Each function compiles for a few seconds at its first call on a machine. The tests run every
example. In those, `run.csv` is a table of events, `tags.rec` is an archive, and `endpoint` is the
output of a running service.
"""


def _table(headings, rows):
    cells = ([" ".join(str(cell).replace("|", "\\|").split()) for cell in row] for row in rows)
    lines = (headings, ["---"] * len(headings), *cells)
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _names(names):
    return ", ".join(f"`{name}`" for name in names)


def _choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    if isinstance(hint, enum.EnumType):
        return [member.value for member in hint]
    return [choice for part in typing.get_args(hint) for choice in _choices(part)]


def _parameter(parameter, hint):
    text, _, stated = (parameter.help or "").partition(" [default: ")
    is_shown = parameter.default not in (None, "", ()) and not isinstance(parameter.default, bool)
    default = stated.rstrip("]") or (f"`{parameter.default}`" if is_shown else "")
    if choices := _choices(hint):
        text += f" The choices are {_names(choices[:-1])} and `{choices[-1]}`."
    flags = [*parameter.opts, *parameter.secondary_opts]
    names = _names(flags) if flags[0].startswith("-") else f"`{parameter.name.upper()}`"
    return names, text, "required" if parameter.required else default


def commands():
    parts = [_COMMANDS]
    for name, command in typer.main.get_command(new_app(COMMANDS)).commands.items():
        hints = typing.get_type_hints(command.callback)
        rows = (_parameter(parameter, hints[parameter.name]) for parameter in command.params)
        table = _table(("argument", "meaning", "default"), rows)
        parts.append(f"## wavetag {name}\n\n{inspect.cleandoc(command.help)}\n\n{table}")
    return "\n".join(parts)


def sample():
    """config/site.toml, with the limits of the built-in cuts as they are declared."""
    lines = ["[cuts]\n\n"]
    for name, field in LIMITS.items():
        is_set = math.isfinite(field.default)
        value = f"{name} = {field.default}" if is_set else f"# {name} = 0.0"
        lines.append(f"## {field.description}\n{value}\n\n")
    return re.sub(r'(?ms)^\[cuts\].*?(?=^## With "shower")', "".join(lines), _SAMPLE.read_text())


def settings():
    """From the sample, which a test holds against the settings' own defaults."""
    tables = {"": []}
    for comment, line in re.findall(r"((?:## .*\n)+)(.*)", sample()):
        text = re.sub(r"docs/(\S+)\.md", r"[this page](../\1.md)", comment.replace("## ", ""))
        key, _, value = line.removeprefix("# ").partition(" = ")
        if line.startswith("["):
            tables[f"## {line[1:-1]}\n\n{text}\n"] = []
        else:
            default = "not set" if line.startswith("#") else f"`{value}`"
            example = f" An example is `{value}`." * line.startswith("#")
            list(tables.values())[-1].append((f"`{key}`", default, text + example))
    parts = (
        head + _table(("setting", "default", "meaning"), rows) for head, rows in tables.items()
    )
    return "\n".join([_SETTINGS, *parts])


def tags():
    groups = meanings.TAG, meanings.FLAGS, meanings.CANDIDATE, meanings.HEARTBEAT
    rows = ([(_names(keys.split()), text) for keys, text in group.items()] for group in groups)
    return _TAGS.format(*(_table(("name", "meaning"), own) for own in rows))


def _series(text):
    rows = []
    for name, meaning, kind in re.findall(r"# HELP (wavetag_\w+) (.*)\n# TYPE \w+ (\w+)", text):
        labels = re.search(rf"(?m)^{name}(?:_count)?{{(.*)}}", text)
        names = re.findall(r"(\w+)=", labels[1]) if labels else ["antenna"] * ("_antenna_" in name)
        rows += [(f"`{name}`", kind, _names(names), meaning)] * (not name.endswith("_created"))
    return _table(("metric", "type", "labels", "meaning"), sorted(rows))


def metrics():
    counters, registry = Counters(), CollectorRegistry()
    counters.set_cuts(["antennas"])
    registry.register(service := TriggerCollector(counters, Description("", "", ["flag"], 1, 1)))
    texts = (
        generate_latest(registry) + service.antenna_text(),
        generate_latest(RecorderCounts(Path()).registry),
        generate_latest(GateCounts().registry),
        generate_latest(Gauges([1], True).registry),
    )
    return _METRICS.format(*(_series(text.decode()) for text in texts))


def _section(title, body):
    if title == "Examples":
        return f"```pycon\n{body.strip()}\n```\n"
    if title == "Returns":
        return f"**Returns:** {body.strip()}\n"
    items = (item.split(": ", 1) for item in re.split(r"\n(?=\S)", body.strip()))
    heading = {"Parameters": "parameter", "Attributes": "attribute", "Raises": "error"}[title]
    return _table((heading, "meaning"), ((_names(n.split(", ")), text) for n, text in items))


def _signature(name, function):
    parameters = [
        p.replace(
            annotation=p.empty,
            default=... if callable(p.default) and p.default is not p.empty else p.default,
        )
        for p in inspect.signature(function).parameters.values()
    ]
    text = f"wavetag.{name}{inspect.Signature(parameters)}".replace("Ellipsis", "...")
    return f"```text\n{textwrap.fill(text, 88, subsequent_indent='    ')}\n```\n"


def python():
    parts = [_PYTHON]
    for name in sorted(wavetag.__all__, key=lambda name: (name[0].isupper(), name)):
        thing = getattr(wavetag, name)
        text, *rest = re.split(r"(?m)^(\w+):\n", inspect.getdoc(thing))
        parts += [f"## {name}\n", *([] if inspect.isclass(thing) else [_signature(name, thing)])]
        parts.append(text.strip() + "\n")
        parts += [
            _section(t, textwrap.dedent(b)) for t, b in zip(rest[::2], rest[1::2], strict=True)
        ]
    return "\n".join(parts)


def pages():
    makers = commands, settings, tags, metrics, python
    made = {ROOT / f"docs/reference/{make.__name__}.md": _NOTICE + make() for make in makers}
    return made | {_SAMPLE: sample()}


if __name__ == "__main__":
    for path, page in pages().items():
        path.write_text(page)
