import cmath
import math

import pytest

from deepdecs_ros.mobile.commanded_arc import Command, CommandedArc, Look
from support.crowd_bundle import WORLD

SECOND = 1_000_000_000


def degrees_ahead(arc, heading=0.0, now=0):
    return math.degrees(cmath.phase(arc.look(math.radians(heading), now)))


def test_with_no_command_the_way_is_the_heading_and_keeps_its_name():
    arc = CommandedArc(WORLD)
    assert [degrees_ahead(arc, heading) for heading in (10, -170)] == pytest.approx([10, -170])
    assert arc.name == "bearing_0"


@pytest.mark.parametrize(("velocity", "bearing"), [(-0.2, 180), (0.3j, 90), (1 - 1j, 315)])
def test_the_bearing_outlasts_its_command(velocity, bearing):
    arc = CommandedArc(WORLD)
    arc.ask(Command(velocity, 0), 0)
    for command in (Command(0j, 0), Command(complex(math.nan), 0)):
        arc.ask(command, 1)
        assert degrees_ahead(arc) % 360 == pytest.approx(bearing)
        assert Look.named(f"leg_2/{arc.name}").bearing == pytest.approx(math.radians(bearing))


@pytest.mark.parametrize("speed", [1.0, -1.0, 3.0])
def test_on_an_arc_the_way_leads_to_where_the_gated_robot_will_be(speed):
    arc, radius = CommandedArc(WORLD), 2.0
    arc.ask(Command(complex(speed), speed / radius), 0)
    angle = math.copysign(WORLD.speed, speed) * WORLD.horizon / radius
    reached = complex(radius * math.sin(angle), radius * (1 - math.cos(angle)))
    assert arc.look(0.0, 0) == pytest.approx(reached / abs(reached))
    assert arc.look(0.0, SECOND) == pytest.approx(math.copysign(1, speed)), "an old command still bends the way"


def test_the_command_is_the_one_asked_within_the_speed_and_else_straight_on():
    arc = CommandedArc(WORLD)
    assert arc.command == (WORLD.speed, 0)
    arc.ask(Command(-2 * WORLD.speed + 0j, 1.0), 0)
    arc.look(0.0, 0)
    assert arc.command == (-WORLD.speed, 0.5)
    arc.look(0.0, SECOND)
    assert arc.command == pytest.approx((-WORLD.speed, 0))


def test_turning_on_the_spot_asks_for_new_looks_and_a_curve_does_not():
    def names(command):
        arc, seen = CommandedArc(WORLD), set()
        for heading in range(0, 100, 5):
            arc.ask(command, 0)
            degrees_ahead(arc, heading)
            seen.add(arc.name)
        return seen

    assert len(names(Command(0j, 1.0))) >= 4
    assert {Look.named(name).bearing for name in names(Command(0j, 1.0))} == {0}
    assert names(Command(1 + 0j, 1.0)) == {"bearing_0/arc_100"}


@pytest.mark.parametrize("name", ["", "leg_3", "camera_bearing_12", "bearing_1234"])
def test_other_names_hold_no_bearing(name):
    assert Look.named(name) is None
