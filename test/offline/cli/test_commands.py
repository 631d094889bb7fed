import subprocess
import sys

import pytest
import typer

from deepdecs.cli.app import app
from deepdecs_ros.atomic import write_atomically
from support import ROBOT_BUNDLE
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


def test_no_option_of_any_command_drops_one_of_two_values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    deepdecs("--help")  # which registers the commands
    tried = 0
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.opts[0].startswith("--") and not (option.multiple or option.is_flag):
                result = deepdecs(name, option.opts[0], "1", f"{option.opts[-1]}=2")
                assert (result.code, result.err) == (
                    2,
                    f"error: {option.opts[0]} is given 2 times, and takes one value\n",
                )
                tried += 1
    assert tried > 50


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", ROBOT_BUNDLE, "--confidence", 0.9], "at its own confidence"),
        (["validate", ROBOT_BUNDLE, "--workers", 2, "--cluster", "nowhere://"], "give one of the two"),
    ],
)
def test_an_option_that_would_have_no_effect_is_refused(arguments, message):
    result = deepdecs(*arguments)
    assert (result.code, message in result.err) == (2, True)
