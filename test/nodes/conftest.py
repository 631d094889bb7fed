import platform
from importlib.util import find_spec

import pytest

from support.processes import Processes

# On x86-64 a missing rclpy is a broken set-up, and the tests must fail rather than skip.
collect_ignore_glob = [] if find_spec("rclpy") or platform.machine() == "x86_64" else ["test_*.py"]


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def probe():
    from support.probe import Probe

    with Probe() as node:
        yield node
