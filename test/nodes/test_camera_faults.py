"""A black-box camera, planner and drive round the deployed processes."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def test_a_flat_or_frozen_camera_stops_the_robot(shared, tmp_path):
    pytest.importorskip("stormpy")
    from support.command import deepdecs

    case = shutil.copytree(shared / "cases" / "studies" / "camera_faults", tmp_path / "case")
    assert deepdecs("select", case / "study.yaml", "--out", case / "out").code == 0
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed = subprocess.check_output(
        [sys.executable, "probe.py", "frames"], cwd=case, env=os.environ | {"PATH": path}, text=True, timeout=200
    )
    speeds = {name: float(speed) for name, speed in re.findall(r"^(\w+): median speed ([\d.]+)", printed, re.MULTILINE)}
    assert speeds == json.loads((case / "expected.json").read_text())["speed"], printed
    assert "before 0.5 last [0.0]" in printed, "it drives on once the camera works, and stops on Ctrl-C"
