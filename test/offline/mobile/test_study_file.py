"""What `init` and the study's `world` make of a robot's motion and view."""

import numpy as np
import pytest

from deepdecs import InputError
from deepdecs.api.studies import load_study
from deepdecs_ros.sim.csv_files import tracks_csv
from deepdecs_ros.sim.site import Site
from support.command import deepdecs
from support.crowds import wanderers

SIZES = ["--speed", 1, "--radius", 0.3, "--agent-radius", 0.3]
BRAKES = ["--latency", 0.2, "--acceleration", 0.5, "--deceleration", 1]


@pytest.fixture
def start(write, tmp_path):
    def start(*flags):
        return deepdecs(
            "init", tmp_path / "site", "--tracks", write("day.csv", tracks_csv(wanderers(0))), *SIZES, *flags
        )

    return start


def world_in(folder):
    return load_study(folder / "site" / "study.yaml").world.settings


def test_the_look_and_the_horizon_follow_from_the_brakes(start, tmp_path):
    result = start("--leg", 3, *BRAKES, "--noise", 0.05, "--dropouts", 0.1, "--dropout-time", 0.3, "--occlusion")
    world = world_in(tmp_path)
    assert (world.stopping_distance, world.look, world.horizon) == pytest.approx((0.7, 0.2, 3.0))
    assert (world.sensor.noise, world.sensor.dropout_time, world.sensor.occlusion) == (0.05, 0.3, True)
    assert result.code == 0


def test_nothing_of_the_examples_robot_is_kept_for_the_users(start, tmp_path):
    start("--leg", 3, "--latency", 0, "--deceleration", 2)
    world = world_in(tmp_path)
    assert (world.acceleration, world.sensor.occlusion, world.sensor.field_of_view) == (None, False, 360)


def test_a_route_may_have_points_in_between(start, tmp_path):
    start("--route", "1,1,5,1,5,5", *BRAKES)
    assert world_in(tmp_path).leg_lengths == pytest.approx([6 + np.pi / 2])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--latency", -1], "--latency: "),
        (["--deceleration", 0], "--deceleration: "),
        (["--field-of-view", 400], "--field-of-view: "),
        (["--dropout-time", "nan"], "--dropout-time: "),
        (["--deceleration", 0.1, "--sensor-range", 2.6], "it could stop from 0.6 m/s"),  # 0.6 × 0.3 + 0.36 / 0.2 < 2
    ],
)
def test_an_impossible_robot_is_refused_by_name(start, flags, message):
    given = {"--latency": 0, "--deceleration": 1} | dict(zip(flags[::2], flags[1::2], strict=True))
    result = start("--leg", 3, *(word for pair in given.items() for word in pair))
    assert result.code == 2
    assert message in result.err


def test_everyday_people_join_the_site_in_the_number_given(start, tmp_path):
    start("--leg", 3, *BRAKES)
    study = tmp_path / "site" / "study.yaml"
    text = study.read_text()
    study.write_text(text.replace("# everyday: {standing: 0.5, strolling: 1}", "everyday: {strolling: 4, pausing: 2}"))
    recorded = wanderers(0)
    tracks, moments = Site.of_whole(world_in(tmp_path), recorded, [0]).tracks, np.linspace(0, recorded.times.max(), 500)
    added = slice(recorded.count, None)
    present = (tracks.first[added] <= moments[:, None]) & (moments[:, None] <= tracks.last[added])
    assert present.sum(axis=1).mean() == pytest.approx(6, rel=0.2)

    study.write_text(text.replace("# everyday: {standing", "everyday: {standng"))
    with pytest.raises(InputError, match="did you mean 'standing'"):
        load_study(study)


@pytest.mark.parametrize(
    ("flags", "asked"),
    [
        (["--speed", 1], "--latency and --deceleration"),
        (["--scan"], "--latency and --deceleration"),
        (["--example", "crowd", "--field-of-view", 70], "--latency and --deceleration"),
        (["--latency", 0.2], "--deceleration"),
        (["--deceleration", 1], "--latency"),
    ],
)
def test_init_assumes_no_motion(tmp_path, flags, asked):
    result = deepdecs("init", tmp_path / "site", *flags)
    assert (result.code, f"give {asked}, or --drive" in result.err) == (2, True)
    assert not (tmp_path / "site").exists()


@pytest.mark.parametrize("key", ["latency", "deceleration"])
def test_a_study_assumes_no_motion(tmp_path, key):
    assert deepdecs("init", tmp_path, "--example", "crowd").code == 0
    study = tmp_path / "study.yaml"
    text = study.read_text()
    study.write_text(text.replace(f"  {key}:", f"  # {key}:"))
    with pytest.raises(InputError, match=rf"line \d+: world: needs {key}"):
        load_study(study)
    study.write_text(text.replace(f"  {key}:", f"  {key}s:"))
    with pytest.raises(InputError, match=f"did you mean '{key}'"):
        load_study(study)
