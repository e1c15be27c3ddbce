"""The commands, and what they all share: one message for a fault, and one thread for arithmetic.

Commands import Arrow and Kafka when they run, so that `--help` comes at once.
"""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from streamid._cli.commands.bridge import bridge
from streamid._cli.commands.compare import compare
from streamid._cli.commands.convert import convert
from streamid._cli.commands.demo import demo
from streamid._cli.commands.doctor import doctor
from streamid._cli.commands.export import export
from streamid._cli.commands.feed import feed
from streamid._cli.commands.identify import identify
from streamid._cli.commands.inspect import inspect
from streamid._cli.commands.plan import plan
from streamid._cli.commands.replay import replay
from streamid._cli.commands.report import report
from streamid._cli.commands.reset import reset
from streamid._cli.commands.run import run
from streamid._cli.commands.schema import schema
from streamid._cli.commands.simulate import simulate
from streamid._cli.rendering.terminal import tell
from streamid._cli.startup import defer_unused_imports
from streamid._core.errors import StreamidError

_INTERRUPTED = 130

app = typer.Typer(
    name="streamid",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(demo)
app.command()(run)
app.command()(doctor)
app.command()(identify)
app.command()(replay)
app.command()(feed)
app.command()(reset)
app.command()(simulate)
app.command()(bridge)
app.command()(inspect)
app.command()(plan)
app.command()(convert)
app.command()(export)
app.command()(report)
app.command()(compare)
app.command()(schema)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"streamid {version('streamid')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Admittance models and switching alarms for distribution grids, from streaming phasors."""


def main() -> None:
    """The entry point."""
    _use_one_thread()
    defer_unused_imports()
    gc.set_threshold(20_000)  # messages are made of many small objects, and few of them form cycles
    atexit.register(gc.freeze)  # or Python would search every module for cycles as it exits
    sys.meta_path.insert(0, _WithoutPandas())
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="streamid")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except StreamidError as error:
        tell(f"error: {error}")
        sys.exit(1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        tell(f"error: {place}{error.strerror or error}")
        _discard_output()
        sys.exit(1)


class _WithoutPandas:
    """Arrow imports pandas wherever it finds it, which would stall a service at its first record."""

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("streamid's commands do without pandas", name=name)


def _use_one_thread() -> None:
    """The matrices are small: more threads slow one grid down, and take the cores of other processes."""
    threadpool_limits(1, user_api="blas")
    # That reaches only the libraries already loaded; the others read these as they load.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"


def _discard_output() -> None:
    """On a full disk, Python would report the fault again as it flushes at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
