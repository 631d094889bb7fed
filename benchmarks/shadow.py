"""`deepdecs shadow` on real drives: what it holds back, and its agreement with the nodes and with Nav2."""

import json
import struct
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message
from rosbags.rosbag2 import Reader, Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import LaserScan

import deepdecs
from benchmarks.datasets import public_file
from benchmarks.nav2 import collision_monitor, default_parameters
from benchmarks.robots.link import SECOND, Link, parameters
from benchmarks.workbench import ROOT, Figure, command
from deepdecs.io.bags import open_bag
from deepdecs.mobile.shadow.recording import RecordedDrive
from deepdecs.mobile.shadow.results import longest_first
from deepdecs.mobile.shadow.tally import approach_share
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.footprint import Footprint
from deepdecs_ros.mobile.lidar.driver import Beams, no_return_of

_ARI, _MOAMPANE = "warmup_project/bags/", "comprobo_warmup_project/bags/"
_TURTLEBOT = "robot_localization/bags/macfirst_floor_take_2"
_OF_ARI = "teleop drive_square wall_follower obstacle_avoider person_follower finite_state_controller"
_BAGS = [
    *(f"{_ARI}{name}_demo" for name in _OF_ARI.split()),
    _ARI + "test_drive",
    *(_MOAMPANE + name for name in ("wall_follower_demo", "person_follower_demo", "test-bag")),
    _TURTLEBOT,
]
_REPLAYED = [_ARI + "obstacle_avoider_demo", _MOAMPANE + "person_follower_demo", _TURTLEBOT]
_ROBOT = "--radius=0.17 --agent-radius=0.3 --speed=0.5 --leg=8 --scan --sensor-range=5 --sensor-rate=5"
_HEARD = ("scan", "odom", "cmd_vel_in")
_TYPES = {"/scan": LaserScan, "/odom": Odometry, "/cmd_vel": Twist}


def _bag(name: str) -> Path:
    return public_file(f"{name}/metadata.yaml").parent


def _no_return(name: str) -> str:
    """As `init` finds it."""
    return no_return_of([Beams.of(message) for _, topic, message in _recorded(_bag(name)) if topic == "/scan"])


def _bundle() -> Path:
    """From a study with no recording of people. It is kept in out/, since it takes minutes."""
    folder = ROOT / "out" / "shadow"
    if not (folder / "out" / "controller.bundle").exists():
        command("init", folder, *_ROBOT.split(), "--drive", _bag(_ARI + "teleop_demo"))
        command("select", folder / "study.yaml", "--out", folder / "out")
    return folder / "out" / "controller.bundle"


def real_drives(folder: Path) -> Iterator[Figure]:
    for name in _BAGS:
        results = deepdecs.shadow(_bundle(), _bag(name), no_return=_no_return(name))
        found, (drive,) = results.figures(), results.drives
        nav2, beyond = found["nav2_approach"], longest_first(drive.tally.beyond_nav2)
        causes = ", ".join(f"{cause} {seconds / found['asked_seconds']:.1%}" for cause, seconds in beyond)
        yield Figure(
            f"{name}: {found['asked_seconds']:.0f} s, {found['asked_metres']:.1f} m",
            f"passed {found['passed']:.0%}, held {found['slowed'] + found['stopped']:.1%}; Nav2 held "
            f"{nav2['slowed'] + nav2['stopped']:.1%}; beyond it {found['beyond_nav2']:.1%} ({causes}); "
            f"faults: {found['faults'] or 'none'}",
        )


def _recorded(bag: Path) -> list[tuple[int, str, Any]]:
    """As rclpy's own messages, after their time of receipt."""
    with Reader(bag) as reader:
        wanted = [one for one in reader.connections if one.topic in _TYPES]
        return [
            (received, one.topic, deserialize_message(bytes(data), _TYPES[one.topic]))
            for one, received, data in reader.messages(wanted)
        ]


def _mounting(bag: Path, bundle: Path) -> dict[str, Any]:
    """The lidar's pose as the features node's parameters, so that no tf2 is needed."""
    world = deepdecs.Bundle.load(bundle).world
    assert world
    with open_bag(bag) as opened:
        frame = next(opened.messages(["/scan"])).message.header.frame_id
        _, pose = RecordedDrive(opened, world, deepdecs.TrackOptions(), None, "").frames.look_up(frame, 0)
    angles = Rotation.from_matrix(pose.rotation).as_euler("xyz")
    return {"sensor_frame": frame, "sensor_pose": [*pose.translation.tolist(), *angles.tolist()]}


def _through_the_nodes(bag: Path, bundle: Path, no_return: str) -> tuple[float, float]:
    """The shares of the time slowed and stopped, from `cmd_vel` alone. The bag is played in real time."""
    messages, asked, sent = _recorded(bag), [(0, 0.0)], [(0, 0.0)]
    features = _mounting(bag, bundle) | {"no_return": no_return}
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        print(yaml.safe_dump({"/**/features": {"ros__parameters": features}}), file=file, flush=True)
        arguments = [*parameters(f"bundle:={bundle}", "seed:=0"), "--params-file", file.name, "--log-level", "error"]
        link = Link("player", "scan", [("runtime", arguments), ("gate", arguments)])
        try:
            link.node.create_subscription(Twist, "cmd_vel", lambda one: sent.append((time.time_ns(), one.linear.x)), 99)
            if not link.wait(lambda: all(link.publishers[one].get_subscription_count() for one in _HEARD), 120):
                raise RuntimeError("the nodes did not start")
            link.spin_for(10)  # the monitors are still loading
            shift = time.time_ns() - messages[0][0]
            for received, topic, message in messages:
                link.spin_for((received + shift - time.time_ns()) / SECOND)
                if topic == "/cmd_vel":
                    asked.append((time.time_ns(), message.linear.x))
                else:
                    stamp = message.header.stamp
                    stamp.sec, stamp.nanosec = divmod(stamp.sec * SECOND + stamp.nanosec + shift, SECOND)
                link.publish("cmd_vel_in" if topic == "/cmd_vel" else topic[1:], message)
        finally:
            link.close()
    # The first two seconds are the nodes' start, which `shadow` leaves out.
    times = np.arange(messages[0][0] + shift + 2 * SECOND, messages[-1][0] + shift, SECOND // 200)
    (since, wish), (_, passed) = (
        np.array(rows)[np.searchsorted([at for at, _ in rows], times) - 1].T for rows in (asked, sent)
    )
    counts = (np.abs(wish) > 0.01) & (times - since < SECOND / 2)
    shares = np.abs(passed[counts] / wish[counts])
    return float(np.mean((shares > 0) & (shares < 0.95))), float(np.mean(shares == 0))


def agreement_with_the_nodes(folder: Path) -> Iterator[Figure]:
    for name in _REPLAYED:
        results = deepdecs.shadow(_bundle(), _bag(name), no_return=_no_return(name))
        slowed, stopped = _through_the_nodes(_bag(name), _bundle(), _no_return(name))
        yield Figure(
            f"{name}: slowed and stopped",
            f"shadow {results.slowed:.1%}, {results.stopped:.1%}; nodes {slowed:.1%}, {stopped:.1%}",
            "within 1 % of the time",
            max(abs(results.slowed - slowed), abs(results.stopped - stopped)) <= 0.01,
        )


def agreement_with_nav2(folder: Path) -> Iterator[Figure]:
    """Real scans and commands, on a disc that is large enough to be held back often."""
    radius, differences, held = 0.3, [], 0
    with collision_monitor(default_parameters(folder, type="circle", radius=radius)):
        link = Link("player", "scan", [])
        link.wait(
            lambda: link.publishers["scan"].get_subscription_count() and link.node.count_publishers("cmd_vel"), 60
        )
        link.spin_for(1)
        for name in _REPLAYED:
            wish = Twist()
            for _, topic, message in _recorded(_bag(name)):
                wish = message if topic == "/cmd_vel" else wish
                if topic != "/scan" or not wish.linear.x:
                    continue
                link.tick(0.2, 0j, 0.0, 0j, 0.0)
                message.header, answers = link.stamped("scan", "base_link").header, link.answers
                link.publish("scan", message)
                link.spin_for(0.03)
                link.publish("cmd_vel_in", wish)
                link.wait(lambda answers=answers: link.answers > answers, 5)  # type: ignore[misc]
                ranges = np.array(message.ranges)
                beams = np.flatnonzero((ranges >= message.range_min) & (ranges <= message.range_max))
                points = ranges[beams] * np.exp(1j * (message.angle_min + message.angle_increment * beams))
                real = link.velocity.real / wish.linear.x
                differences.append(abs(real - approach_share(Footprint(radius=radius), points, Command.of(wish))))
                held += real < 0.95
        link.close()
    same = sum(difference < 1e-3 for difference in differences)
    yield Figure(
        f"{len(differences)} scans, of which the real monitor holds back on {held}", f"our model equals it on {same}"
    )


def repeated_drive(path: Path, seconds: int) -> None:
    """Write the TurtleBot's bag, repeated under later stamps until it lasts at least that long."""
    with Reader(_bag(_TURTLEBOT)) as reader, Writer(path, version=9) as writer:
        store, period = get_typestore(Stores.ROS2_HUMBLE), reader.duration // SECOND + 1
        copies = {one.id: writer.add_connection(one.topic, one.msgtype, typestore=store) for one in reader.connections}
        messages = list(reader.messages())
        for later in range(0, seconds, period):
            for one, received, data in messages:
                content = bytearray(data)
                if one.topic in ("/scan", "/odom"):  # the seconds of the stamp follow the 4 bytes of CDR's header
                    struct.pack_into("<i", content, 4, struct.unpack_from("<i", content, 4)[0] + later)
                writer.write(copies[one.id], received + later * SECOND, bytes(content))


def an_hour(folder: Path) -> Iterator[Figure]:
    repeated_drive(folder / "hour", 3600)
    cost = command("shadow", _bundle(), folder / "hour", "--out", folder / "out")
    seconds = json.loads((folder / "out" / "shadow.json").read_text(encoding="utf-8"))["seconds"]
    page = (folder / "out" / "shadow.html").stat().st_size / 1e6
    yield Figure(
        f"{seconds:,.0f} s of 720 beams at 7.6 Hz, with the page",
        f"{cost}: {seconds / cost.seconds:.0f} times real time, and a page of {page:.1f} MB",
        "20 times real time, 1 GiB",
        seconds / cost.seconds >= 20 and cost.megabytes <= 1074,
    )


BENCHMARKS = [real_drives, agreement_with_the_nodes, agreement_with_nav2, an_hour]
