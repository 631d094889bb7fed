"""Estimating the model's measured constants and confusion counts from rollouts."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from deepdecs.mobile.ground_truth import harms_by_look
from deepdecs.mobile.policies import perceive
from deepdecs.mobile.rollouts import Choice, RolloutPolicy, Run, View, drive, ungated
from deepdecs.mobile.synthesis import boldness_ranks
from deepdecs.quantify.counting import LabelledLooks, Readings, measure_evidence
from deepdecs.quantify.evidence import Evidence
from deepdecs.study.schema import Study
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.mobile.labels import least_harms, true_classes
from deepdecs_ros.mobile.perceiver import PlanPerceiver
from deepdecs_ros.mobile.primitives import GO, SLOW, STOP, shares_of
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED

_ACTIONS = {"go": GO, "slow": SLOW, "stop": STOP}
#: The model's z before the first look. After it, z is the last action.
_READY = 3
#: How far the explorers' cuts stray, as a share of a class's outcomes; and the share of them that seldom or never wait.
_SPREAD, _BOLD_SHARE = 0.35, 0.05
#: Braking and speeding up again lose about as much time as this many more looks at the lower speed.
_BRAKING_LOOKS = 2.0


def explorer(perceiver: PlanPerceiver, legs: int, random: np.random.Generator) -> RolloutPolicy:
    """Each leg has a table of its own: the ranks from which it slows down, and from which it stops.

    Most stay near the table that trusts the predicted class, since a chain is truest near what it was counted on.
    """
    ranks = boldness_ranks(perceiver.grades)
    per_class = ranks.shape[1]
    slow_from = np.round(per_class * (1 + _SPREAD * random.normal(size=legs)))
    stop_from = np.floor(per_class * (2 + _SPREAD * np.abs(random.normal(size=legs))))
    cuts = np.column_stack([np.clip(slow_from, 1, stop_from), stop_from])
    bold = np.flatnonzero(random.random(legs) < _BOLD_SHARE)
    cuts[bold] = np.sort(random.integers(2 * per_class, 4 * per_class, (len(bold), 2)), axis=1)

    def decide(view: View) -> Choice:
        predicted, outcome, _ = perceive(perceiver, view)
        actions = (ranks[predicted, outcome, None] >= cuts[view.legs]).sum(axis=1)
        return Choice(shares_of(view.world)[actions], {"predicted": predicted, "outcome": outcome})

    return decide


def with_ground_truth(driver: RolloutPolicy) -> RolloutPolicy:
    """It also notes each look's `true` class, its `action`, and whether another action would have been `safer`."""

    def decide(view: View) -> Choice:
        shares, notes = driver(view)
        by_plan = harms_by_look(view)
        harms, true = least_harms(by_plan), true_classes(by_plan)  # (looks, actions) and (looks,)
        actions = np.abs(shares[:, None] - shares_of(view.world)).argmin(axis=1)
        safer = harms.min(axis=1) < harms[np.arange(len(actions)), actions]
        found = {"true": true.astype(np.int8), "action": actions.astype(np.int8), "safer": safer}
        return Choice(shares, {**notes, **found})

    return decide


def count_run(study: Study, run: Run, verifiers: list[Grading]) -> Evidence:
    """`run` was driven `with_ground_truth`. Its blocks of time are the independent groups."""
    true, action, is_first = run.looks["true"], run.looks["action"], np.diff(run.looks["leg"], prepend=-1) > 0
    everywhere = np.arange(len(true))
    state = dict.fromkeys(_context_variables(study), np.where(is_first, _READY, np.roll(action, 1)))
    groups, previous = run.legs.blocks[run.looks["leg"]], np.where(is_first, -1, everywhere - 1)
    looks = LabelledLooks(true, run.looks["predicted"], run.looks["outcome"], groups, state, previous)

    touched = drive(run.site, run.legs, ungated).outcomes.touched
    quantities = {f"class_{name}": Readings(true == number, everywhere, 0, 1) for name, number in _ACTIONS.items()}
    quantities["any_contact_never_waiting"] = Readings(touched, np.flatnonzero(is_first), 0, 1)
    for consequence, of_run in _CONSEQUENCES.items():
        values = of_run(run)
        highest = 1.0 if values.dtype == bool else max(float(values.max()), 1e-3)
        for name, number in _ACTIONS.items():
            taken = np.flatnonzero(action == number)
            quantities[f"{consequence}_{name}"] = Readings(values[taken], taken, 0, highest, by_situation=True)

    readings = readings_of_constants(study, quantities)
    return measure_evidence(looks, verifiers, len(study.classes), study.data.context, readings)


def _context_variables(study: Study) -> list[str]:
    columns = study.data.context.variables if study.data.context else {}
    for name in set(columns.values()) - {"z"}:
        raise InputError(f"data.context: a robot that brakes has the column z, and no '{name}'")
    return list(columns)


def _blamed(run: Run, least_impact: float) -> Array:
    """(looks,): those to which a leg's first contact above this impact is put down.

    That is the last look within the horizon at which another action would have been safer, or else the contact's own.
    """
    world, looks, contacts = run.site.world, run.looks, run.contacts
    counted, first_times = contacts.impacts > least_impact, np.full(run.legs.count, np.inf)
    np.minimum.at(first_times, contacts.legs[counted], contacts.times[counted])
    legs = np.flatnonzero(np.isfinite(first_times))
    first_look, last_look = np.searchsorted(looks["leg"], legs), np.searchsorted(looks["leg"], legs, "right") - 1
    since_ready = first_times[legs] - looks["time"][first_look]
    own = np.minimum(first_look + np.floor(since_ready / world.look + 1e-6).astype(int), last_look)

    numbers = np.arange(len(looks["leg"]))
    mistake = np.maximum.accumulate(np.where(looks["safer"], numbers, -1))[own]
    is_the_cause = mistake >= np.maximum(first_look, own - math.ceil(world.horizon / world.look))
    return np.isin(numbers, np.where(is_the_cause, mistake, own))


def _extra_time(run: Run) -> Array:
    """(looks,): each leg's loss, as a share of the mean leg's time, shared out among the looks that held it back."""
    legs, shares = run.looks["leg"], run.looks["share"]
    before = np.where(np.diff(legs, prepend=-1) > 0, 1, np.roll(shares, 1))
    weights = 1 - shares + _BRAKING_LOOKS * np.maximum(before - shares, 0)
    lost = run.outcomes.seconds_lost / run.outcomes.seconds_alone.mean()
    return _shared_out(lost, legs, weights)


def _stops(run: Run) -> Array:
    """(looks,): each leg's stops for each 100 m of the mean leg, shared out among the looks that began to stop."""
    legs, stopping = run.looks["leg"], run.looks["action"] == STOP
    begins = stopping & ~(np.roll(stopping, 1) & (np.diff(legs, prepend=-1) == 0))
    return _shared_out(100 * run.outcomes.stops / run.outcomes.metres.mean(), legs, begins)


def _shared_out(amounts: Array, legs: Array, weights: Array) -> Array:
    return np.asarray((amounts / np.maximum(np.bincount(legs, weights), 1e-12))[legs] * weights, dtype=np.float32)


#: What comes of each look of a run, as (looks,).
_CONSEQUENCES: dict[str, Callable[[Run], Array]] = {
    "ending": lambda run: np.diff(run.looks["leg"], append=-1) != 0,
    "at_fault": lambda run: _blamed(run, AT_FAULT_SPEED),
    "hard": lambda run: _blamed(run, HARD_SPEED),
    "any_contact": lambda run: _blamed(run, -np.inf),
    "extra_time": _extra_time,
    "stops": _stops,
}


def readings_of_constants(study: Study, quantities: Mapping[str, Readings]) -> dict[str, Readings]:
    readings = {}
    for constant, entry in study.model.measured.items():
        if entry.quantity not in quantities:
            cure = suggest(entry.quantity or "", quantities)
            raise InputError(f"model.measured.{constant}: a crowd has no quantity '{entry.quantity or ''}'{cure}")
        readings[constant] = quantities[entry.quantity or ""]
    return readings
