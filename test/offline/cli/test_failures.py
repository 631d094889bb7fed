"""However a command fails, it says so in one line, and its exit code is not the one for "the answer is no"."""

import os
import signal
import subprocess
import sys

import pytest

from support.command import deepdecs

#: The real command line, with `check` doing something else.
SCRIPT = """
import ctypes, faulthandler, os, sys, threading, time, deepdecs
from deepdecs.cli import main
deepdecs.check = lambda *_, **__: {}
sys.exit(main())
"""


def command(action):
    return [sys.executable, "-c", SCRIPT.format(action), "check", "model.pm", "query"]


def failing_with(error, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("deepdecs.check", fail)
    return deepdecs("check", "model.pm", "query")


@pytest.mark.parametrize(
    ("action", "number"),
    [
        ("ctypes.string_at(0)", signal.SIGSEGV),
        ("faulthandler._stack_overflow()", signal.SIGSEGV),
        ("faulthandler._sigfpe()", signal.SIGFPE),
        ("[threading.Thread(target=ctypes.CDLL(None).abort).start(), time.sleep(60)]", signal.SIGABRT),
    ],
)
def test_a_crash_in_native_code(action, number):
    result = subprocess.run(command(action), capture_output=True, text=True, timeout=60)
    assert result.returncode == 128 + number
    (line,) = result.stderr.splitlines()
    assert line.startswith(f"error: a native library crashed with {number.name}")


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (KeyError("layer"), "KeyError: 'layer'"),
        (EOFError("ran out"), "EOFError: ran out"),
        (MemoryError(), "not enough memory"),
        (SystemExit("a library gave up"), "a library gave up"),
        (GeneratorExit("two\nlines"), "two lines"),
    ],
)
def test_an_unforeseen_exception(error, words, monkeypatch):
    result = failing_with(error, monkeypatch)
    assert result.code == 2
    assert words in result.err.splitlines()[-1]
    assert "Traceback" not in result.err


def test_the_traceback_is_there_when_asked_for(monkeypatch):
    monkeypatch.setenv("DEEPDECS_DEBUG", "1")
    assert "in fail" in failing_with(KeyError("layer"), monkeypatch).err


def test_ctrl_c():
    result = subprocess.run(command("[os.kill(os.getpid(), 2), time.sleep(60)]"), capture_output=True, timeout=60)
    assert (result.returncode, result.stderr.strip()) == (130, b"")


@pytest.mark.parametrize("lines", [1, 100_000])
def test_output_that_nobody_reads(lines):
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(command(f"[0.5] * {lines}"), stdout=writer, stderr=subprocess.PIPE, timeout=60)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


def test_too_old_a_python_is_named(monkeypatch):
    monkeypatch.setattr(sys, "version_info", (3, 10, 12))
    result = deepdecs("--help")
    monkeypatch.undo()
    assert (result.code, result.out) == (2, "")
    assert "needs Python 3.11 or later, and this is 3.10" in result.err
