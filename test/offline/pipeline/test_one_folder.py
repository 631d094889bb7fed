"""Two commands that are given the same output folder never make one bundle of both their results."""

import shutil
import subprocess
import sys

import pytest

from deepdecs import Bundle, InputError, Pipeline, validate_bundle
from deepdecs.io.files import LOCK
from deepdecs.pipeline.stages import Stages
from deepdecs.pipeline.workspace import Workspace
from support.command import deepdecs
from support.studies import changed_study

HOLDER = """
import sys
from deepdecs.io.files import locked
with locked(sys.argv[1]):
    print("held", flush=True)
    sys.stdin.read()
"""


def sorter(folder, counts):
    folder.mkdir()
    (folder / "counts.txt").write_text(counts)
    given = {"data": None, "network": None, "verifiers": [], "matrices": str(folder / "counts.txt")}
    return changed_study(folder, "sorter", **given, search={"grid": 0.5}, pick={})


@pytest.fixture
def studies(tmp_path):
    return sorter(tmp_path / "sharp", "990 10\n5 495\n"), sorter(tmp_path / "blunt", "900 100\n20 480\n")


def test_a_folder_is_refused_while_it_is_held_and_free_once_its_holder_is_killed(studies, tmp_path):
    out, model = tmp_path / "out", studies[0].with_name("model.pm")
    commands = [
        ["select", studies[0], "--out", out],
        ["synthesise", model, "--const", "p_faulty=0.1", "--maximise", "P=? [F true]", "--grid", 1, "--out", out],
    ]
    with subprocess.Popen([sys.executable, "-c", HOLDER, out], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        for command in commands:
            result = deepdecs(*command)
            assert (result.code, "another deepdecs command is at work" in result.err) == (2, True)
        assert [path.name for path in out.iterdir()] == [LOCK]
        holder.kill()
    assert deepdecs(*commands[0]).code == 0


def test_a_pipeline_notices_that_another_used_its_folder_between_two_calls(studies, tmp_path):
    sharp, blunt = (Pipeline(study, tmp_path / "out") for study in studies)
    sharp.quantify()
    blunt.select()
    assert sharp.select().id == Pipeline(studies[0], tmp_path / "alone").select().id


def test_no_bundle_is_made_of_files_that_changed_behind_the_lock(studies, tmp_path, monkeypatch):
    Pipeline(studies[1], tmp_path / "other").quantify()
    front = Stages.front

    def front_while_a_file_is_swapped(stages, setup):
        shutil.copy(tmp_path / "other" / "evidence.json", stages.out)
        return front(stages, setup)

    monkeypatch.setattr(Stages, "front", front_while_a_file_is_swapped)
    with pytest.raises(InputError, match=r"evidence.json: something else changed it"):
        Pipeline(studies[0], tmp_path / "out").select()
    assert not (tmp_path / "out" / "controller.bundle").exists()


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_new_bundle_takes_the_old_ones_results_with_it(studies, tmp_path):
    out = tmp_path / "out"
    Pipeline(studies[0], out).run()
    old = Bundle.load(out / "controller.bundle")
    (out / "figures" / "mine.txt").write_text("a user's own")
    assert Pipeline(studies[0], out).select().id == old.id
    assert {"report.html", "validation.json", "numbers/report.json"} <= set(contents(out))

    assert Pipeline(studies[0], out).select(point=1 + (old.provenance["point"] == 1)).id != old.id
    Pipeline(studies[0], tmp_path / "fresh").select()
    assert set(contents(out)) == {*contents(tmp_path / "fresh"), "figures/mine.txt"}


def test_bundles_that_are_checked_alone_do_not_share_a_folder(studies, tmp_path):
    first, second = (Pipeline(study, study.parent / "out").select() for study in studies)
    paths = [study.parent / "out" / "controller.bundle" for study in studies]
    with pytest.raises(InputError, match="holds another bundle"):
        validate_bundle(paths[0], out=paths[1].parent)
    out = tmp_path / "check"
    Workspace(out, []).store_check("simulate", first.id, {"verdict.json": first.id})
    validate_bundle(paths[0], out=out, legs=100)
    assert (out / "verdict.json").exists()
    validate_bundle(paths[1], out=out, legs=100)
    assert not any(first.id.encode() in content for content in contents(out).values())
    assert second.id in (out / "validation.json").read_text()
