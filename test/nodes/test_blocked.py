"""A robot that brakes stands before someone who does not move. It says so, and every way out stays open."""

import dataclasses

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Point, Pose, PoseArray, Twist, Vector3

from deepdecs_ros.control.status import State
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.nodes import messages
from support.braking_bundle import WORLD, braking_bundle

PERSON = 0.8


def twist(forwards=0.0, sideways=0.0, turn=0.0):
    return Twist(linear=Vector3(x=forwards, y=sideways), angular=Vector3(z=turn))


def test_turning_backing_away_and_going_round_pass_while_it_is_blocked(probe, tmp_path):
    braking_bundle(dataclasses.replace(WORLD, patience=0.5)).save(tmp_path / "bundle")
    probe.host_deployment("/robot", tmp_path / "bundle")
    asked, random = [twist(1.0)], np.random.default_rng(0)

    def play():
        stamp, person = probe.now(), Pose(position=Point(x=random.normal(PERSON, 0.001)))
        probe.publish("/robot/odom", messages.odometry_message(Motion(stamp, 0j, 0.0), "odom", "base"))
        probe.publish("/robot/people/poses", PoseArray(header=messages.header(stamp, "base"), poses=[person]))
        probe.publish("/robot/cmd_vel_in", asked[-1])

    probe.every(0.1, play)
    sent = probe.record(Twist, "/robot/cmd_vel")
    statuses = probe.record(DiagnosticArray, "/robot/gate_status", messages.status_from)
    probe.until(lambda: statuses and statuses[-1].state is State.BLOCKED and statuses[-1].in_the_way, "it is blocked")
    assert statuses[-1].in_the_way[:2] == pytest.approx((PERSON, 0), abs=0.05)
    assert all(one == Twist() for one in sent)

    ways_out = {
        "it turns on the spot": (twist(turn=1.0), twist(turn=1.0)),
        "it crawls back into what it cannot see": (twist(-0.5), twist(-0.05)),
        "it backs away where it can see": (twist(-0.1, 0.2), twist(-0.1, 0.2)),
        "it goes round": (twist(0.0, -0.2), twist(0.0, -0.2)),
    }
    for what, (command, passed) in ways_out.items():
        asked.append(command)
        probe.until(lambda passed=passed: sent[-1] == passed, what)
    asked.append(twist(-0.5))
    probe.until_reported("/robot/gate", "unknown space")
