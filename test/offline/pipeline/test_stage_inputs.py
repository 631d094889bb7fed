"""No change to a study may go unnoticed by the stages. The studies' own tests check that ignored keys are unread."""

import typing

import pytest

from deepdecs import Pipeline
from deepdecs.api.studies import load_study
from deepdecs.mobile.study import MobileStudy
from deepdecs.pipeline.workspace import IGNORED, study_inputs
from deepdecs.study.schema import Section, Study
from support import CONFIG
from support.reading import keys_read, read_though_ignored
from support.studies import changed_study


def sections_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [one for argument in typing.get_args(annotation) for one in sections_in(argument)]


def with_each_key_changed(section):
    """Pairs of a key's path and a copy of the section in which that key alone differs."""
    for name, field in type(section).model_fields.items():
        value, inner = getattr(section, name), sections_in(field.annotation)
        if not inner:
            variants = [((), "changed")]
        elif isinstance(value, list):
            variants = [(("*", *path), [one]) for path, one in with_each_key_changed(value[0])]
        elif isinstance(value, dict):
            first = next(iter(value))
            variants = [(("*", *path), {**value, first: one}) for path, one in with_each_key_changed(value[first])]
        else:
            variants = with_each_key_changed(value)
        for path, changed in variants:
            yield (name, *path), section.model_copy(update={name: changed})


def filled(kind):
    """A section of this kind in which every inner section is present, once."""
    values = {}
    for name, field in kind.model_fields.items():
        inner, holder = sections_in(field.annotation), str(field.annotation)
        one = filled(inner[0]) if inner else None
        values[name] = [one] if inner and "list[" in holder else {"one": one} if inner and "dict[" in holder else one
    return kind.model_construct(**values)


@pytest.mark.filterwarnings("ignore:Pydantic serializer warnings")
def test_each_key_in_turn_makes_the_right_stages_run_again():
    study = filled(MobileStudy)
    before = {stage: study_inputs(study, stage) for stage in IGNORED}
    rerun = {
        ".".join(path): {stage for stage in IGNORED if study_inputs(changed, stage) != before[stage]}
        for path, changed in with_each_key_changed(study)
    }
    assert len(rerun) > 100
    only_for_checks = {f"simulation.{key}" for key in ("legs", "journeys", "journey_legs", "validation_legs")}
    only_for_checks.add("simulation.time_limit")
    only_for_checks |= {"duty.robots", "duty.hours", "duty.shifts"}
    assert {key for key, stages in rerun.items() if "select" not in stages} == only_for_checks
    assert all("report" in stages for stages in rerun.values())
    for key, stages in rerun.items():
        if key.startswith(("world.", "crowd.", "seed")):
            assert stages == set(IGNORED), key
        elif key.startswith(("pick.", "requirements.", "search.", "runtime.")):
            assert not stages & {"dataset (crowd)", "train", "quantify"}, key
        elif key.startswith("network."):
            assert stages >= {"train", "quantify", "synthesise"}, key


def test_a_key_that_nobody_has_listed_makes_every_stage_run_again():
    class Later(Study):
        novelty: int = 0

    study = Later.model_construct(**vars(load_study(CONFIG / "sorter" / "study.yaml")))
    changed = study.model_copy(update={"novelty": 1})
    assert all(study_inputs(study, stage) != study_inputs(changed, stage) for stage in IGNORED)


def test_reading_an_ignored_key_is_found_out(tmp_path, monkeypatch):
    study = changed_study(tmp_path, "driver")
    with keys_read() as read:
        Pipeline(study, tmp_path / "out").quantify()
    assert not read_though_ignored(read)
    monkeypatch.setitem(IGNORED, "quantify", ["matrices"])
    assert ("quantify", "matrices.file") in read_though_ignored(read)
