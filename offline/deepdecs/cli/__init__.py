"""The `deepdecs` command. Progress goes to stderr and results to stdout.

Scripts read exit code 1 as "the answer is no", so no failure may end with it, although Python's and Typer's would.
"""

import atexit
import gc
import importlib
import io
import os
import pkgutil
import sys
import traceback

from deepdecs.cli.crashes import crashes_reported
from deepdecs.interrupts import ending_on_ctrl_c
from deepdecs_ros.errors import DeepDecsError, InfeasibleError

ANSWER_IS_NO, BAD_INPUT, INTERRUPTED, OUTPUT_CLOSED = 1, 2, 130, 141
_OLDEST_PYTHON = (3, 11)


def main() -> int:
    """Run the command in `sys.argv`, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # users' names must print in any locale
    # Scanning the libraries' objects for cycles, as they load and again at exit, is a tenth of a short command.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
    debugging = bool(os.environ.get("DEEPDECS_DEBUG"))
    try:
        with crashes_reported(with_stack=debugging), ending_on_ctrl_c(INTERRUPTED):
            return _run()
    except InfeasibleError as error:
        print(error, file=sys.stderr)
        return ANSWER_IS_NO
    except KeyboardInterrupt:
        return INTERRUPTED
    except BaseException as error:  # a panic in a Rust extension is no Exception
        if isinstance(error, BrokenPipeError) and _discard_output_if_closed():
            return OUTPUT_CLOSED
        if debugging:
            traceback.print_exception(error)
        print(f"error: {_cause(error)}", file=sys.stderr)
        return BAD_INPUT


def _run() -> int:
    if sys.version_info < _OLDEST_PYTHON:  # the package installs on 3.10 too, for the nodes
        found = ".".join(map(str, sys.version_info[:2]))
        raise DeepDecsError(
            f"the deepdecs command needs Python 3.11 or later, and this is {found}; the nodes run on it"
        )
    try:
        from deepdecs.cli.app import run_command

        for module in pkgutil.iter_modules(__path__):
            if module.name.endswith("_commands"):  # they register themselves
                importlib.import_module(f"{__name__}.{module.name}")
        return run_command()
    except ModuleNotFoundError as error:
        from deepdecs_ros.installation import missing_extra

        raise missing_extra(error) from None


def _cause(error: BaseException) -> str:
    if isinstance(error, DeepDecsError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if isinstance(error, RecursionError):
        return "an expression or a file is nested too deeply to be read"
    if isinstance(error, MemoryError):
        return "there is not enough memory for this"
    detail = " ".join(str(error).split())[:500]
    return f"an unforeseen {type(error).__name__}: {detail}. Set DEEPDECS_DEBUG=1 to see where."


def _discard_output_if_closed() -> bool:
    """Whether the reader of stdout has left, as `head` does. Python would then complain again on its way out."""
    import select

    watch = select.poll()
    watch.register(1, select.POLLERR)
    if not watch.poll(0):
        return False
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    return True
