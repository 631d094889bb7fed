"""Synthetic robots, stepped here in 2 ms by code of their own, whose figures the fit must find in their bags."""

import numpy as np
import pytest

from deepdecs.api.studies import load_study
from deepdecs.io.drives import read_drive
from deepdecs.mobile.motion_fit import fit_motion
from deepdecs_ros.errors import InputError
from support.command import deepdecs
from support.recordings import header, make, odometry, pose, write_bag

STEP = 0.002
#: Each speed is asked for 4 s.
ORDERS = [0, 0.8, 0, 0.5, 0.9, 0, -0.3, 0.7, 0]


def twist(speed):
    return make("geometry_msgs/Twist", linear=make("geometry_msgs/Vector3", x=float(speed)))


def drive_bag(path, latency=0.2, up=0.5, down=1.0, *, orders=ORDERS, top=9, noise=0.01, every=25, quirk=""):
    random, speed, place, entries = np.random.default_rng(0), 0.0, 0.0, []
    slowness, skew = (3 if quirk == "slow simulation" else 1), (40 if quirk == "another clock" else 0)
    for tick in range(round(4 * len(orders) / STEP)):
        time = tick * STEP
        wanted = np.clip(orders[int(max(time - latency, 0) // 4)], -top, top)
        limit = STEP * (down if speed * (wanted - speed) < 0 else up)
        speed += min(max(wanted - speed, -limit), limit)
        place += speed * STEP
        if tick % 50 == 0:
            command = twist(orders[tick // 2000])
            if quirk == "stamped":
                command = make("geometry_msgs/TwistStamped", header=header(time, ""), twist=command)
            entries.append((time * slowness, "/base/cmd_vel", command))
        if tick % every == 0:
            message = odometry(time + skew, "odom", "base_link", pose(place * 1j, np.pi / 2))
            glitch = 3 * (quirk == "glitches" and random.random() < 0.02)
            message.twist.twist = twist(0 if quirk == "no twist" else speed + random.normal(0, noise) + glitch)
            entries.append((time * slowness, "/base/odom", message))
        if quirk == "scans" and tick % 100 == 0:  # a corridor of 2 m that ends after 12 m. No return is 0
            rays = np.exp(1j * np.radians(np.arange(360) + 0.5))
            ranges = 1 / np.maximum(np.abs(rays.imag), rays.real / (12 - place)) + random.normal(0, 0.01, 360)
            beams = {"angle_min": np.radians(0.5), "angle_max": np.radians(359.5), "angle_increment": np.radians(1)}
            beams |= {"range_min": 0.1, "range_max": 3.5, "ranges": np.where(ranges < 3.5, ranges, 0).astype("f4")}
            entries.append((time, "/scan", make("sensor_msgs/LaserScan", header=header(time, "base_link"), **beams)))
    return write_bag(path / "drive", entries)


@pytest.mark.parametrize("quirk", ["stamped", "another clock", "slow simulation", "no twist", "glitches"])
def test_the_reference_robot_is_measured(tmp_path, quirk):
    fit = fit_motion(read_drive(drive_bag(tmp_path, quirk=quirk)))
    assert (fit.motion[:3], fit.notes) == (pytest.approx((0.2, 0.5, 1.0), rel=0.08), [])


def test_init_writes_what_it_measured_and_keeps_what_was_given(tmp_path):
    result = deepdecs("init", tmp_path / "site", "--drive", drive_bag(tmp_path), "--speed", 1.5, "--acceleration", 0.4)
    world = load_study(tmp_path / "site" / "study.yaml").world.settings
    assert (world.latency, world.acceleration, world.deceleration) == pytest.approx((0.2, 0.4, 1.0), rel=0.06)
    assert "may brake otherwise from 1.5" in result.err


def test_the_same_bag_gives_the_lidar(tmp_path):
    bag = drive_bag(tmp_path, quirk="scans")
    result = deepdecs("init", tmp_path / "site", "--drive", bag, "--scan", "--speed", 0.8, "--noise", 0.02)
    assert result.code == 0, result.err
    sensor = load_study(tmp_path / "site" / "study.yaml").world.settings.sensor
    assert (sensor.no_return, sensor.rate, sensor.range, sensor.scan, sensor.noise) == ("zero", 5, 3.5, 1, 0.02)


def test_a_robot_that_is_asked_for_more_than_its_top_speed(tmp_path):
    fit = fit_motion(read_drive(drive_bag(tmp_path, 0.45, 0.9, 0.4, top=0.31)))
    assert fit.motion == pytest.approx((0.45, 0.9, 0.4, 0.31), rel=0.1)


def test_braking_that_slow_odometry_cannot_show_is_not_counted_on(tmp_path):
    fit = fit_motion(read_drive(drive_bag(tmp_path, 0.25, 0.5, 15, orders=[0, 0.8] * 3 + [0], every=200)))
    assert 2 < fit.motion.deceleration < 8
    assert "the deceleration is the least that fits" in fit.notes[0]


def test_a_drive_that_does_not_show_the_figures_is_refused(tmp_path):
    drive = read_drive(drive_bag(tmp_path, orders=[0, 0.5, 0.5]))
    with pytest.raises(InputError, match=r"never stops in it.*--deceleration"):
        fit_motion(drive)
    assert fit_motion(drive, ["acceleration"]).motion[:2] == pytest.approx((0.2, 0.5), rel=0.1)
    with pytest.raises(InputError, match="does not follow the commands"):
        fit_motion(drive._replace(commanded=drive.commanded._replace(values=-drive.commanded.values)), [])
    with pytest.raises(InputError, match="needs the robot's cmd_vel"):
        read_drive(tmp_path / "drive", ["odom", "odom"])
