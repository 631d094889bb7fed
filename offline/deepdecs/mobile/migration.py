"""Converting a format 2 study, whose robot stops at once and only goes or waits.

Its world, recording and requirements are put into the shipped study. Its network, verifiers and model were for two
classes, so the shipped ones replace them.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ConfigDict, Field

from deepdecs.feedback import log
from deepdecs.mobile.starter import Start, study_files
from deepdecs.mobile.study import CrowdConfig, RouteConfig, SensorConfig
from deepdecs.study.fields import Number, Section, listed
from deepdecs.study.loader import StudyFile
from deepdecs.study.sections import Duty, Pick, RequirementsConfig, Search

#: The queries of format 2's model that today's model can answer, as (pattern, reward). The group is the bound or `=?`.
_QUERIES = (
    (r'P([<>]=?[^\[]+|=\?)\[F"contact"\]', "at_fault"),
    (r'R\{"extra_time"\}([<>]=?[^\[]+|=\?)\[F"done"\]', "extra_time"),
)
_AT_FAULT = (
    "contacts while driving are now `at_fault`, which counts those with the robot moving towards the person at over "
    "0.1 m/s. Review its limits and weights; `any_contact` counts all"
)
_REPLACED = {
    "network": "it was for two classes and other features",
    "verifiers": "they were set for that network",
    "model": "it had two actions; changes that you made to it are not in the new model.pm",
    "data": "the context follows the new model",
    "runtime": "the actions are now go, slow and stop",
    "simulation": "its numbers of legs are set anew, as a leg now takes longer to simulate",
    "world.look": "it now follows from the stopping distance",
    "world.horizon": "it now follows from the stopping time",
    "world.sensor.ids": "the tracker associates detections by itself",
}


class _World(Section):
    speed: Number
    radius: Number
    agent_radius: Number
    leg: Number | None = None
    patience: Number | None = None
    look: Number | None = None
    horizon: Number | None = None
    sensor: SensorConfig = SensorConfig()
    routes: list[RouteConfig] = Field(default_factory=list)


class _Format2Study(Section):
    """The sections that are carried over. The others are only named."""

    model_config = ConfigDict(extra="allow")

    name: str = "study"
    seed: int = 0
    world: _World
    crowd: CrowdConfig
    requirements: RequirementsConfig
    search: Search = Search()
    pick: Pick = Pick()
    duty: Duty = Duty()


def migrated_study(path: Path, template: str, folder: Path, motion: Mapping[str, float]) -> str:
    """The text of the new study, which is to lie in `folder`. `motion` has keys of `world` and of its `sensor`."""
    file = StudyFile(path)
    if "world" not in file.content or len(listed(file.content.get("classes"))) != 2:
        raise file.error("classes: only a study with a `world` and two classes needs migrating")
    old = file.validated(_Format2Study)
    robot = old.world.model_dump(exclude={"look", "horizon", "sensor", "routes"}, exclude_none=True)
    robot |= old.world.sensor.model_dump(exclude={"ids"}, exclude_none=True)
    routes = [(*route.start, *route.end) for route in old.world.routes]
    # As written, so that a folder or a pattern stays one.
    crowd = file.content["crowd"]
    given = listed(crowd.get("file", []) if isinstance(crowd, dict) else crowd)
    tracks = [path.parent / Path(name.replace("\\", "/")).expanduser() for name in given]
    text = study_files(template, Start(folder, {**robot, **motion}, routes, tracks, old.crowd.options), walls=False)[
        "study.yaml"
    ].decode()

    unused = [".".join(map(str, place)) for place in file.lines]
    notes = [f"{key} is not carried over: {why}" for key, why in _REPLACED.items() if key in unused]
    unknown = set(old.model_extra or ()) - {"format", "classes", *_REPLACED}
    notes += [f"{key} is not carried over: a mobile robot's study has no such key" for key in sorted(unknown)]
    sections = old.model_dump(include={"name", "seed", "duty"})
    if old.crowd.made_up:
        sections["crowd"] = {"made_up": old.crowd.made_up.model_dump()}
    sections |= _requirements(old, yaml.safe_load(text)["simulation"], notes)
    for key, value in sections.items():
        section = yaml.safe_dump({key: value}, sort_keys=False, allow_unicode=True, width=120)
        found = re.search(rf"^{key}:.*\n(?: .*\n)*", text, re.MULTILINE)
        text = text[: found.start()] + section + text[found.end() :] if found else f"{text}\n{section}"
    for note in notes:
        log.warning(f"{path}: {note}")
    return "".join(f"# {' '.join(line.split())}\n" for line in [f"Migrated from {path.name}:", *notes]) + text


def _requirements(old: _Format2Study, simulation: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The sections that name queries or objectives. What has no counterpart is added to `notes`."""
    lost = "is not carried over: the new model has no such label or reward"
    constraints, objectives, compared = [], {}, {}
    for constraint in old.requirements.constraints:
        if translated := _translated(constraint):
            constraints.append(translated[1])
        else:
            notes.append(f"the constraint {constraint} {lost}")
    for name, goal in old.requirements.objectives.items():
        ((direction, query),) = goal.model_dump(exclude_none=True).items()
        if translated := _translated(query):
            compared[translated[0]], objectives[name] = name, {direction: translated[1]}
        else:
            notes.append(f"the objective {name}, {query}, {lost}")
    if "at_fault" in str([constraints, objectives]):
        notes.append(_AT_FAULT)

    pick, search = old.pick.model_dump(exclude_defaults=True), old.search.model_dump(exclude_defaults=True)
    if len(objectives) < len(old.requirements.objectives):
        # A rule that weighed a lost objective would mean something else without it.
        notes.append(f"the objectives are now at_fault and extra_time, so pick ({pick}) is not carried over")
        notes += ["search.reference is not carried over either"] if search.pop("reference", None) else []
        shipped = {reward: {"minimise": f'R{{"{reward}"}}=? [F "done"]'} for _, reward in _QUERIES}
        return {"requirements": {"constraints": constraints, "objectives": shipped}, "search": search}
    sizes = {key: value for key, value in simulation.items() if isinstance(value, int)}
    requirements = {"constraints": constraints, "objectives": objectives}
    return {"requirements": requirements, "pick": pick, "search": search, "simulation": compared | sizes}


def _translated(query: str) -> tuple[str, str] | None:
    """The reward that answers the query in today's model, and the query on that reward."""
    for pattern, reward in _QUERIES:
        if match := re.fullmatch(pattern, "".join(query.split())):
            return reward, f'R{{"{reward}"}}{match[1]} [F "done"]'
    return None
