"""The `deepdecs` command, called in this process."""

import contextlib
import io
import logging
import sys
from contextvars import copy_context
from typing import NamedTuple

from deepdecs.cli import main
from deepdecs.feedback import log


class Result(NamedTuple):
    code: int
    out: str
    err: str


def deepdecs(*arguments):
    out, err, before = io.StringIO(), io.StringIO(), sys.argv
    sys.argv = ["deepdecs", *map(str, arguments)]
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            code = copy_context().run(main)
    finally:
        sys.argv, log.handlers, log.propagate = before, [], True
        log.setLevel(logging.NOTSET)
    return Result(code, out.getvalue(), err.getvalue())
