"""Estimating the model's measured constants and confusion counts from rollouts."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from deepdecs.mobile.ground_truth import harms_by_look
from deepdecs.mobile.policies import perceive
from deepdecs.mobile.rollouts import WATCHING_SECONDS, Choice, RolloutPolicy, Run, View, drive, ungated
from deepdecs.mobile.study import MobileStudy
from deepdecs.quantify.counting import LabelledLooks, Readings, measure_evidence
from deepdecs.quantify.evidence import Evidence
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.mobile.labels import AT_FAULT, HARMS, true_classes
from deepdecs_ros.mobile.perceiver import PrimitivePerceiver
from deepdecs_ros.mobile.primitives import GO, HIGH, LOW, SLOW, SPEED, STOP, shares_of
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.site import Site

#: Columns (looks,), in order of leg and time: what was perceived, the context, and what came of the look.
Tally = dict[str, Array]

_ACTIONS = {"go": GO, "slow": SLOW, "stop": STOP}
_SPEEDS = {"low": LOW, "high": HIGH}
_CONSEQUENCES = ("ending", "at_fault", "avoidable", "hard", "any_contact", "extra_time", "stops")
#: The model's `phase`: a look at someone who stands, a leg's first look, and before and after it first yields.
BESIDE, AHEAD, READY, UNDER_WAY, YIELDED = range(5)
#: A format 3 model's z is the last action, and this before the first look.
_NO_ACTION_YET = 3


def with_ground_truth(policy: RolloutPolicy) -> RolloutPolicy:
    """It also notes each look's `true` class and `action`, and whether some action would keep the robot `blameless`."""

    def decide(view: View) -> Choice:
        shares, notes = policy(view)
        harms = harms_by_look(view)
        actions = np.abs(shares[:, None] - shares_of(view.world)).argmin(axis=1)
        sent = np.clip(view.velocity_state.orders[:, 0] / view.arcs.speeds, 0, 1).astype(np.float32)
        found = {"true": true_classes(harms).astype(np.int8), "action": actions.astype(np.int8), "sent": sent}
        return Choice(shares, {**notes, **found, "blameless": harms.min(axis=1) < HARMS[AT_FAULT]})

    return decide


def tally_of(run: Run, weights: Array | None = None) -> Tally:
    """`run` was driven `with_ground_truth`, and each leg stands for `weights` of them."""
    looks, outcomes, contacts = run.looks, run.outcomes, run.contacts
    legs, actions = looks["leg"], looks["action"]
    weights = np.ones(run.legs.count) if weights is None else weights
    is_first = np.diff(legs, prepend=-1) > 0
    yields = np.cumsum(actions != GO) - (actions != GO)
    last_actions = np.where(is_first, _NO_ACTION_YET, np.roll(actions, 1))
    phases = np.where(is_first, READY, np.where(yields > yields[is_first][legs], YIELDED, UNDER_WAY))
    # A look past the point of no return changes nothing. Blaming it would clear the cautious tables, which brake there.
    too_fast = (actions < looks["true"]) & looks["blameless"]
    gives_up = np.roll(is_first, -1) & outcomes.given_up[legs]
    lost = outcomes.seconds_lost / np.average(outcomes.seconds_alone, weights=weights)
    stops = 100 * outcomes.stops / max(float(np.average(outcomes.metres, weights=weights)), 1e-9)
    return {
        **{name: looks[name] for name in ("true", "predicted", "outcome", "action")},
        "phase": phases.astype(np.int8),
        SPEED: looks["speed_level"],
        "z": last_actions.astype(np.int8),
        "is_first": is_first,
        "block": run.legs.blocks[legs],
        "weight": weights.astype(np.int8)[legs],
        "touched_ungated": drive(run.site, run.legs, ungated).outcomes.touched[legs],
        # By the metres driven, wherever the last one was. Or driving slowly would never bring the chain nearer the end.
        "ending": _shared_out(~outcomes.given_up, legs, looks["speed"]) + gives_up,
        "at_fault": _blamed(run, contacts.impacts > AT_FAULT_SPEED, too_fast),
        "avoidable": _blamed(run, contacts.avoidable, too_fast),
        "hard": _blamed(run, contacts.impacts > HARD_SPEED, too_fast),
        "any_contact": _blamed(run, contacts.impacts >= 0, np.zeros_like(too_fast)),
        "extra_time": _shared_out(lost, legs, _delays(run)),
        "stops": _shared_out(stops, legs, ((actions == STOP) & (last_actions != STOP)) + looks["held_back"]),
    }


def _blamed(run: Run, counted: Array, is_mistake: Array) -> Array:
    """(looks,): those to which a leg's first contact among the `counted` is put down.

    That is the last mistake within the horizon, or else the contact's own look.
    """
    world, looks, contacts = run.site.world, run.looks, run.contacts
    first_times = np.full(run.legs.count, np.inf)
    np.minimum.at(first_times, contacts.legs[counted], contacts.times[counted])
    legs = np.flatnonzero(np.isfinite(first_times))
    first_look, last_look = np.searchsorted(looks["leg"], legs), np.searchsorted(looks["leg"], legs, "right") - 1
    since_ready = first_times[legs] - looks["time"][first_look]
    own = np.minimum(first_look + np.floor(since_ready / world.look + 1e-6).astype(int), last_look)

    numbers = np.arange(len(looks["leg"]))
    earliest = np.maximum(first_look, own - math.ceil(world.horizon / world.look))
    last = np.maximum.accumulate(np.where(is_mistake, numbers, -1))[own]
    return np.isin(numbers, np.where(last >= earliest, last, own))


def _delays(run: Run) -> Array:
    """(looks,): what each held back, in looks: its own deficit of speed, and that of the longer ramp which follows."""
    world, passed, before = run.site.world, run.looks["share"] - run.looks["held_back"], run.looks["sent"]
    ramp_looks = max(world.speed / (world.acceleration or math.inf) / world.look, 1e-6)
    deficit = 1 - np.minimum(passed, before + 1 / ramp_looks)
    return np.asarray((passed < 1) * (deficit + ramp_looks / 2 * np.maximum(deficit**2 - (1 - before) ** 2, 0)))


def _shared_out(amounts: Array, legs: Array, weights: Array) -> Array:
    """(looks,): each leg's amount, in proportion to its looks' weights, or evenly if they have none."""
    weights = np.maximum(weights, 1e-9, dtype=float)
    return np.asarray((amounts / np.bincount(legs, weights))[legs] * weights, dtype=np.float32)


#: So many looks of each kind.
_PROBES = 400
#: In metres: the widest gap to someone in the way at which moving on counts as creeping into them.
_CREEPING_GAP = 0.05
#: They walk up from this many metres, since a lidar tracks only those who have moved, and stand for this many seconds.
_WALK_METRES, _STANDING_SECONDS = 2.0, 4.0


def standing_looks(study: MobileStudy, site: Site, perceiver: PrimitivePerceiver | None) -> list[Tally]:
    """The robot is at rest, and people stand on both sides of its path, or one just ahead on it.

    A table that stops in the first case strands the robot, and one that moves in the second creeps into them.
    There are none for a model that has no `phase`.
    """
    if "phase" not in _context_columns(study).values():
        return []
    world = dataclasses.replace(
        site.world, routes=(), vias=(), route_speeds=(), walls=Walls(), patience=_STANDING_SECONDS
    )
    count, random = _PROBES, np.random.default_rng(site.seed)
    outline = world.shape.outline.points
    aside = np.abs(outline.imag).max() + world.agent_radius + study.risk.clearance
    beside = 1j * aside + random.uniform(0, world.reach + world.stopping_distance, count)
    ahead = outline.real.max() + world.agent_radius + random.uniform(0, _CREEPING_GAP, count)
    numbers, slot = np.arange(2 * count), math.ceil(2 * (WATCHING_SECONDS + world.horizon) + world.patience)
    starts, places = slot * numbers, np.concatenate([beside, ahead, beside.conj()])
    times = np.concatenate([starts, starts[:count]])[:, None] + [0, WATCHING_SECONDS, slot - 1.0]
    paths = places[:, None] + np.outer(np.exp(0.5j * np.angle(places)), [_WALK_METRES, 0, 0])
    tracks = Tracks.of(times.ravel(), np.arange(len(places)).repeat(3), paths.ravel())
    ready = np.ceil((starts + WATCHING_SECONDS) / world.frame_seconds).astype(int) + 1
    legs = Legs(ready, np.zeros(2 * count, dtype=complex), np.full(2 * count, world.leg + 0j), numbers)

    def waiting(view: View) -> Choice:
        return Choice(np.zeros(len(view.legs)), perceive(perceiver, view).notes)

    hall = dataclasses.replace(site, world=world, tracks=tracks)
    run = drive(hall, legs, with_ground_truth(waiting), keep_looks=True, free_space=False)
    is_last = np.diff(run.looks["leg"], append=legs.count) > 0
    tally = tally_of(dataclasses.replace(run, looks={name: column[is_last] for name, column in run.looks.items()}))
    return [tally | {"phase": np.repeat([BESIDE, AHEAD], count), "block": np.full(2 * count, -1)}]


def evidence_of(study: MobileStudy, tallies: Sequence[Tally], verifiers: list[Grading]) -> Evidence:
    """The blocks of time are the independent groups. The looks at standing people are dealt out among them."""
    tally = {name: np.concatenate([one[name] for one in tallies]) for name in tallies[0]}
    is_driven, is_first, blocks = tally["phase"] >= READY, tally["is_first"], tally["block"]
    blocks[~is_driven] = np.resize(np.unique(blocks[is_driven]), np.count_nonzero(~is_driven))
    state = {variable: tally[column] for variable, column in _context_columns(study).items()}
    previous = np.where(is_first, -1, np.arange(len(blocks)) - 1)
    looks = LabelledLooks(tally["true"], tally["predicted"], tally["outcome"], blocks, state, previous, tally["weight"])

    def share(values: Array, among: Array) -> Readings:
        return Readings(values[among], np.flatnonzero(among), 0, 1)

    wanted = {(entry.quantity or "").removesuffix("_at_low") for entry in study.model.measured.values()}
    quantities = {f"class_{name}": share(tally["true"] == number, is_driven) for name, number in _ACTIONS.items()}
    quantities["any_contact_never_waiting"] = share(tally["touched_ungated"], is_driven & is_first)
    goes_on = is_driven & (tally["action"] == GO) & ~np.roll(is_first, -1)
    for name, level in _SPEEDS.items():
        rises = share(np.roll(tally[SPEED], -1) == HIGH, goes_on & (tally[SPEED] == level))
        quantities[f"high_after_{name}"] = dataclasses.replace(rises, by_situation=True)
    for consequence in _CONSEQUENCES:
        values, highest = tally[consequence], 1.0
        if values.dtype != bool:
            # What came under an action for which the model has no constant is spread over the other actions.
            is_modelled = np.array([f"{consequence}_{name}" in wanted for name in _ACTIONS])[tally["action"]]
            amounts = values * tally["weight"] * is_driven
            values = values * (amounts.sum(dtype=float) / max(amounts[is_modelled].sum(dtype=float), 1e-3))
            highest = max(float(values[is_driven].max()), 1e-3)
        for name, number in _ACTIONS.items():
            taken = np.flatnonzero(is_driven & (tally["action"] == number))
            quantities[f"{consequence}_{name}"] = Readings(values[taken], taken, 0, highest, by_situation=True)
            for speed, level in _SPEEDS.items():
                own = taken[tally[SPEED][taken] == level]
                at_speed = Readings(values[own], own, 0, highest, by_situation=consequence not in ("ending", "stops"))
                quantities[f"{consequence}_{name}_at_{speed}"] = at_speed

    readings = {}
    for constant, entry in study.model.measured.items():
        if (quantity := entry.quantity or "") not in quantities:
            cure = suggest(quantity, quantities)
            raise InputError(f"model.measured.{constant}: a crowd has no quantity '{quantity}'{cure}")
        readings[constant] = quantities[quantity]
    return measure_evidence(looks, verifiers, len(study.classes), study.data.context, readings)


def _context_columns(study: MobileStudy) -> dict[str, str]:
    columns = study.data.context.variables if study.data.context else {}
    for name in set(columns.values()) - {"phase", SPEED, "z"}:
        raise InputError(f"data.context: a mobile robot has the columns phase, {SPEED} and z, and no '{name}'")
    return columns
