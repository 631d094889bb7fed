"""What format 2 stored: its study is migrated, and its results still open."""

import json
import shutil

import pytest
import yaml

from deepdecs import Bundle, Front, Pipeline, SiteResults, Verdict
from deepdecs.api.studies import load_study
from deepdecs.quantify.evidence import Evidence
from deepdecs_ros.atomic import to_json
from deepdecs_ros.sim.csv_files import tracks_csv
from deepdecs_ros.testing import assert_agrees
from support import CONFIG, CROWD_BUNDLE, STORED_CROWD
from support.command import deepdecs
from support.crowds import wanderers

STUDY = STORED_CROWD / "study.yaml"
MOTION = ["--latency", 0.15, "--deceleration", 1.2]


def migrated(tmp_path, **sections):
    """The stored study with other sections, after migration, and what the command said."""
    old = tmp_path / "old" / "study.yaml"
    old.parent.mkdir(exist_ok=True)
    old.write_text(text := yaml.safe_dump(yaml.safe_load(STUDY.read_text()) | sections, sort_keys=False))
    result = deepdecs("migrate", old, tmp_path / "new", *MOTION)
    assert result.code == 0, result.err
    assert old.read_text() == text
    return load_study(tmp_path / "new" / "study.yaml"), " ".join(result.err.split())


def test_the_world_the_crowd_and_the_requirements_are_carried_over(tmp_path):
    study, said = migrated(tmp_path)
    world, sensor = study.world.settings, study.world.settings.sensor
    assert (study.name, study.seed) == ("Small crowd", 3)
    assert (world.speed, world.radius, world.agent_radius, world.leg) == (0.8, 0.25, 0.3, 3)
    assert (world.latency, world.acceleration, world.deceleration) == (0.15, None, 1.2)
    assert (sensor.range, sensor.noise, sensor.dropouts, sensor.field_of_view) == (6, 0.03, 0.05, 360)
    assert (study.crowd.made_up.arrivals, study.crowd.made_up.duration) == (12, 3600)
    assert study.requirements.objectives["contact"].minimise == 'R{"at_fault"}=? [F "done"]'
    assert study.pick.weights == {"contact": 60, "extra_time": 3.75}
    for key in ("network", "verifiers", "model", "runtime", "world.sensor.ids"):
        assert f"{key} is not carried over" in said
        assert f"# {key} is not carried over" in (tmp_path / "new" / "study.yaml").read_text()
    assert "world.look" not in said


def test_a_recording_and_routes_are_carried_over(tmp_path):
    days = tmp_path / "old" / "days"
    days.mkdir(parents=True)
    (days / "monday.csv").write_text(tracks_csv(wanderers(0)))
    world = {"speed": 1, "radius": 0.3, "agent_radius": 0.3, "routes": [{"from": [1, 5], "to": [9, 5]}], "patience": 20}
    study, _ = migrated(tmp_path, world=world, crowd={"file": "days", "unit": 1})
    assert [path.resolve() for path in study.crowd.file] == [days / "monday.csv"]
    assert (study.crowd.unit, study.world.settings.routes, study.world.patience) == (1, ((1, 5, 9, 5),), 20)


def test_requirements_with_no_counterpart_are_named(tmp_path):
    constraints = ['P <= 0.01 [ F "contact" ]', 'P<=0.1 [F "lost"]']
    objectives = {"contact": {"minimise": 'P=? [F "contact"]'}, "extra_time": {"minimise": 'R{"wear"}=? [F "done"]'}}
    study, said = migrated(tmp_path, requirements={"constraints": constraints, "objectives": objectives})
    assert study.requirements.constraints == ['R{"at_fault"}<=0.01 [F "done"]']
    assert all(words in said for words in ('P<=0.1 [F "lost"] is not carried', 'R{"wear"}', "so pick"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", STUDY, "--out"], "deepdecs migrate"),
        (["validate", CROWD_BUNDLE, "--out"], "deepdecs migrate"),
        (["migrate", STUDY], "give --latency and --deceleration"),
        (["migrate", *MOTION, CONFIG / "braking" / "study.yaml"], "two classes needs migrating"),
    ],
)
def test_a_refusal_says_what_to_do(tmp_path, arguments, message):
    result = deepdecs(*arguments, tmp_path / "new")
    assert (result.code, message in result.err) == (2, True)


def test_the_original_is_never_overwritten(tmp_path):
    shutil.copy(STUDY, tmp_path)
    assert "exists already" in deepdecs("migrate", tmp_path / "study.yaml", tmp_path, *MOTION).err
    assert (tmp_path / "study.yaml").read_bytes() == STUDY.read_bytes()


@pytest.mark.slow
def test_the_migrated_study_gives_a_bundle(tmp_path):
    migrated(tmp_path, crowd={"made_up": {"arrivals": 12, "duration": 1500}})
    study = tmp_path / "new" / "study.yaml"
    study.write_text(study.read_text().replace("samples: 16000", "samples: 1000").replace("epochs: 10", "epochs: 2"))
    bundle = Pipeline(study, tmp_path / "out", workers=1).select()
    assert (bundle.simulated["at_fault"], bundle.world.latency) == ("contact", 0.15)


def test_results_of_format_2_open_whole():
    def stored(name):
        return json.loads((STORED_CROWD / "out" / f"{name}.json").read_text())

    for kind, name in ((Front, "front"), (SiteResults, "validation")):
        assert json.loads(to_json(kind.unpack(stored(name)).pack())) == stored(name)
    assert "2,000 legs" in SiteResults.unpack(stored("validation")).describe()
    bundle = Bundle.load(CROWD_BUNDLE)
    assert (bundle.id, bundle.world.speed, bundle.world.sensor.ids) == ("b97876431582616a", 0.8, True)
    assert Evidence.unpack(stored("evidence")).counts.tolist() == bundle.counts.tolist()
    verdict = assert_agrees(CROWD_BUNDLE, STORED_CROWD / "out" / "verdict.json", min_legs=12, allow_inconclusive=True)
    assert (verdict.bundle, verdict.agrees) == (bundle.id, False)
    assert [row.observed for row in verdict.comparisons] == [
        row["observed"] for row in stored("verdict")["comparisons"]
    ]
    assert Verdict.unpack(json.loads(to_json(verdict.pack()))) == verdict
