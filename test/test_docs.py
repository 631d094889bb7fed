"""The docs' commands and examples are run, and their references checked."""

import importlib
import os
import pkgutil
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from deepdecs.study.schema import Section
from deepdecs_ros import nodes
from deepdecs_ros.nodes.base import ManagedNode
from support import CONFIG, ROOT
from support.command import deepdecs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_until_ready(command):
    """A node or a launch runs until Ctrl-C, which it gets once the controller has logged its table."""
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True
    ) as process:
        ready = any("safe action: " in line for line in process.stdout)
        os.killpg(process.pid, signal.SIGINT)
        process.communicate(timeout=60)
    assert (ready, process.returncode) == (True, 0)


def run_line(line, monkeypatch):
    program, *arguments = shlex.split(line, comments=True)
    if program == "make":  # this test is part of one target, and the small robot study covers the other
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
    elif program == "source":
        assert arguments == [".venv/bin/activate"]
    elif program == "cd":
        monkeypatch.chdir(*arguments)
    elif program == "deepdecs":
        result = deepdecs(*arguments)
        assert result.code == 0, result.err
    elif program.startswith("deepdecs_"):
        run_until_ready([Path(sys.executable).with_name(program), *arguments])
    elif program == "ros2":
        if shutil.which("ros2"):
            run_until_ready([program, *arguments])
    else:
        subprocess.run(line, shell=True, check=True)


def test_the_commands_of_the_readme_and_the_tutorial(tmp_path, monkeypatch):
    for page in (PAGES[0], ROOT / "docs" / "tutorial.md"):
        (tmp_path / page.stem).mkdir()
        monkeypatch.chdir(tmp_path / page.stem)
        lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
        assert len(lines) >= 2
        for line in lines:
            run_line(line, monkeypatch)
    assert (tmp_path / "tutorial" / "sorter" / "out" / "report.html").is_file()


def test_the_python_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(CONFIG / "sorter", tmp_path / "sorter"))
    (example,) = blocks(ROOT / "docs" / "commands.md", "python")
    exec(example, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", example)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def descendants(kind):
    return [kind, *(one for child in kind.__subclasses__() for one in descendants(child))]


def test_every_study_key_and_node_parameter_is_documented():
    for module in pkgutil.iter_modules(nodes.__path__):
        importlib.import_module(f"{nodes.__name__}.{module.name}")
    keys = {key for section in descendants(Section) for key in section.model_fields} - {"quantity"}
    parameters = {key for node in descendants(ManagedNode) for key in getattr(node, "SETTINGS", ())}
    in_code_style = " ".join(span for page in PAGES for span in re.findall(r"`([^`\n]+)`", page.read_text()))
    assert (keys | parameters) - set(re.findall(r"\w+", in_code_style)) == set()
