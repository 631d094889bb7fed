"""Counting, on runs through a crowd, all that the model needs to know of it.

People do not react to the robot, so what follows a look and a choice is the same whichever controller made the
choice. The front is found on counts from many drivers at once, between reckless and timid, so that every choice is
tried in every situation. A Markov chain remembers only so much, though, and which situations a driver gets into
depends on more. So the prediction for the picked controller is counted again on that controller's own runs.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from deepdecs.mobile.measured import readings_of_constants
from deepdecs.quantify.evidence import Evidence
from deepdecs.quantify.looks import LabelledLooks, Readings, measure_evidence
from deepdecs.study.schema import Study
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.format2 import drivers
from deepdecs_ros.bundle.format2.driving import Driver, IdealChoice, IdealView
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.world import World
from deepdecs_ros.perception.sets import SetPerceiver

_READY, _DROVE, _WAITED = range(3)
#: An exploring driver waits above some chance of a collision course. The most timid waits above this one.
_LEAST_CHANCE = 0.002
_CONTRARY_SHARE = 0.01


def explorer(perceiver: SetPerceiver, world: World, legs: int, random: np.random.Generator, *, waits: bool) -> Driver:
    """Each leg has a limit of its own, or none unless it `waits`. Now and then it does the opposite."""
    limits = logit(_LEAST_CHANCE ** random.random(legs)) if waits else np.full(legs, np.inf)

    def decide(view: IdealView) -> IdealChoice:
        seen = drivers.perceive(perceiver, world, view)
        contrary = random.random(len(view.legs)) < _CONTRARY_SHARE
        return IdealChoice((perceiver.hazard(seen.logits) < limits[view.legs]) ^ contrary, seen.predicted, seen.outcome)

    return decide


def count_runs(study: Study, runs: Sequence[IdealRun], verifiers: list[Grading]) -> Evidence:
    """The runs' blocks of time are the independent groups."""

    def joined(parts: list[Array]) -> Array:
        return np.concatenate(parts)

    columns = [_columns(run) for run in runs]
    column = {name: joined([one[name] for one in columns]) for name in columns[0]}
    blocks_before = np.cumsum([0, *(len(run.site.blocks) for run in runs)])
    groups = joined([run.legs.blocks[run.looks.leg] + first for run, first in zip(runs, blocks_before, strict=False)])
    previous = np.where(column["z"] == _READY, -1, np.arange(len(groups)) - 1)
    state = {variable: column[name] for variable, name in _context_columns(study).items()}
    looks = LabelledLooks(column["true"], column["predicted"], column["outcome"], groups, state, previous)

    readings = readings_of_constants(study, _quantities(column, runs[0].site.world))
    return measure_evidence(looks, verifiers, len(study.classes), study.data.context, readings)


def _context_columns(study: Study) -> dict[str, str]:
    columns = dict(study.data.context.variables) if study.data.context else {}
    for name in set(columns.values()) - {"z", "touched"}:
        raise InputError(f"data.context: a crowd has the columns z and touched, and no '{name}'")
    return columns


def _columns(run: IdealRun) -> dict[str, Array]:
    """Each is (looks,)."""
    looks, hit = run.looks, np.isfinite(run.driving_contact_times)
    hits_before = np.cumsum(hit) - hit
    return {
        "true": run.true_classes,
        "predicted": looks.predicted,
        "outcome": looks.outcome,
        "z": np.select([run.is_first, run.was_driving], [_READY, _DROVE], _WAITED),
        "touched": (hits_before > hits_before[run.is_first][looks.leg]).astype(int),
        "go": looks.go,
        "hit": hit,
        "last": run.is_last,
    }


def _quantities(column: dict[str, Array], world: World) -> dict[str, Readings]:
    go, drove, untouched = column["go"], column["z"] == _DROVE, column["touched"] == 0

    def share(event: str, among: Array, *, by_situation: bool = False) -> Readings:
        return Readings(column[event][among].astype(float), np.flatnonzero(among), 0.0, 1.0, by_situation)

    def first_contact(among: Array) -> Readings:
        return share("hit", among & untouched, by_situation=True)

    def exactly(value: float) -> Readings:
        return Readings(np.array([value]), np.array([0]), value, value, False)

    return {
        "collision_course": share("true", np.ones(len(go), dtype=bool)),
        "arrival": share("last", go),
        "giving_up": share("last", ~go),
        "contact_driving": first_contact(go & drove),
        "contact_setting_off": first_contact(go & ~drove),
        "contact_stopping": first_contact(~go & drove),
        "contact_waiting": first_contact(~go & ~drove),
        "wait_share": exactly(world.look / world.leg_seconds),
        "look_time": exactly(world.look),
        "leg_time": exactly(world.leg_seconds),
    }
