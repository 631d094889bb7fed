"""The CPU time that a frame costs the features node: a scan of ten people in a hall, or the same ten as poses."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.mobile.sensor_models import Discs, cast, gaits_of
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.timetable import Timetable
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import Sensor, World

_FRAMES, _WARM_UP, _PEOPLE, _SPEED = 300, 30, 10, 0.2
_WORLD = World(1.0, 0.3, 0.3, 4.0, sensor=Sensor(noise=0.01, field_of_view=270, scan=4))
_HALF_HALL = 5.0


def _frames() -> list[tuple[complex, Array, Array]]:
    """The robot's place, the people, and 1,080 ranges. The people walk in rings about the middle of the hall."""
    times, random = np.arange(_FRAMES + 1) / 10, np.random.default_rng(0)
    radii = np.linspace(1.2, 4.2, _PEOPLE)[:, None]
    paths = radii * np.exp(
        1j * (random.uniform(0, 7, radii.shape) + random.choice([-1.2, 1.2], radii.shape) * times / radii)
    )
    timetable = Timetable(Tracks.of(np.tile(times, _PEOPLE), np.repeat(range(_PEOPLE), len(times)), paths.ravel()), 0.1)
    gaits, frames = gaits_of(timetable), []
    for frame in range(_FRAMES):
        place, (_, rows, people) = complex(_SPEED * frame / 10 - 4), timetable.present(np.array([frame]))
        shins = np.concatenate([people + gaits.offsets[rows], people - gaits.offsets[rows]])
        discs = Discs(np.zeros(len(shins), dtype=int), shins, np.tile(gaits.radii[rows], 2))
        scan = cast(_WORLD, Poses(np.array([place]), np.ones(1)), discs, random)
        rays = np.exp(1j * (scan.first_angles[0] + scan.step * np.arange(scan.beams)))
        walls = np.minimum((np.sign(rays.real) * _HALF_HALL - place.real) / rays.real, _HALF_HALL / abs(rays.imag))
        frames.append((place, people, np.minimum(scan.ranges[0], walls + random.normal(0, 0.01, scan.beams))))
    return frames


def frame_costs(bundle: Path) -> dict[str, float]:
    """Median seconds of CPU to take a frame's two messages from DDS and publish its observation, by topic."""
    import rclpy
    from geometry_msgs.msg import Point, Pose, PoseArray
    from nav_msgs.msg import Odometry
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.parameter import Parameter
    from sensor_msgs.msg import Image, LaserScan

    from deepdecs_ros.nodes import messages
    from deepdecs_ros.nodes.features import FeatureNode

    def seen(topic: str, stamp: int, people: Array, ranges: Array) -> Any:
        if topic != "scan":
            poses = [Pose(position=Point(x=one.real, y=one.imag)) for one in people.tolist()]
            return PoseArray(header=messages.header(stamp, "odom"), poses=poses)
        step = float(np.radians(0.25))
        angles = {"angle_min": -539.5 * step, "angle_max": 539.5 * step, "angle_increment": step}
        return LaserScan(header=messages.header(stamp, "base_link"), range_max=8.0, ranges=ranges.tolist(), **angles)

    rclpy.init()
    robot, sides = rclpy.create_node("robot"), {}
    for name, topic, kind in (("lidar", "scan", LaserScan), ("detector", "people/poses", PoseArray)):
        node, executor = (
            FeatureNode(namespace=name, parameter_overrides=[Parameter("bundle", value=str(bundle))]),
            SingleThreadedExecutor(),
        )
        executor.add_node(node)
        node.start()
        heard: list[Image] = []
        robot.create_subscription(Image, f"{name}/observation", heard.append, 10)
        publishers = [
            robot.create_publisher(*one, 10) for one in ((Odometry, f"{name}/odom"), (kind, f"{name}/{topic}"))
        ]
        while not all(publisher.get_subscription_count() for publisher in publishers):
            time.sleep(0.05)
        sides[topic] = (node, executor, publishers, heard)

    # The two take turns, so that they meet the same machine.
    costs: dict[str, list[float]] = {topic: [] for topic in sides}
    start = time.time_ns() - _FRAMES * 10**8
    for frame, (place, people, ranges) in enumerate(_frames()):
        stamp = start + frame * 10**8
        for topic, (_, executor, (odometry, sensor), heard) in sides.items():
            odometry.publish(messages.odometry_message(Motion(stamp, place, 0.0, _SPEED), "odom", "base_link"))
            sensor.publish(seen(topic, stamp, people, ranges))
            cost = 0.0
            while len(heard) <= frame:
                began = time.thread_time()
                for _ in range(2):
                    executor.spin_once(timeout_sec=0)
                cost += time.thread_time() - began
                rclpy.spin_once(robot, timeout_sec=0.01)
            if np.isnan(messages.observation_from(heard[-1])).any():
                raise RuntimeError(heard[-1].header.frame_id)
            costs[topic].append(cost)
    for node, *_ in sides.values():
        node.stop()
        node.destroy_node()
    rclpy.shutdown()
    return {topic: float(np.median(each[_WARM_UP:])) for topic, each in costs.items()}
