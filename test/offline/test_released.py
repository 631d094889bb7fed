"""Every released name and option stays where users find it, and takes the arguments that it took."""

import inspect
import pkgutil

import pytest
import typer

from deepdecs.cli.app import app
from support import released
from support.command import deepdecs

NAMES, COMMANDS = released("python"), released("commands")


@pytest.mark.parametrize("name", NAMES)
def test_a_released_name_is_still_there(name):
    found = pkgutil.resolve_name(name)
    positional, _, keywords = (part.split() for part in NAMES[name].partition("*"))
    if positional or keywords:
        signature = inspect.signature(found)
        assert list(signature.parameters)[: len(positional)] == positional
        signature.bind(*positional, **dict.fromkeys(keywords))  # raises if one is gone, or a new one is required


def test_the_package_still_lists_them():
    listed = {f"deepdecs:{name}" for name in pkgutil.resolve_name("deepdecs:__all__")}
    assert {name for name in NAMES if name.startswith("deepdecs:") and "." not in name} <= listed


@pytest.mark.parametrize("command", COMMANDS)
def test_a_released_command_keeps_its_options(command):
    assert deepdecs(command, "--help").code == 0
    parameters = typer.main.get_command(app).commands[command].params
    assert set(COMMANDS[command].split()) <= {option for parameter in parameters for option in parameter.opts}
