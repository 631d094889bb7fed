"""A format 2 bundle drives the nodes as it did in version 0.3, which wrote `format2_decisions.txt` for these frames."""

import math
import time
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Point, Pose
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from visualization_msgs.msg import Marker, MarkerArray

from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.composition import Composition

BUNDLE = Path(__file__).parents[1] / "format2" / "out" / "controller.bundle"
FRAMES, PERIOD, SPEED = 300, 100_000_000, 0.8


def frames():
    """The robot drives along x, and 16 people cross its path at different angles and distances."""
    random = np.random.RandomState(0)
    crossing = np.linspace(2, 29, 16)
    places = SPEED * crossing + random.uniform(-0.5, 2.5, 16)
    velocities = random.uniform(0.5, 1.4, 16) * np.exp(1j * random.uniform(-math.pi, math.pi, 16))
    for frame in range(FRAMES):
        seconds, noise = frame / 10, random.normal(0, 0.03, (16, 2)) @ [1, 1j]
        people = places + velocities * (seconds - crossing) + noise
        yield SPEED * seconds, {n: people[n] for n in np.flatnonzero(abs(people - SPEED * seconds) < 6).tolist()}


def decisions():
    """A line for each frame: the class, the verifiers' grades and the action in force."""
    with Composition() as nodes:
        nodes.add_robot_nodes(BUNDLE, 0, gate=False)
        robot, heard = nodes.add_plain("robot"), []
        robot.create_subscription(DiagnosticArray, "decision", lambda m: heard.append(messages.decision_from(m)), 100)
        topics = ((Clock, "/clock"), (Odometry, "odom"), (MarkerArray, "people/markers"))
        clock, odom, markers = publishers = [robot.create_publisher(kind, topic, 10) for kind, topic in topics]

        def spin_until(is_done):
            deadline = time.monotonic() + 60
            while not is_done():
                assert time.monotonic() < deadline, heard[-1:]
                nodes.executor.spin_once(timeout_sec=0.05)

        spin_until(
            lambda: all(one.get_subscription_count() for one in publishers) and robot.count_publishers("decision")
        )
        for frame, (x, people) in enumerate(frames(), 100):
            stamp = frame * PERIOD
            header = messages.header(stamp, "odom")
            odometry = Odometry(header=header, child_frame_id="base_link")
            odometry.pose.pose.position.x, odometry.twist.twist.linear.x = x, SPEED
            bodies = [
                Marker(header=header, id=n, type=Marker.CYLINDER, pose=Pose(position=Point(x=at.real, y=at.imag)))
                for n, at in people.items()
            ]
            clock.publish(Clock(clock=header.stamp))
            odom.publish(odometry)
            markers.publish(MarkerArray(markers=[Marker(header=header, action=Marker.DELETEALL), *bodies]))
            spin_until(lambda stamp=stamp: heard and heard[-1].stamp == stamp and not heard[-1].fault)
            basis = heard[-1].basis
            yield " ".join(map(str, [basis.predicted, *basis.grades.values(), heard[-1].action]))


def test_the_nodes_decide_as_version_0_3_did():
    recorded = Path(__file__).with_name("format2_decisions.txt").read_text().splitlines()
    assert {line.split()[-1] for line in recorded} == {"go", "wait"}
    assert list(decisions()) == recorded
