"""What the commands share: error reporting, progress, tables and options."""

import io
import json
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from recipe_common.errors import RecipeError, UsageError

PATIENCE_SECONDS = 1.5  # With the interpreter's start, under two.
# Libraries that an installation may lack, each with the remedy.
_LEFT_OUT = {
    **dict.fromkeys(("cvxpy", "matplotlib", "scipy"), "use a copy that `pip install` made"),
    **dict.fromkeys(
        ("chdb", "fastapi", "httptools", "starlette", "uvicorn"), "in the checkout, run `pip install '.[collector]'`"
    ),
}
_in_command = threading.Event()

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
netns_option = click.option("--netns", metavar="NS", help="Work in this network namespace.")


def any_case(choices: Iterable[str]) -> "click.Choice[str]":
    return click.Choice(list(choices), case_sensitive=False)


class Commands(click.Group):
    """A command group that turns expected errors into one line and an exit status."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs["context_settings"] = {"help_option_names": ["-h", "--help"], "show_default": True}
        super().__init__(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # A name may be in a script that the locale lacks.
        # SIGTERM must unwind as Ctrl-C does, or half-made things would stay.
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        _in_command.set()
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(1)
        except KeyboardInterrupt:
            note("error: interrupted")
            ctx.exit(1)
        except (RecipeError, OSError) as error:
            note(f"error: {error}")
            ctx.exit(2 if isinstance(error, UsageError) else 1)
        except ModuleNotFoundError as error:
            if error.name not in _LEFT_OUT:
                raise
            note(f"error: this needs {error.name}, which is not installed; {_LEFT_OUT[error.name]}")
            ctx.exit(1)
        finally:
            _in_command.clear()
            signal.signal(signal.SIGTERM, previous)


def printable(text: str) -> str:
    """Spell out control characters, so that text from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def note(message: str) -> None:
    click.echo(printable(message), err=True)


def spell(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def progress(activity: str) -> None:
    """Say what goes on, but not to a program that calls us as a library."""
    if _in_command.is_set():
        note(f"{activity}...")


@contextmanager
def working(activity: str) -> Iterator[None]:
    """Say what goes on if it takes long. It also serves as a decorator."""
    timer = threading.Timer(PATIENCE_SECONDS, progress, [activity])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def print_json(value: object) -> None:
    click.echo(json.dumps(value))


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns that never wrap or cut a cell, so that they suit a pipe too."""
    from rich.cells import cell_len

    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        click.echo("  ".join(padded).rstrip())
