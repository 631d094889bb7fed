import subprocess
import sys

import pytest

from deepdecs_ros.atomic import write_atomically
from support.command import deepdecs

COMMANDS = "init run dataset train quantify synthesise select simulate validate replay report check augment"


@pytest.mark.parametrize("command", COMMANDS.split())
def test_each_command_has_help_with_an_example(command):
    assert f"Example:\n    deepdecs {command} " in deepdecs(command, "--help").out


def test_help_imports_nothing_heavy():
    script = "import sys; from deepdecs.cli import main; main(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script, "--help"], text=True).split()
    assert "Usage:" in loaded
    assert not {"numpy", "stormpy", "pydantic", "rclpy", "numba", "tensorflow"} & set(loaded)


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "absent.yaml", "--out", "out"],
        ["check", "absent.pm", "P=? [F true]"],
        ["augment", "absent.pm", "absent.txt", "out.pm"],
        ["synthesise", "absent.pm", "--maximise", "P=? [F true]", "--out", "out"],
        ["simulate", "absent.bundle"],
    ],
)
def test_a_missing_file_is_one_line_and_leaves_nothing(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = deepdecs(*arguments)
    assert (result.code, result.out) == (2, "")
    assert result.err.splitlines()[-1].startswith(f"error: {arguments[1]}: ")
    assert not list(tmp_path.iterdir())


def test_init_never_overwrites(write, tmp_path):
    mine = write("model.pm", "mine")
    assert deepdecs("init", tmp_path).code == 2
    assert (list(tmp_path.iterdir()), mine.read_text()) == ([mine], "mine")


def test_an_interrupted_write_leaves_the_old_file(write, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    path = write("front.csv", "old")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_atomically(path, "new")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
