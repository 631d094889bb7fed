"""A small crowd study through every stage, and what format 2 stored of it."""

import json
import shutil

import numpy as np
import pytest
import yaml

from deepdecs import Front, InputError, Pipeline, check, validate_bundle
from deepdecs.mobile.results import SiteResults
from deepdecs.quantify.evidence import Evidence
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.sim.csv_files import tracks_csv
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.testing import assert_agrees
from support import CROWD_BUNDLE, ROBOT_BUNDLE, STORED_CROWD
from support.command import deepdecs
from support.crowds import recounted, wanderers
from support.reading import keys_read, read_though_ignored

STUDY = STORED_CROWD / "study.yaml"
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("crowd") / "out"
    with keys_read() as read:
        return out, deepdecs("run", STUDY, "--out", out), read


def stored(out, name):
    return json.loads((out / f"{name}.json").read_text())


def changed(first_run, folder, **sections):
    """The study with the first run's network in place of training."""
    study = yaml.safe_load(STUDY.read_text()) | {"network": str(first_run[0] / "network.keras")} | sections
    shutil.copy(STORED_CROWD / "model.pm", folder)
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    return folder / "study.yaml"


@slow
def test_the_prediction_holds_on_the_validation_part_and_beats_never_waiting(first_run):
    out, result, _ = first_run
    assert result.code == 0, result.out + result.err
    results = SiteResults.unpack(stored(out, "validation"))
    for row in results.verdict.comparisons:
        assert 0.5 < row.predicted / row.observed < 2
    assert results.rules[0].name == "always go"
    assert results.picked.contact.value < 0.3 * results.rules[0].contact.value
    assert (out / "report.html").is_file()


@slow
def test_the_nodes_drive_the_same_legs_as_the_bulk_run(first_run):
    out = first_run[0]
    through_nodes, in_bulk = ((out / "drives" / name).read_text() for name in ("nodes.csv", "validation.csv"))
    assert in_bulk.startswith(through_nodes)
    assert through_nodes.count("\n") > 1 + 12  # some legs hold a stop
    assert (out / "drives.csv").read_text() == in_bulk


@slow
def test_an_outside_recount_confirms_the_validation(first_run, shared):
    out = first_run[0]
    world, results = Bundle.load(out / "controller.bundle").world, SiteResults.unpack(stored(out, "validation"))
    theirs = recounted(shared, out / "data" / "tracks.csv", out / "drives.csv", world)
    assert (theirs["legs"], theirs["disputed"]) == (2000, 0)
    assert theirs["contact"] == pytest.approx(results.picked.contact.value, abs=1e-3)
    assert theirs["always_go_contact"] == pytest.approx(results.rules[0].contact.value, abs=1e-3)
    extra_time = theirs["seconds"] / theirs["always_go_seconds"] - 1
    assert extra_time == pytest.approx(results.picked.extra_time.value, abs=1e-3)


@slow
def test_storm_gives_the_fronts_value_on_the_augmented_model(first_run):
    out = first_run[0]
    front = Front.unpack(stored(out, "front"))
    middle = len(front) // 2
    queries = ['P=? [F "contact"]', 'R{"extra_time"}=? [F "done"]']
    values = check(out / "augmented.pm", queries, constants=front.controllers[middle])
    assert values == pytest.approx(front.values[middle], rel=1e-5)


@slow
def test_no_stage_reads_a_key_that_it_ignores(first_run):
    assert {"dataset (crowd)", "train", "quantify", "synthesise", "select"} <= set(first_run[2])
    assert not read_though_ignored(first_run[2])


@slow
def test_a_model_with_no_memory_predicts_waits_that_are_too_short(first_run, tmp_path):
    result = deepdecs("validate", changed(first_run, tmp_path, data={}), "--out", tmp_path / "out")
    assert "draws each look afresh" in result.err
    without, with_memory = (
        SiteResults.unpack(stored(out, "validation")).verdict.comparisons[1] for out in (tmp_path / "out", first_run[0])
    )
    assert without.predicted / without.observed < 0.8 < with_memory.predicted / with_memory.observed


@slow
def test_a_limit_that_the_test_part_breaks_is_not_passed_over(first_run, tmp_path):
    out = shutil.copytree(first_run[0], tmp_path / "out")
    bundle = Bundle.load(out / "controller.bundle")
    on_front = Front.unpack(stored(out, "front")).values[bundle.provenance["point"] - 1]
    name, low, high = max(
        (
            (name, value, bundle.predictions[name].high)
            for name, value in zip(bundle.predictions, on_front, strict=True)
        ),
        key=lambda one: one[2] / one[1],
    )
    study = yaml.safe_load(STUDY.read_text())
    study["pick"]["at_most"] = {name: float(np.sqrt(low * high))}
    shutil.copy(STORED_CROWD / "model.pm", tmp_path)
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    notes = Pipeline(tmp_path / "study.yaml", out).select().provenance["notes"]
    assert any("is not assured" in note and name in note for note in notes)


@slow
def test_a_bundle_is_rejected_in_a_far_busier_crowd(write, tmp_path):
    busy = write("busy.csv", tracks_csv(wanderers(0, seconds=300, people=500)))
    result = deepdecs("validate", CROWD_BUNDLE, "--tracks", busy, "--legs", 400, "--out", tmp_path / "check")
    assert result.code == 1
    assert "this crowd is busier" in result.out
    assert {"drives.csv", "validation.json"} <= {path.name for path in (tmp_path / "check").iterdir()}


def test_a_bundle_of_the_papers_world_takes_no_tracks(write):
    result = deepdecs("validate", ROBOT_BUNDLE, "--tracks", write("t.csv", tracks_csv(wanderers(0))))
    assert (result.code, "paper's world, not a crowd" in result.err) == (2, True)


def test_results_of_format_2_open_whole():
    out = STORED_CROWD / "out"
    for kind, name in ((Front, "front"), (Verdict, "verdict"), (SiteResults, "validation")):
        assert json.loads(to_json(kind.unpack(stored(out, name)).pack())) == stored(out, name)
    bundle = Bundle.load(CROWD_BUNDLE)
    assert (bundle.world.speed, bundle.world.sensor.ids) == (0.8, True)
    assert Evidence.unpack(stored(out, "evidence")).counts.tolist() == bundle.counts.tolist()
    assert assert_agrees(CROWD_BUNDLE, out / "verdict.json", min_legs=12).bundle == bundle.id


def test_a_crowd_is_validated_alike_by_any_number_of_workers(tmp_path):
    (tmp_path / "people.csv").write_text(tracks_csv(wanderers(0, seconds=300.0, people=100)))
    one, two = (validate_bundle(CROWD_BUNDLE, tracks=tmp_path / "people.csv", legs=100, workers=n) for n in (1, 2))
    assert one.rules[0].contact.value > 0
    assert one == two
    with pytest.raises(InputError, match="no Dask scheduler"):
        validate_bundle(CROWD_BUNDLE, tracks=tmp_path / "people.csv", legs=100, cluster="nowhere://place")
