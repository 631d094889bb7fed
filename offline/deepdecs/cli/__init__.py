"""The `deepdecs` command. Progress goes to stderr and results to stdout."""

import importlib
import io
import pkgutil
import sys

from deepdecs_ros.errors import DeepDecsError, InfeasibleError

ANSWER_IS_NO, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main() -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # users' names must print in any locale
    try:
        return _run()
    except InfeasibleError as error:
        print(error, file=sys.stderr)
        return ANSWER_IS_NO
    except DeepDecsError as error:
        cause = str(error)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except RecursionError:
        cause = "an expression or a file is nested too deeply to be read"
    except KeyboardInterrupt:
        return INTERRUPTED
    print(f"error: {cause}", file=sys.stderr)
    return BAD_INPUT


def _run() -> int:
    try:
        from deepdecs.cli.app import app

        for module in pkgutil.iter_modules(__path__):
            if module.name.endswith("_commands"):  # they register themselves
                importlib.import_module(f"{__name__}.{module.name}")
        app(prog_name="deepdecs")
    except ModuleNotFoundError as error:
        from deepdecs_ros.installation import missing_extra

        raise missing_extra(error) from None
    except SystemExit as ending:
        return int(ending.code or 0)
    return 0
