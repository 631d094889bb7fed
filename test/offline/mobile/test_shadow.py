"""`deepdecs shadow` on generated bags."""

import dataclasses
import json
import re

import numpy as np
import pytest

from deepdecs import InputError, TrackOptions, shadow
from deepdecs.mobile.shadow.tally import approach_share
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.footprint import Footprint
from deepdecs_ros.mobile.world import Sensor
from support import ROBOT_BUNDLE, browser
from support.braking_bundle import WORLD, braking_bundle
from support.command import deepdecs
from support.recordings import header, make, odometry, pose, poses, tf, write_bag
from support.scans import MadeUpLidar, outline, shins

HALL = outline(-3 - 3j, 14 - 3j, 14 + 3j, -3 + 3j)
LIDAR = braking_bundle(dataclasses.replace(WORLD, speed=0.5, sensor=Sensor(noise=0.01, scan=2)))
SPEED = 0.5


def drive(seconds=12.0, *, crosses_at=None, clock=lambda time: time, without=(), scan="/scan"):
    """Along the hall from rest. The lidar faces backwards, and someone may cross 0.7 m ahead of the robot."""
    lidar, entries = MadeUpLidar(), [(clock(0), "/tf_static", tf(0, "base_link", "laser", pose(0.1 + 0j, np.pi)))]

    def travelled(time):
        return SPEED * (time - 1.5) if time > 2 else 0.25 * max(time - 1, 0) ** 2

    for tick in range(round(20 * seconds)):
        time = tick / 20
        x, speed = travelled(time), float(np.clip(0.5 * (time - 1), 0, SPEED))
        twist = make("geometry_msgs/Twist", linear=make("geometry_msgs/Vector3", x=speed))
        report = odometry(time, "odom", "base_link", pose(x + 0j))
        report.twist.twist = twist
        entries += [(clock(time), "/odom", report), (clock(time + 0.02), "/cmd_vel", twist)]
        if tick % 2 == 0:
            there = crosses_at and abs(time - crosses_at) < 2.5
            people = [travelled(crosses_at) + 0.7 + 1j * (time - crosses_at)] if there else []
            fields = lidar.fields(x + 0.1, np.pi, HALL, [shin for one in people for shin in shins(one, 1j, time)])
            message = make("sensor_msgs/LaserScan", header=header(time, "laser"), **fields)
            detected = poses(time, "odom", enumerate(people))
            entries += [(clock(time + 0.01), scan, message), (clock(time + 0.01), "/people/poses", detected)]
    return [entry for entry in entries if entry[1] not in without]


def bag_of(tmp_path, name="bag", *, without=(), **options):
    return write_bag(tmp_path / name, drive(without=("/people/poses", *without), **options))


def test_an_empty_hall_costs_nothing(tmp_path):
    figures = shadow(LIDAR, bag_of(tmp_path)).figures()
    assert (figures["slowed"], figures["stopped"], figures["stops"], figures["faults"]) == (0, 0, 0, [])
    assert figures["asked_seconds"] == pytest.approx(11, abs=0.15)
    assert figures["asked_metres"] == pytest.approx(5.25, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [{}, {"without": ["/cmd_vel"]}, {"clock": lambda time: time + 9e5}, {"clock": lambda time: 3 * time - 40}],
    ids=["as recorded", "no commands", "another clock", "a slow simulation"],
)
def test_someone_who_crosses_is_one_intervention(tmp_path, options):
    results = shadow(LIDAR, bag_of(tmp_path, crosses_at=7, **options))
    (one,) = results.figures()["interventions"]
    assert (one["cause"], results.stops) == ("person", 1)
    assert 4.5 < one["start"] < 6.5 < 7 < one["end"] < 9.5
    assert (results.slowed + results.stopped) * results.asked_seconds == pytest.approx(one["end"] - one["start"])
    assert ("stands in for the commands" in results.describe()) == ("without" in options)


def test_a_detector_s_bundle_and_several_bags(tmp_path):
    bags = [write_bag(tmp_path / f"day_{at}", drive(crosses_at=at)) for at in (5, 8)]
    results = shadow(braking_bundle(), bags)
    found = [(one["bag"], one["cause"]) for one in results.figures()["interventions"]]
    assert found == [(str(bag), "person") for bag in bags]
    assert results.asked_seconds == pytest.approx(2 * 11, abs=0.3)


@pytest.mark.parametrize(("age", "stopped"), [(0.0, 0), (0.4, 1)])
def test_stamped_commands_before_a_gate_are_read_and_timed(tmp_path, age, stopped):
    entries = drive(4, without=["/people/poses"])
    commands = [(time, message) for time, topic, message in entries if topic == "/cmd_vel"]
    for time, twist in commands:
        stamped = make("geometry_msgs/TwistStamped", header=header(time - age, "base_link"), twist=twist)
        entries.append((time, "/cmd_vel_in", stamped))
    assert shadow(LIDAR, write_bag(tmp_path / "bag", entries)).stopped == pytest.approx(stopped)


def test_a_lidar_that_falls_silent_is_a_fault(tmp_path):
    entries = [one for one in drive(without=["/people/poses"]) if one[1] != "/scan" or not 5 < one[0] < 8]
    results = shadow(LIDAR, write_bag(tmp_path / "bag", entries))
    assert results.stopped * results.asked_seconds == pytest.approx(2.9, abs=0.3)
    assert "stale data" in results.faults()[0]


def test_driving_on_a_command_that_is_not_repeated_is_pointed_out(tmp_path):
    entries = [one for one in drive(without=["/people/poses"]) if one[1] != "/cmd_vel" or one[0] < 3]
    bag = write_bag(tmp_path / "bag", entries)
    assert "drove for 8 s more with no recent command" in shadow(LIDAR, bag).describe()
    assert shadow(LIDAR, bag, commands="odom").asked_seconds > 10


@pytest.mark.parametrize(
    ("missing", "words"),
    [
        ("/scan", ["LaserScan", "It holds /cmd_vel (Twist), /odom (Odometry), /tf_static"]),
        ("/odom", ["odometry", "It holds /cmd_vel (Twist), /scan (LaserScan)"]),
        ("/tf_static", ["'laser'", "'base_link'", "--sensor-pose", "Its frames are base_footprint, base_link, odom"]),
    ],
)
def test_what_a_bag_lacks_is_named_with_what_it_has(tmp_path, missing, words):
    LIDAR.save(tmp_path / "bundle")
    result = deepdecs("shadow", tmp_path / "bundle", bag_of(tmp_path, seconds=1, without=[missing]), "--out", tmp_path)
    assert result.code == 2
    assert all(word in result.err for word in words), result.err
    assert not (tmp_path / "shadow.html").exists()


def test_the_options_supply_what_a_bag_does_not_say(tmp_path):
    bag = bag_of(tmp_path, crosses_at=7, without=["/tf_static"], scan="/lidar/front")
    assert shadow(LIDAR, bag, reading=TrackOptions(sensor_pose=(0.1, 0, np.pi))).stops == 1
    with pytest.raises(InputError, match=r"no message on /lidar/front can be used.*give --no-return inf"):
        shadow(LIDAR, bag, reading=TrackOptions(sensor_pose=(0.1, 0, np.pi)), no_return="zero")
    with pytest.raises(InputError, match="the bundle of a mobile robot"):
        shadow(ROBOT_BUNDLE, bag)


@pytest.mark.parametrize(("gap", "points", "share"), [(2.0, 6, 1), (0.65, 6, 0.5), (0.65, 5, 1), (-0.1, 6, 0)])
def test_nav2_s_approach_scales_by_the_time_to_collision(gap, points, share):
    wall = 0.3 + gap + 0.001j * np.arange(points)
    assert approach_share(Footprint(radius=0.3), wall, Command(1 + 0j, 0.0)) == pytest.approx(share)


def assert_page_shows_the_crossing(folder, figures):
    with browser.opened(folder / "shadow.html") as page:
        shown = browser.figures_shown(page)
        assert shown["The gate"][1:3] == [f"{100 * figures['stopped']:.1f} %", str(figures["stops"])]
        assert "Nav2's approach behaviour" in shown
        assert "open loop" in page.locator("#notes").inner_text()
        assert "the bundle predicts" in page.locator("#cost").inner_text()
        assert page.locator("svg.map").count() == 2
        assert page.locator(".interventions li svg .returns").count() == len(figures["interventions"])
        number = [one["cause"] for one in figures["interventions"]].index("person")
        page.locator("svg.map a").nth(number).click()
        assert page.locator("li:target .cause").inner_text() == "person"
        page.set_viewport_size(browser.PHONE)
        assert page.evaluate("document.documentElement.scrollWidth") <= browser.PHONE["width"]
        return page.locator("h2").last.inner_text()


def test_the_command_prints_the_figures_and_writes_the_page(tmp_path):
    LIDAR.save(tmp_path / "bundle")
    bag = bag_of(tmp_path, "<img src=x> & co", crosses_at=7)
    result = deepdecs("shadow", tmp_path / "bundle", bag, "--out", tmp_path / "shadow", "--json")
    figures = json.loads(result.out)
    assert figures == json.loads((tmp_path / "shadow" / "shadow.json").read_text())
    assert assert_page_shows_the_crossing(tmp_path / "shadow", figures) == bag.name


NAV2_PARAMETERS = """
controller_server:
  ros__parameters:
    FollowPath: {plugin: "nav2_mppi_controller::MPPIController", vx_max: 0.5, ax_max: 0.6, ax_min: -1.0}
local_costmap:
  local_costmap:
    ros__parameters:
      footprint: "[[0.3, 0.22], [0.3, -0.22], [-0.3, -0.22], [-0.3, 0.22]]"
"""


@pytest.mark.slow
def test_from_nav2_s_parameters_and_a_bag_to_the_page(tmp_path, monkeypatch):
    """The README's path for a robot builder, with the least samples that a study may have."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nav2.yaml").write_text(NAV2_PARAMETERS)
    bag_of(tmp_path, "drive", crosses_at=7)
    assert deepdecs("init", "robot", "--nav2", "nav2.yaml", "--scan", "--latency", 0.2).code == 0
    study = tmp_path / "robot" / "study.yaml"
    study.write_text(re.sub(r"samples: \d+", "samples: 500", study.read_text()))
    made = deepdecs("select", study, "--out", "robot/out")
    assert made.code == 0, made.err

    result = deepdecs("shadow", "robot/out/controller.bundle", "drive", "--out", "shadow", "--json")
    figures = json.loads(result.out)
    assert figures["stops"] >= 1 and figures["passed"] > 0.5 and not figures["faults"]
    assert all(3 < one["start"] < one["end"] < 10 for one in figures["interventions"]), "only the walker is a hazard"
    assert_page_shows_the_crossing(tmp_path / "shadow", figures)
