import os
import signal
from importlib.util import find_spec
from pathlib import Path

import pytest

from support import SHARED

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
# The workers of one pytest-xdist run count up from their parent's id, so no two of them share a domain.
WORKER = os.environ.get("PYTEST_XDIST_WORKER", "").removeprefix("gw")
DOMAIN = str(20 + (os.getppid() + int(WORKER) if WORKER else os.getpid()) % 40)
# A pytest that a test starts keeps that worker's domain, since one of its own could be another worker's.
os.environ["ROS_DOMAIN_ID"] = os.environ.setdefault(f"DEEPDECS_DOMAIN_OF_WORKER_{WORKER}", DOMAIN)

# A shell starts background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# `colcon test` on a robot has the runtime alone, and runs the tests that need no more.
HAS_TOOLKIT = all(map(find_spec, ("stormpy", "hypothesis", "tensorflow")))
collect_ignore = [] if HAS_TOOLKIT else ["offline", "perception", "sim", "test_docs.py", "test_install.py"]
collect_ignore += [] if HAS_TOOLKIT else ["nodes/test_simulated_crowd.py", "mobile/test_following.py"]
collect_ignore += [] if HAS_TOOLKIT else ["mobile/test_courses.py", "mobile/test_sector_sensor.py"]
collect_ignore += [] if find_spec("irsim") else ["nodes/test_ir_sim.py"]

if HAS_TOOLKIT:
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=HealthCheck
    )
    settings.load_profile("seeded")


#: These run ROS, train, install or search, so `make quick` leaves them out whole.
SLOW_PATHS = [
    Path(__file__).parent / name
    for name in (
        "launch",
        "nodes",
        "sim",
        "test_install.py",
        "offline/io/networks",
        "offline/pipeline",
        "offline/report",
        "offline/mobile/test_crowd_study.py",
        "offline/synthesis",
    )
]


def pytest_itemcollected(item):
    if any(item.path.is_relative_to(path) for path in SLOW_PATHS):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the published data in ../shared is not here")
    return SHARED


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
