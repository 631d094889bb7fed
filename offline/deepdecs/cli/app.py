"""The command group, and the options that several commands share."""

import sys
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from deepdecs.cli.shorthands import spelt_out
from deepdecs_ros import __version__
from deepdecs_ros.errors import InputError

_IN_ORDER_OF_USE = "inspect init run validate simulate monitor dataset train quantify synthesise select replay report"


class _Commands(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        place = {name: number for number, name in enumerate(_IN_ORDER_OF_USE.split())}
        return sorted(self.commands, key=lambda name: place.get(name, len(place)))

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        """Refuses an option that takes one value and is given twice, of which the parser would keep the last alone."""
        name, command, arguments = super().resolve_command(ctx, spelt_out(args))
        if command is not None:
            own_context = command.context_class(command, parent=ctx, info_name=name, resilient_parsing=True)
            _, _, given = command.make_parser(own_context).parse_args(list(arguments))
            for option, times in Counter(given).items():
                if times > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                    raise InputError(f"{option.opts[0]} is given {times} times, and takes one value")
        return name, command, arguments


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="Exit codes: 0 done; 1 no controller meets the constraints, or a check disagrees; 2 bad input.",
)

Out = Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results.", show_default=False)]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run the batches on this Dask scheduler.")]
Workers = Annotated[int | None, typer.Option(min=1, metavar="N", help="Local processes; default: one for each core.")]
Confidence = Annotated[
    float | None,
    typer.Option(metavar="LEVEL", help="Keep only controllers whose constraints hold at this level, as 0.95."),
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
    """Controllers that meet their requirements although the network they see through is sometimes wrong.

    Start with `init`, which writes a study, and then `run` it. `deepdecs COMMAND --help` gives an example.
    """
    from deepdecs.cli.display import show_messages

    show_messages()
