"""The `wavetag` command."""

import os
import signal
import sys
from typing import Annotated

from wavetag.errors import NO_WINDOWS, InputError, RunError

_LIVE = {"serve", "demo", "bench"}


def _stop_at_once() -> None:
    """Until a command has something to save. An exception could get lost in an import, and as
    PID 1 a signal without a handler is never delivered."""
    serves = sys.argv[1:2] == ["serve"]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda n, _: os._exit(0 if serves else 128 + n))
    if serves:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # it has yet to read its files anyway


def main() -> None:
    if sys.platform == "win32":
        sys.exit(NO_WINDOWS)
    _stop_at_once()
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0") and _LIVE & {*sys.argv[1:2]}:
        why = "uncompiled kernels are far too slow for a live stream"
        print(f"wavetag: error: {why}; unset NUMBA_DISABLE_JIT", file=sys.stderr)
        sys.exit(2)
    # Before NumPy loads: nothing here multiplies large matrices, and idle threads would spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import typer

    from wavetag.cli import (
        candidates,
        comparing,
        explaining,
        measuring,
        offline,
        running,
        season,
        streams,
    )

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

    for command in (
        *(running.demo, running.serve, running.bridge, comparing.compare, running.monitor),
        *(streams.simulate, streams.replay, streams.listen, streams.record),
        *(
            offline.reconstruct,
            season.process,
            explaining.explain,
            candidates.candidates,
            offline.calibrate,
            offline.align,
            offline.validate,
        ),
        *(measuring.bench, running.keygen, running.check),
    ):
        app.command()(command)
    try:
        try:
            app(prog_name="wavetag")
        except SystemExit as end:  # Typer turns a closed pipe into a failure
            raise end.__context__ if isinstance(end.__context__, BrokenPipeError) else end from None
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has all that it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    except (InputError, RunError, OSError) as error:
        print(f"wavetag: error: {error}", file=sys.stderr)
        is_path = isinstance(error, FileNotFoundError | IsADirectoryError | PermissionError)
        sys.exit(2 if is_path or isinstance(error, InputError) else 1)
