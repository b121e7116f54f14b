"""The `wavetag` command."""

import atexit
import functools
import gc
import importlib
import os
import signal
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated

import wavetag_kernels
from wavetag.cli.pipes import write_all
from wavetag.errors import NO_WINDOWS, InputError, RunError

if TYPE_CHECKING:
    import typer

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
COMMANDS = (
    *(
        "demo",
        "serve",
        "gate",
        "bridge",
        "monitor",
        "check",
        "keygen",
        "simulate",
        "replay",
        "listen",
    ),
    *("record", "reconstruct", "calibrate", "align", "validate", "process", "explain"),
    *("candidates", "exposure", "compare", "settings", "bench"),
)
_LIVE = {"serve", "demo", "bench"}


def _stop_at_once() -> None:
    """Until a command has something to save. An exception could get lost in an import, and as
    PID 1 a signal without a handler is never delivered."""
    serves = sys.argv[1:2] == ["serve"]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda n, _: os._exit(0 if serves else 128 + n))
    if serves:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # it has yet to read its files anyway


@functools.cache  # so it acts once
def _tell_of_compiling() -> None:
    print("wavetag: compiling the kernels, once for this machine and version", file=sys.stderr)


def new_app(commands: Iterable[str]) -> "typer.Typer":
    import typer

    app = typer.Typer(
        help="Direction tags for radio arrays that detect air showers. Start with `wavetag demo`.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    def show_version(wanted: bool) -> None:
        if wanted:
            from wavetag import __version__

            print(f"wavetag {__version__}")
            raise typer.Exit

    version = typer.Option("--version", callback=show_version, help="Print the version.")

    @app.callback()
    def options(_version: Annotated[bool, version] = False) -> None:
        """Only `--version`, which its callback handles."""

    for name in commands:
        app.command()(getattr(importlib.import_module(f"wavetag.cli.commands.{name}"), name))
    return app


def main() -> None:
    if sys.platform == "win32":
        sys.exit(NO_WINDOWS)
    _stop_at_once()
    write_all()
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0") and _LIVE & {*sys.argv[1:2]}:
        why = "uncompiled kernels are far too slow for a live stream"
        print(f"wavetag: error: {why}; unset NUMBA_DISABLE_JIT", file=sys.stderr)
        sys.exit(2)
    # Before NumPy loads: nothing here multiplies large matrices, and idle threads would spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    wavetag_kernels.is_own_process = True
    if not _LIVE & {*sys.argv[1:2]}:  # those show their own progress
        wavetag_kernels.on_compiling = _tell_of_compiling
    # The imports make many objects that live on. Collecting among them, often and once more at the
    # exit, would be a fifth of a short command's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    sys.exit(run_command(sys.argv[1:]))


def run_command(arguments: Sequence[str]) -> int:
    """Returns the exit status. Unlike `main`, it does not take the process for its own."""
    # Only the command that is asked for is imported, since a short run is mostly its start.
    app = new_app(set(COMMANDS).intersection(arguments[:1]) or COMMANDS)
    try:
        try:
            app(arguments, prog_name="wavetag")
        except SystemExit as end:
            if isinstance(end.__context__, BrokenPipeError):  # Typer makes a failure of it
                raise end.__context__ from None
            return int(end.code or 0)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has all that it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    except (InputError, RunError, OSError) as error:
        print(f"wavetag: error: {error}", file=sys.stderr)
        is_path = isinstance(error, FileNotFoundError | IsADirectoryError | PermissionError)
        return 2 if is_path or isinstance(error, InputError) else 1
    return 0
