"""Reading a robot from Nav2 parameter files, in the forms that people write them."""

import pytest
import yaml

from deepdecs.api.studies import load_study
from deepdecs.io.nav2 import Nav2Parameters
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.footprint import Footprint
from support.command import deepdecs

MPPI = {"plugin": "nav2_mppi_controller::MPPIController", "vx_max": 0.8, "ax_max": 0.7, "ax_min": -1.5}
DWB = {"plugin": "dwb_core::DWBLocalPlanner", "max_vel_x": 0.6, "acc_lim_x": 0.9, "decel_lim_x": -1.1}
RPP = "nav2_regulated_pure_pursuit_controller::RegulatedPurePursuitController"
SHIM = "nav2_rotation_shim_controller::RotationShimController"


def node(**parameters):
    return {"ros__parameters": parameters}


def costmap(**parameters):
    return {"local_costmap": {"local_costmap": node(**parameters)}}


@pytest.fixture
def read(tmp_path):
    def parameters(content, encoding="utf-8"):
        text = content if isinstance(content, str) else yaml.safe_dump(content, sort_keys=False)
        (tmp_path / "nav2.yaml").write_text(text, encoding=encoding)
        return Nav2Parameters(tmp_path / "nav2.yaml")

    return parameters


@pytest.mark.parametrize(
    ("plugin", "limits"),
    [
        (MPPI, (0.8, 0.7, 1.5)),
        (MPPI | {"max_vel_x": 0.1}, (0.8, 0.7, 1.5)),  # left over from another plugin
        ({"plugin": MPPI["plugin"]}, (0.5, None, None)),
        (DWB, (0.6, 0.9, 1.1)),
        (DWB | {"max_speed_xy": 0.4}, (0.4, 0.9, 1.1)),
        (DWB | {"max_speed_xy": -1.0}, (0.6, 0.9, 1.1)),
        ({"plugin": RPP, "desired_linear_vel": "7e-1"}, (0.7, None, None)),
        ({"plugin": RPP, "max_linear_vel": 1, "max_linear_decel": -0.8}, (1, None, 0.8)),
        (DWB | {"plugin": SHIM, "primary_controller": DWB["plugin"]}, (0.6, 0.9, 1.1)),
        ({"plugin": SHIM, "primary_controller": MPPI}, (0.8, 0.7, 1.5)),
        ({"plugin": "acme::Planner", "max_vel_x": 1.0}, (None, None, None)),
    ],
)
def test_limits_of_each_controller(read, plugin, limits):
    robot = read({"controller_server": node(FollowPath=plugin)})
    assert (robot.speed(), robot.acceleration(), robot.deceleration()) == limits


def test_the_fastest_controller_in_use_and_the_weakest_brakes_count(read):
    unused = DWB | {"max_vel_x": 2.0, "decel_lim_x": -0.1}
    robot = read({"controller_server": node(controller_plugins=["A", "B"], A=DWB, B=MPPI, FollowPath=unused)})
    assert (robot.speed(), robot.acceleration(), robot.deceleration()) == (0.8, 0.7, 1.1)


@pytest.mark.parametrize(
    ("smoother", "limits"),
    [
        ({"max_velocity": [0.7, 0.0, 2.0], "max_accel": [2.5, 0, 3], "max_decel": [-1.0, 0, -3]}, (0.7, 0.7, 1.0)),
        ({"max_velocity": [2.0, 0.0, 2.0]}, (0.8, 0.7, 1.5)),
        ({"feedback": "OPEN_LOOP"}, (0.5, 0.7, 1.5)),
    ],
)
def test_the_smoother_caps_the_controller(read, smoother, limits):
    robot = read({"controller_server": node(FollowPath=MPPI), "velocity_smoother": node(**smoother)})
    assert (robot.speed(), robot.acceleration(), robot.deceleration()) == limits


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ({"robot_radius": 0.22}, Footprint(radius=0.22)),
        ({"robot_radius": 0.22, "footprint": "[]", "footprint_padding": 0.03}, Footprint(radius=0.25)),
        (
            {"robot_radius": 0.1, "footprint": "[ [.4, .3], [+0.4,-0.3],\n [-0.2, 0] ]", "footprint_padding": 0.05},
            Footprint.polygon([[0.45, 0.35], [0.45, -0.35], [-0.25, 0]]),
        ),
        ({"resolution": 0.05}, Footprint(radius=0.9)),
    ],
)
def test_footprint(read, parameters, expected):
    other = {"global_costmap": {"global_costmap": node(robot_radius=0.9)}}
    assert read(other | costmap(**parameters)).footprint() == expected


@pytest.mark.parametrize(
    "content",
    [
        {"robot1": costmap(robot_radius=0.3) | {"controller_server": node(FollowPath=DWB)}},
        {"/**": costmap(robot_radius=0.3) | {"controller_server": node(FollowPath=DWB)}},
        {"/*/local_costmap/local_costmap": node(robot_radius=0.3), "/*/controller_server": node(FollowPath=DWB)},
        {"/**": node(robot_radius=0.3), "/a/b/controller_server": node(**{"FollowPath.max_vel_x": 0.6})},
        {"/**": node(robot_radius=0.1, FollowPath=DWB)} | costmap(robot_radius=0.3),
        {name: costmap(robot_radius=0.3) | {"controller_server": node(FollowPath=DWB)} for name in ("a", "b")},
    ],
)
def test_namespaces_and_wildcards(read, content):
    robot = read(content, encoding="utf-16")
    assert (robot.footprint(), robot.speed()) == (Footprint(radius=0.3), 0.6)


def test_nodes_that_would_follow_the_gates_slowing_are_found(read):
    def loops(plugin, feedback):
        nodes = {"controller_server": node(FollowPath=plugin), "velocity_smoother": node(feedback=feedback)}
        return len(read(nodes).closed_loops())

    assert [loops(MPPI, "CLOSED_LOOP"), loops(MPPI, "OPEN_LOOP"), loops(MPPI | {"open_loop": True}, "")] == [2, 1, 0]


def test_the_last_node_before_the_drive_gives_the_command_type(read):
    server = {"controller_server": node(enable_stamped_cmd_vel=False)}
    assert read(costmap(robot_radius=0.3)).is_stamped() is None
    assert read(server).is_stamped() is False
    assert read({"collision_monitor": node(enable_stamped_cmd_vel=True)} | server).is_stamped() is True


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "not a Nav2 parameter file"),
        ({"amcl": node(alpha1=0.2)}, "not a Nav2 parameter file"),
        ("a:\n\tb: 1", "line 2: not valid YAML"),
        ("a: &a\n  b: *a", "too deeply nested"),
        (costmap(robot_radius="$(var radius)"), r"local_costmap: `robot_radius` is not a number: \$\(var radius\)"),
        (costmap(footprint="[[0.4, 0.3], [0.4]]", robot_radius=0.2), "local_costmap: `footprint`: a footprint is"),
        ({"a": costmap(robot_radius=0.2), "b": costmap(robot_radius=0.3)}, "/a and /b differ in their footprint"),
    ],
)
def test_bad_files_are_refused(read, content, cause):
    with pytest.raises(InputError, match=f"nav2.yaml: .*{cause}"):
        read(content).footprint()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [([], (0.25, 0.8, 0.7, 1.5)), (["--radius", 0.4, "--speed", 0.3, "--deceleration", 1], (0.4, 0.3, 0.7, 1))],
)
def test_init_takes_what_no_flag_gives(read, tmp_path, flags, expected):
    path = read(
        costmap(robot_radius=0.25) | {"controller_server": node(FollowPath=MPPI, enable_stamped_cmd_vel=True)}
    ).path
    assert deepdecs("init", tmp_path / "site", "--nav2", path, "--latency", 0.1, *flags).code == 0
    world = load_study(tmp_path / "site" / "study.yaml").world.settings
    assert (world.radius, world.speed, world.acceleration, world.deceleration) == expected
    gate = yaml.safe_load((tmp_path / "site" / "gate.yaml").read_text())
    assert gate == {"/**/gate": node(stamped_input=True, stamped_output=True)}


@pytest.mark.parametrize(
    ("size", "plugin", "flag"),
    [
        ({}, MPPI, "--radius"),
        ({"robot_radius": 0.3}, {"plugin": "acme::Planner"}, "--speed"),
        ({"robot_radius": 0.3}, {"plugin": RPP}, "--deceleration"),
        ({"robot_radius": 0.3}, DWB | {"decel_lim_x": -10.0}, "--deceleration"),
    ],
)
def test_init_never_fills_a_gap_with_another_robots_figure(read, tmp_path, size, plugin, flag):
    path = read(costmap(**size) | {"controller_server": node(FollowPath=plugin)}).path
    result = deepdecs("init", tmp_path / "site", "--nav2", path, "--latency", 0.1)
    assert (result.code, (tmp_path / "site").exists()) == (2, False)
    assert flag in result.err


def test_init_writes_a_valid_study_for_a_slow_polygon_with_a_lidar(read, tmp_path):
    size = costmap(footprint="[[0.2, 0.15], [-0.2, 0.15], [-0.2, -0.15], [0.2, -0.15]]")
    path = read(size | {"controller_server": node(FollowPath=DWB | {"max_vel_x": 0.26})}).path
    assert deepdecs("init", tmp_path / "site", "--nav2", path, "--latency", 0.1, "--scan").code == 0
    world = load_study(tmp_path / "site" / "study.yaml").world.settings
    assert set(world.footprint) == {(x, y) for x in (-0.2, 0.2) for y in (-0.15, 0.15)}
