"""The ``mlccf`` command."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from mlccf_cli.base.errors import BusyError, MlccfError
from mlccf_cli.base.version import __version__
from mlccf_cli.commands.ccf import ccf
from mlccf_cli.commands.combine import combine
from mlccf_cli.commands.disentangle import disentangle
from mlccf_cli.commands.info import info
from mlccf_cli.commands.orbit import orbit
from mlccf_cli.commands.simulate import simulate
from mlccf_cli.commands.template import template
from mlccf_cli.commands.todcor import todcor

EXIT_WRONG_CALL = 2
EXIT_BUSY = 75
EXIT_INTERRUPTED = 130


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        # The matrices here are small: more threads only spin. This must precede numpy's import.
        for name in (
            "OMP_NUM_THREADS",
            "OPENBLAS_NUM_THREADS",
            "MKL_NUM_THREADS",
            "VECLIB_MAXIMUM_THREADS",
        ):
            os.environ[name] = "1"
        try:
            with _terminated_like_interrupted():
                return super().invoke(ctx)
        except MlccfError as error:
            from mlccf_cli.base.text import escape_controls

            click.echo(f"Error: {escape_controls(str(error))}", err=True)
            ctx.exit(EXIT_BUSY if isinstance(error, BusyError) else EXIT_WRONG_CALL)
        except KeyboardInterrupt as stop:
            click.echo("Interrupted.", err=True)
            ctx.exit(stop.args[0] if stop.args else EXIT_INTERRUPTED)


@contextmanager
def _terminated_like_interrupted() -> Iterator[None]:
    """A batch system ends a job with SIGTERM. The tables are then written as after Ctrl-C."""

    def stop(number: int, frame: object) -> None:
        raise KeyboardInterrupt(128 + number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="mlccf")
def main() -> None:
    """Stellar radial velocities from multi-order spectra, by maximum-likelihood
    cross-correlation (Zucker 2003).

    \b
    Example:
      mlccf simulate spectra night
      mlccf ccf night -t night/template.fits

    Exit codes: 0 all measured, 1 some input failed, 2 wrong call, 75 another run holds the output.
    """


main.add_command(ccf)
main.add_command(combine)
main.add_command(disentangle)
main.add_command(info)
main.add_command(orbit)
main.add_command(simulate)
main.add_command(template)
main.add_command(todcor)
