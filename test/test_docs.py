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
import typer

from deepdecs import Pipeline, synthesise
from deepdecs import __all__ as PUBLIC_NAMES
from deepdecs.cli.app import app
from deepdecs.study.schema import Section
from deepdecs_ros import nodes
from deepdecs_ros.nodes.base import ManagedNode
from support import CONFIG, ROOT
from support.command import deepdecs

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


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


@pytest.mark.slow
def test_the_commands_of_the_readme_and_the_tutorial(tmp_path, monkeypatch):
    for page in (PAGES[0], DOCS / "tutorial.md"):
        (tmp_path / page.stem).mkdir()
        monkeypatch.chdir(tmp_path / page.stem)
        lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
        assert len(lines) >= 2
        for line in lines:
            run_line(line, monkeypatch)
    assert (tmp_path / "tutorial" / "sorter" / "out" / "report.html").is_file()


@pytest.fixture
def in_the_sorters_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CONFIG / "sorter", tmp_path / "sorter"))


def test_the_python_example(in_the_sorters_folder, capsys):
    (example,) = blocks(DOCS / "commands.md", "python")
    exec(example, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", example)


@pytest.mark.parametrize("page", ["model.md", "queries.md"])
def test_commands_print_what_is_shown(in_the_sorters_folder, page):
    Path("road.pm").write_text(*blocks(DOCS / "model.md", "prism"))
    session = re.findall(r"^\$ (.*)\n([^$]*)", "".join(blocks(DOCS / page, "console")), re.MULTILINE)
    assert session
    for line, shown in session:
        program, *arguments = shlex.split(line)
        if program == "deepdecs":
            assert deepdecs(*arguments) == (0, shown, "")
        else:
            assert subprocess.check_output(line, shell=True, text=True) == shown


def test_the_example_of_a_property_file(in_the_sorters_folder):
    Path("line.props").write_text(*blocks(DOCS / "queries.md", "props"))
    front = synthesise("model.pm", properties="line.props", constants={"p_faulty": 0.1}, grid=0.1)
    assert (front.objectives, front.controllers) == (["time"], [{"x_good": 0, "x_faulty": 0.8}])


def test_the_example_of_a_study(in_the_sorters_folder):
    Path("small.yaml").write_text(*blocks(DOCS / "study.md", "yaml"))
    Path("counts.txt").write_text("900 100\n20 480\n")
    escapes = Pipeline("small.yaml", "out", grid=0.1).select().predictions["escapes"]
    assert escapes.value == pytest.approx(0.1 * (1 - 0.9 * 0.96))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((file, anchor))
    assert broken == []


def test_every_command_option_and_public_name_is_documented():
    assert deepdecs("--help").code == 0  # which registers the commands
    commands = typer.main.get_command(app).commands
    options = {option for one in commands.values() for parameter in one.params for option in parameter.opts}
    wanted = {*commands, *(option for option in options if option.startswith("--")), *PUBLIC_NAMES} - {"__version__"}
    assert wanted - set(re.findall(r"[\w-]+", (DOCS / "commands.md").read_text())) == set()


def descendants(kind):
    return [kind, *(one for child in kind.__subclasses__() for one in descendants(child))]


def test_every_study_key_and_node_parameter_is_documented():
    for module in pkgutil.iter_modules(nodes.__path__):
        importlib.import_module(f"{nodes.__name__}.{module.name}")
    keys = {key for section in descendants(Section) for key in section.model_fields} - {"quantity"}
    parameters = {key for node in descendants(ManagedNode) for key in getattr(node, "SETTINGS", ())}
    in_code_style = " ".join(span for page in PAGES for span in re.findall(r"`([^`\n]+)`", page.read_text()))
    assert (keys | parameters) - set(re.findall(r"\w+", in_code_style)) == set()
