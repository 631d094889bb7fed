"""Shared by the launch_testing tests."""

import os
import tempfile

import pytest

from support import ROBOT_BUNDLE, ROOT

# The project's own launch/ folder imports as an empty package, so it is launch_testing that is probed.
launch_testing = pytest.importorskip("launch_testing", reason="launch_testing is not installed; it comes with ROS 2")
# The guarantee monitor keeps its tally there, and a test's must not join a user's.
_HOME = tempfile.TemporaryDirectory()
os.environ["ROS_HOME"] = _HOME.name


def included(name, **arguments):
    from launch.actions import GroupAction, IncludeLaunchDescription

    arguments = {key: str(value) for key, value in {"bundle": ROBOT_BUNDLE, **arguments}.items()}
    path = ROOT / "launch" / f"{name}.launch.py"
    return GroupAction([IncludeLaunchDescription(str(path), launch_arguments=arguments.items())])


def described(*actions, **context):
    from launch import LaunchDescription
    from launch.actions import SetLaunchConfiguration
    from launch_testing.actions import ReadyToTest

    # On a busy machine, many processes that end at once need more than launch's 5 s.
    patience = SetLaunchConfiguration("sigterm_timeout", "60")
    return LaunchDescription([patience, *actions, ReadyToTest()]), context


def assert_all_exited_cleanly(proc_info, count, killed=None):
    codes = {info.process_name: info.returncode for info in proc_info if not killed or killed not in " ".join(info.cmd)}
    assert list(codes.values()) == [0] * count, codes
