"""`deepdecs init --tracks`."""

import resource

import pytest

from deepdecs import InputError, init
from deepdecs.api.studies import load_study
from deepdecs_ros.sim.csv_files import tracks_csv
from support.command import deepdecs
from support.crowds import wanderers

ROBOT = ["--speed", 0.26, "--latency", 0.1, "--deceleration", 1, "--radius", 0.2, "--agent-radius", 0.25, "--leg", 3]


@pytest.fixture
def recording(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write("day #1: 'hall'.csv", tracks_csv(wanderers(0))).name


def test_the_study_holds_the_robot_and_finds_the_recording(recording, tmp_path):
    assert deepdecs("init", "site", "--tracks", recording, *ROBOT).code == 0
    study = load_study(tmp_path / "site" / "study.yaml")
    world = study.world.settings
    assert (world.speed, world.reach, world.leg) == (0.26, 0.45, 3)
    assert [path.resolve() for path in study.crowd.file] == [tmp_path / recording]
    assert study.name == "day #1: 'hall'"
    assert study.pick.weights["extra_time"] == pytest.approx(3 / 0.26, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (ROBOT[:-4], "give --agent-radius, --leg too"),
        ([*ROBOT[2:], "--speed", -1], "--speed: "),
        ([*ROBOT[2:], "--speed", "nan"], "--speed: "),
        ([*ROBOT, "--route", "1,2,3"], "--route: expected four numbers"),
        ([*ROBOT, "--route", "1,2,1,2"], "--route: a route must end somewhere else"),
        ([*ROBOT[:-2], "--leg", 12], "legs of 12 m do not fit"),
    ],
)
def test_a_slip_is_named_and_nothing_is_written(recording, tmp_path, arguments, message):
    result = deepdecs("init", "site", "--tracks", recording, *arguments)
    assert result.code == 2
    assert message in result.err
    assert not (tmp_path / "site").exists()


def test_a_recording_that_is_too_short_is_refused_at_once(write, tmp_path):
    short = write("short.csv", tracks_csv(wanderers(0, seconds=40, people=30)))
    result = deepdecs("init", tmp_path / "site", "--tracks", short, *ROBOT)
    assert result.code == 2
    assert "short.csv: the recording lasts" in result.err


def test_routes_take_the_place_of_the_leg(recording, tmp_path):
    routes = ["--route", "1,5,9,5", "--route=-1,2,2,6"]
    assert deepdecs("init", "site", "--tracks", recording, *ROBOT[:-2], *routes).code == 0
    assert load_study(tmp_path / "site" / "study.yaml").world.settings.routes == ((1, 5, 9, 5), (-1, 2, 2, 6))


def test_a_speed_in_other_units_is_refused(recording):
    assert "it could stop from" in deepdecs("init", "site", "--tracks", recording, *ROBOT[2:], "--speed", 26).err


def test_a_full_disk_leaves_nothing_and_init_can_be_repeated(tmp_path):
    """The sorter's study and model fit within the limit, and its data sets do not."""
    folder, limits = tmp_path / "new" / "sorter", resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot be written: File too large"):
            init(folder)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
    assert sorted(init(folder)) == sorted(folder.iterdir())
