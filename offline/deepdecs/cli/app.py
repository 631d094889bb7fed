"""The command group, the options that commands share, and progress on stderr."""

import contextlib
import functools
import logging
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from deepdecs.feedback import Advance, log, progress_display, stage_log
from deepdecs_ros import __version__
from deepdecs_ros.errors import InputError

_IN_ORDER_OF_USE = (
    "inspect init run shadow validate simulate monitor dataset train quantify synthesise select replay report"
)


class _Commands(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        place = {name: number for number, name in enumerate(_IN_ORDER_OF_USE.split())}
        return sorted(self.commands, key=lambda name: place.get(name, len(place)))

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        """Refuses an option that takes one value and is given twice, of which the parser would keep the last alone."""
        name, command, arguments = super().resolve_command(ctx, _normalised_arguments(args))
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
    show_messages()


DEFAULT_PLOT = "tracks.png"


def _normalised_arguments(words: list[str]) -> list[str]:
    return _with_a_file_to_plot(_one_flag_for_each_recording(words))


def _one_flag_for_each_recording(words: list[str]) -> list[str]:
    """`--tracks a b`, which is what a shell makes of a pattern, as `--tracks a --tracks b`."""
    spread: list[str] = []
    for word in words:
        spread += ["--tracks", word] if spread[-2:-1] == ["--tracks"] and _is_recording(word) else [word]
    return spread


def _with_a_file_to_plot(words: list[str]) -> list[str]:
    """`inspect --plot` may stand alone, or before the recording."""
    if words[:1] != ["inspect"] or "--plot" not in words:
        return words
    after = words.index("--plot") + 1
    is_alone = after == len(words) or words[after].startswith("-") or _is_recording(words[after])
    return [*words[:after], DEFAULT_PLOT, *words[after:]] if is_alone else words


def _is_recording(word: str) -> bool:
    from deepdecs.mobile.recordings.finding import is_recording  # too slow to import for every command

    return is_recording(Path(word))


_LOG_EVERY_SECONDS, _QUIET_LOG_EVERY_SECONDS = 5.0, 30.0


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a progress bar redirects stderr while it runs.
        print(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage(), file=sys.stderr)


def show_messages(*, quiet: bool = False) -> None:
    """From now on, the library's messages and progress go to stderr. If `quiet`, of the notes only the stages do."""
    log.handlers, log.propagate = [_Handler()], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    stage_log.setLevel(logging.INFO)
    progress_display.set(_bar if sys.stderr.isatty() else functools.partial(_lines, quiet=quiet))


@contextlib.contextmanager
def _bar(label: str, total: float) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bars:
        task = bars.add_task(f"  {label}", total=total)
        yield lambda amount: bars.advance(task, amount)


@contextlib.contextmanager
def _lines(label: str, total: float, *, quiet: bool) -> Iterator[Advance]:
    done, shown_at = 0.0, time.monotonic()

    def advance(amount: float) -> None:
        nonlocal done, shown_at
        done += amount
        if time.monotonic() - shown_at > (_QUIET_LOG_EVERY_SECONDS if quiet else _LOG_EVERY_SECONDS):
            shown_at = time.monotonic()
            print(f"  {label}: {min(done / total, 1):.0%}", file=sys.stderr)

    if not quiet:
        print(f"  {label}", file=sys.stderr)
    yield advance
