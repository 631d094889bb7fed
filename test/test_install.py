"""Installing into a fresh environment outside the checkout, with the runtime's dependencies alone."""

import os
import shlex
import shutil
import subprocess
import sys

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


def install(folder, *arguments):
    run(sys.executable, "-m", "venv", folder, cwd=folder).check_returncode()
    result = run(folder / "bin" / "pip", "install", *arguments, cwd=folder)
    assert result.returncode == 0, result.stderr


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="PyPI's ROS wheels are for x86-64 only")
def test_from_a_wheel_the_runtime_decides_without_the_toolkit(checkout, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", checkout, cwd=tmp_path).check_returncode()
    (wheel,) = tmp_path.glob("*.whl")
    install(tmp_path, f"{wheel}[ros]")
    python, share = tmp_path / "bin" / "python", tmp_path / "share" / "deepdecs_ros"
    installed = run(python, "-m", "pip", "list", cwd=tmp_path).stdout.lower()
    assert not [name for name in ("stormpy", "tensorflow", "numba", "box2d") if name in installed]
    assert run(python, "-c", DECIDE, ROBOT_BUNDLE, cwd=tmp_path).stdout == f"wait {share}\n"
    for name in ("launch/deploy.launch.py", "config/robot/study.yaml", "config/simulation.rviz", "package.xml"):
        assert (share / name).is_file()
    node = run(
        tmp_path / "lib" / "deepdecs_ros" / "simulation", "--ros-args", "-p", f"bundle:={ROBOT_BUNDLE}", cwd=tmp_path
    )
    assert (node.returncode, f"{wheel}[sim]" in node.stderr) == (2, True)


def test_from_a_git_url_a_missing_extra_gives_the_exact_command(checkout, tmp_path):
    install(tmp_path, "--no-deps", f"git+{checkout.as_uri()}")
    result = run(tmp_path / "bin" / "deepdecs", "--help", cwd=tmp_path)
    python, *words, requirement = shlex.split(result.stderr.splitlines()[-1])
    assert (result.returncode, words) == (2, ["-m", "pip", "install"])
    assert requirement.startswith(f"deepdecs_ros[offline] @ git+file://localhost{checkout}@")
    assert run(python, *words, "--no-deps", "--dry-run", requirement, cwd=tmp_path).returncode == 0
