import cmath
import dataclasses

import pytest

from deepdecs_ros.mobile.envelope import Envelope
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import Crowding, Sensor
from support import braking_bundle
from support.crowd_bundle import WORLD


def breaches(*, speed=1.0, radius=50.0, rate=10, seconds=5, world=WORLD, stands=lambda _: False, **frame):
    """After driving round a circle."""
    envelope, metres = Envelope(world, Crowding(mean=2.0, most=8)), 0.0
    for number in range(round(seconds * rate)):
        metres += 0 if stands(number / rate) else speed / rate
        robot = Motion(round(number / rate * 1e9), -1j * cmath.rect(radius, metres / radius), metres / radius)
        envelope.add(robot, **{"lateness": 0.08, "people": 2, **frame})
    return envelope.breaches()


@pytest.mark.parametrize(
    "driving",
    [
        {},
        {"radius": 1.5, "rate": 8, "people": 8},
        {"speed": 0.0},
        {"stands": lambda seconds: seconds % 1 < 0.5},
        {"has_ids": False},
        {"seconds": 600, "people": 3},
    ],
)
def test_what_was_measured_is_inside(driving):
    assert breaches(**driving) == []


@pytest.mark.parametrize(
    ("driving", "words"),
    [
        ({"speed": 0.26}, "driving at 0.26 m/s (limits 0.70 to 1.20)"),
        ({"speed": 1.5}, "driving at 1.50 m/s (limits 0.70 to 1.20)"),
        ({"radius": 0.8}, "turning on a radius of 0.80 m (limit 1.00)"),
        ({"people": 9}, "9 people at once (limit 8)"),
        ({"people": 5, "seconds": 600}, "4.59 people on average in the last minutes (limit 4)"),
        ({"rate": 4}, "detections at 4.0 Hz (limit 7.0)"),
        ({"lateness": 0.4}, "detections 0.40 s late (limit 0.25)"),
        (
            {"has_ids": False, "world": dataclasses.replace(WORLD, sensor=Sensor(ids=True))},
            "detections without ids (the study's had them)",
        ),
    ],
)
def test_a_breach_gives_its_figure_and_its_limit(driving, words):
    assert breaches(**driving) == [words]


def test_a_robot_that_brakes_may_be_slowed_and_drive_the_speeds_and_curves_of_its_routes():
    def breaches(world, speed, asked, radius):
        envelope = Envelope(world, None)
        for frame in range(30):
            angle = speed * frame / 10 / radius
            envelope.add(Motion(frame * 10**8, cmath.rect(radius, angle), angle), asked=asked)
        return "; ".join(envelope.breaches())

    routes = {"routes": ((0, 0, 4, 4), (0, 0, 4, 0)), "vias": (((4, 0),), ()), "route_speeds": (0.5, 1.0)}
    straight, bent = braking_bundle.WORLD, dataclasses.replace(braking_bundle.WORLD, **routes)
    assert breaches(straight, 0.4, 1.0, 100) == breaches(bent, 0.5, 0.5, 1) == ""
    assert "driving at 0.50" in breaches(straight, 0.5, 0.5, 100) and "radius of 1.00" in breaches(straight, 1, 1, 1)
    assert "driving at 0.20" in breaches(bent, 0.2, 0.2, 100) and "radius of 0.50" in breaches(bent, 0.5, 0.5, 0.5)


def test_between_walls_tight_corners_and_slow_approaches_were_measured():
    indoors = dataclasses.replace(braking_bundle.WORLD, walls=Walls.of_rings([[0, 9, 9j]]))
    assert breaches(world=indoors, radius=0.3, speed=0.2) == []
    assert breaches(world=indoors, speed=1.5) == ["driving at 1.50 m/s (limits 0.00 to 1.20)"]
