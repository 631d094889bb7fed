"""The exit codes of `ros2 launch`."""

import json
import shutil
import subprocess

import pytest

from support import ROBOT_BUNDLE, scenarios
from support.bundles import with_falsified_prediction

pytestmark = pytest.mark.skipif(not shutil.which("ros2"), reason="the ros2 command is not installed")


def ros2_launch(folder, name, *arguments):
    command = ["ros2", "launch", "deepdecs_ros", f"{name}.launch.py", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=240)


@pytest.mark.parametrize(("legs", "conclusion"), [(scenarios.LEGS, "agrees"), (200, "disagrees"), (20, "cannot tell")])
def test_the_verdict_is_the_exit_code_and_a_file(tmp_path, legs, conclusion):
    bundle = with_falsified_prediction(tmp_path / "false.bundle") if conclusion == "disagrees" else ROBOT_BUNDLE
    result = ros2_launch(tmp_path, "simulate", f"bundle:={bundle}", f"legs:={legs}")
    stored = json.loads((tmp_path / "verdict.json").read_text())
    assert (stored["conclusion"], stored["agrees"]) == (conclusion, conclusion == "agrees")
    assert result.returncode == (0 if stored["agrees"] else 1)
    assert "Traceback" not in result.stdout + result.stderr


def test_a_damaged_bundle_starts_nothing(tmp_path):
    bundle = scenarios.damaged_bundle(tmp_path / "damaged.bundle")
    result = ros2_launch(tmp_path, "deploy", f"bundle:={bundle}")
    assert result.returncode == 1
    assert str(bundle) in result.stdout + result.stderr
    assert "process started" not in result.stdout
    assert "Traceback" not in result.stdout + result.stderr
