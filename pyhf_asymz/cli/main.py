"""The entry point, which turns errors and signals into a message and an exit code."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from pyhf_asymz.errors import AsymzError, FitError
from pyhf_asymz.spelling import spelled_for

_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line."""
    for stream in (sys.stdout, sys.stderr):
        # A terminal that lacks a character of a name must not cost the result.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # Batch systems end a job with SIGTERM; treat it as Ctrl-C, which keeps finished work.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(_run(list(sys.argv[1:] if arguments is None else arguments)))
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:
        # Python flushes again on exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_PIPE_CLOSED)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _run(arguments: list[str]) -> int:
    # Imported here so that Ctrl-C is quiet during start-up too.
    import click

    from pyhf_asymz.cli.commands import BAD_INPUT, FIT_FAILED, cli
    from pyhf_asymz.report.table import printable

    try:
        # Not cli.main(), which gives Ctrl-C and a closed pipe the exit code of a disagreement.
        with spelled_for(command_line=True), cli.make_context("pyhf-asymz", arguments) as context:
            cli.invoke(context)
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except AsymzError as error:
        click.echo(f"error: {printable(str(error))}", err=True)
        return FIT_FAILED if isinstance(error, FitError) else BAD_INPUT
    except BrokenPipeError:
        raise
    except OSError as error:
        click.echo(
            f"error: {error}. Check the free space and the limits of this account.", err=True
        )
        return BAD_INPUT
    except MemoryError:
        click.echo("error: out of memory. Raise the limit, or merge bins or prune.", err=True)
        return BAD_INPUT
    return 0
