"""Installing into a fresh environment outside the checkout, with the runtime's dependencies alone."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROBOT_BUNDLE, ROOT

# What a sourced ROS or the wheels' bootstrap has set would leak into the fresh environment.
CLEAN = {key: value for key, value in os.environ.items() if not key.endswith(("_PATH", "PYTHONPATH", "_COMPLETE"))}
DECIDE = """
import sys
from pathlib import Path
import numpy as np
from deepdecs_ros.installation import share_directory
from deepdecs_ros.nodes import composition, drift_monitor, gate
(decision,) = composition.replay(Path(sys.argv[1]), np.array([[0, 0.2, 0.1, -0.5, 0]]), seed=0)
print(decision.action, share_directory())
"""
IMPORT_ALL = """
import importlib, pkgutil, numpy, deepdecs_ros
for module in pkgutil.walk_packages(deepdecs_ros.__path__, "deepdecs_ros."):
    try:
        importlib.import_module(module.name)
    except ModuleNotFoundError as error:
        assert error.name in ("Box2D", "pyrvo"), error  # only the simulation needs these
print(numpy.__version__)
"""
#: Between them: both robots from detections or scans to cmd_vel, their labels, and the monitor.
ON_THE_LOWEST = [
    "test/nodes/test_braking_features.py",
    "test/nodes/test_scans.py",
    "test/nodes/test_people.py::test_the_gate_follows_the_commands_direction_and_rviz_sees_why",
    "test/mobile/test_labels.py",
    "test/monitors/test_monitor.py::test_a_restart_changes_nothing",
]


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, env=CLEAN, capture_output=True, text=True)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy of the tree as a repository of its own, so that no build leaves anything in the real one."""
    copy = tmp_path_factory.mktemp("source") / "checkout"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "out", "build", "install", "log", "*.egg-info"))
    for words in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
        run("git", *words.split(), cwd=copy).check_returncode()
    return copy


def oldest_python():
    """Python 3.10, from the path or from pyenv; None if there is none that can make an environment."""
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    candidates = [shutil.which("python3.10"), *sorted(pyenv.glob("versions/3.10*/bin/python"))]
    working = (one for one in candidates if one and not run(one, "-c", "import ensurepip", cwd=ROOT).returncode)
    return next(working, None)


def install(folder, *arguments, python=sys.executable):
    run(python, "-m", "venv", folder, cwd=folder).check_returncode()
    result = run(folder / "bin" / "pip", "install", *arguments, cwd=folder)
    assert result.returncode == 0, result.stderr


@pytest.fixture(scope="module")
def robot(checkout, tmp_path_factory):
    """An environment with the wheel and ROS. Where Python 3.10 can be had, it has the lowest declared versions."""
    if os.uname().machine != "x86_64":
        pytest.skip("PyPI's ROS wheels are for x86-64 only")
    folder, oldest = tmp_path_factory.mktemp("robot"), oldest_python()
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", checkout, cwd=folder).check_returncode()
    (wheel,) = folder.glob("*.whl")
    declared = re.search(r"install_requires=\[(.*)\]", (ROOT / "setup.py").read_text())[1]
    lowest = [f"{name}=={version}" for name, version in re.findall(r'"(\w+)>=([\d.]+)"', declared)]
    assert len(lowest) == declared.count(",") + 1
    more = [*lowest, "pytest<9"] if oldest else []
    install(folder, "--no-compile", f"{wheel}[ros]", *more, python=oldest or sys.executable)
    return folder


def test_on_the_lowest_declared_versions_every_module_imports_and_the_nodes_run(robot):
    if not oldest_python():
        pytest.skip("Python 3.10 is neither on the path nor in pyenv, and NumPy 1.21 needs it")
    python = robot / "bin" / "python"
    imported = run(python, "-c", IMPORT_ALL, cwd=robot)
    assert imported.stdout.startswith("1.21.") and imported.returncode == 0, imported.stderr
    tested = run(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *ON_THE_LOWEST, cwd=ROOT)
    assert tested.returncode == 0 and "skipped" not in tested.stdout, tested.stdout


def test_from_a_wheel_the_runtime_decides_without_the_toolkit(robot):
    (wheel,) = robot.glob("*.whl")
    python, share = robot / "bin" / "python", robot / "share" / "deepdecs_ros"
    installed = run(python, "-m", "pip", "list", cwd=robot).stdout.lower()
    assert not [name for name in ("stormpy", "tensorflow", "numba", "box2d") if name in installed]
    assert run(python, "-c", DECIDE, ROBOT_BUNDLE, cwd=robot).stdout == f"wait {share}\n"
    for name in ("launch/deploy.launch.py", "config/robot/study.yaml", "config/simulation.rviz", "package.xml"):
        assert (share / name).is_file()
    node = run(robot / "lib" / "deepdecs_ros" / "simulation", "--ros-args", "-p", f"bundle:={ROBOT_BUNDLE}", cwd=robot)
    assert (node.returncode, f"{wheel}[sim]" in node.stderr) == (2, True)


def test_from_a_git_url_a_missing_extra_gives_the_exact_command(checkout, tmp_path):
    install(tmp_path, "--no-deps", f"git+{checkout.as_uri()}")
    result = run(tmp_path / "bin" / "deepdecs", "--help", cwd=tmp_path)
    python, *words, requirement = shlex.split(result.stderr.splitlines()[-1])
    assert (result.returncode, words) == (2, ["-m", "pip", "install"])
    assert requirement.startswith(f"deepdecs_ros[offline] @ git+file://localhost{checkout}@")
    assert run(python, *words, "--no-deps", "--dry-run", requirement, cwd=tmp_path).returncode == 0
