"""The command group, and the options that several commands share."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from deepdecs_ros import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="Exit codes: 0 done; 1 no controller meets the constraints, or the simulation disagrees; 2 bad input.",
)

Out = Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results.", show_default=False)]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run the batches on this Dask scheduler.")]
Confidence = Annotated[
    float | None, typer.Option(help="Keep only controllers whose constraints hold at this confidence.")
]
Seed = Annotated[int | None, typer.Option(min=0, max=2**31 - 2, metavar="N", help="Seed of all randomness.")]


def run_command() -> int:
    """Run the command in `sys.argv`, and return its exit code. Any exception but a usage error is the caller's."""
    try:
        app(prog_name="deepdecs")
    except SystemExit as ending:
        # Typer turns a closed pipe and an early end of file into exit code 1. Such an exit has the error behind it.
        behind = ending.__context__
        if isinstance(behind, typer.Abort):
            raise behind.__cause__ or behind from None
        if isinstance(behind, BrokenPipeError):
            raise behind from None
        if not isinstance(ending.code, int | None):  # a library's sys.exit("message")
            raise
        sys.stdout.flush()
        return ending.code or 0
    return 0


def example(command: str) -> str:
    """The end of a command's help."""
    return f"\b\nExample:\n  deepdecs {command}"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def start(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Controllers that meet their requirements although the network they see through is sometimes wrong."""
    from deepdecs.cli.display import show_messages

    show_messages()
