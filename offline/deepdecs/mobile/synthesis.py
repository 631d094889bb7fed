"""Synthesis over threshold tables, alternated with counting on their own rollouts.

At each speed level the situations (k̂, v) stand in a row, from the surest go to the surest need to yield, and a table
yields from some place in that row on. Since confidence grades the break-even price of time, the tables span the prices
from nearly ungated to very cautious. A setup's tables include those of its subsets, and all setups share one chain, so
adding a verifier never makes the front worse (the paper's Theorem 4).
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs.feedback import log, progress
from deepdecs.intervals.robust import RobustConstraints
from deepdecs.mobile.comparison import LegSample
from deepdecs.mobile.counting import Tally, evidence_of, standing_looks, tally_of, with_ground_truth
from deepdecs.mobile.policies import by_tables
from deepdecs.mobile.rollouts import drive
from deepdecs.mobile.study import MobileStudy
from deepdecs.model.queries.pctl import parse_query
from deepdecs.pipeline.measured_model import MeasuredModel
from deepdecs.pipeline.modelling import measured_model_of
from deepdecs.quantify.evidence import Evidence
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.results.pareto import pareto_rows
from deepdecs.synthesis.search.problem import Problem, Rechecker
from deepdecs.synthesis.search.strategy import SearchOptions, build_problem, front_of_candidates
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.perceiver import PrimitivePerceiver
from deepdecs_ros.mobile.primitives import GO, HIGH, SLOW, STOP
from deepdecs_ros.perception.outcomes import outcome_number, outcome_values
from deepdecs_ros.sim.site import Site
from deepdecs_ros.workers import Cores

METHOD = "exact among threshold tables"
_CLASSES = np.arange(STOP + 1)[:, None]
#: The thresholds of the two speed levels differ by at most this many grades of the first verifier. But any
#: table may stop as late as k̂ does, since slowing down early strands nobody and stopping early may.
_MAX_OFFSET = 2


def threshold_tables(grades: Sequence[int], read: Sequence[int]) -> Iterator[Array]:
    """Each is (speed level, predicted class, outcome) of actions, and reads the verifiers of these numbers.

    The first verifier's grade weighs the most. With none, each speed level maps the classes to actions in their order.
    """
    outcomes = [outcome_values(outcome, grades) for outcome in range(math.prod(grades))]
    if not read:
        maps = [(GO, *rest) for rest in itertools.combinations_with_replacement(range(STOP + 1), STOP)]
        maps.sort(key=lambda actions: np.abs(actions - _CLASSES.T).sum())
        for slowly, quickly in itertools.product(maps, repeat=HIGH + 1):
            # Such a table waits for good at a blind corner that it would pass at speed, which the chain cannot show.
            if (slowly[SLOW], quickly[SLOW]) != (STOP, GO):
                yield np.repeat(np.array([slowly, quickly])[..., None], len(outcomes), axis=-1)
        return
    sizes = [grades[number] for number in reversed(read)]
    sureness = np.array([outcome_number([one[number] for number in reversed(read)], sizes) for one in outcomes])
    count, step = math.prod(sizes), math.prod(sizes[:-1])
    # The place of each situation in its row. The predicted class changes at 0.
    to_stop, to_slow = (np.where(action <= _CLASSES, sureness, -1 - sureness) for action in (STOP, SLOW))
    for high, low in itertools.product(range(1 - count, count), repeat=2):
        if (low - high) % step == 0 and high - _MAX_OFFSET * step <= low <= max(high + _MAX_OFFSET * step, 0):
            # At a low speed the grades say nothing of slowing down. The bolder half of the bold tables never do it.
            at_low = np.where(to_stop >= low, STOP, np.minimum(_CLASSES, SLOW if high < count / 2 else GO))
            yield np.array([at_low, np.where(to_slow >= high, np.maximum(_CLASSES, SLOW), GO)])


@dataclass(frozen=True)
class Candidates:
    """The tables that a model's controller can hold. `values` are its parameters' for go, slow and stop."""

    model: MeasuredModel
    values: Sequence[int]

    @property
    def reads_speed(self) -> bool:
        parameters = self.model.perfect.parameters
        if len(parameters) not in (STOP + 1, (STOP + 1) * (HIGH + 1)):
            raise InputError(
                f"{self.model.source.name}: a mobile robot needs a parameter for each class, in their order, which is "
                f"its action, or one for each class and speed level; this model has {', '.join(parameters) or 'none'}"
            )
        return len(parameters) > STOP + 1

    def tables(self, grades: Sequence[int], read: Sequence[int]) -> Array:
        """(tables, speed level, predicted class, outcome), with those of every subset of `read`, the smallest first."""
        subsets = (kept for size in range(len(read) + 1) for kept in itertools.combinations(read, size))
        found = np.array([table for kept in subsets for table in threshold_tables(grades, kept)])
        if not self.reads_speed:  # a format 3 model, which cannot tell what strands the robot or creeps into people
            slowest = np.minimum(found.max(axis=1, keepdims=True), SLOW).repeat(HIGH + 1, axis=1)
            found = np.maximum(slowest, _CLASSES)
        return np.asarray(found[np.sort(np.unique(found, axis=0, return_index=True)[1])])

    def controllers(self, tables: Array) -> list[dict[str, float]]:
        places = self._places()
        return [{name: self.values[table[place]] for name, place in places.items()} for table in tables]

    def _places(self) -> dict[str, tuple[int, int, int]]:
        """A cell of the table for each parameter."""
        model, levels = self.model, HIGH + 1 if self.reads_speed else 1
        return {
            copies.get(name, name): (number % levels, number // levels, outcome)
            for outcome, copies in enumerate(model.augmented.parameter_copies if model.evidence else [{}])
            for number, name in enumerate(model.perfect.parameters)
        }


class _Chain(NamedTuple):
    """A model that reads all of its verifiers, ready to evaluate the tables of any setup."""

    model: MeasuredModel
    problem: Problem
    rechecker: Rechecker


class ThresholdSearch:
    """For perfect perception it searches `perfect`, whose chain was counted on rollouts that act on the true class."""

    def __init__(self, values: Sequence[int], perfect: Callable[[], MeasuredModel]) -> None:
        self._values, self._perfect = values, perfect
        self._last: _Chain | None = None

    def __call__(self, setup: MeasuredModel, options: SearchOptions, confidence: float | None) -> Front:
        setup = setup if setup.evidence else self._perfect()
        model, problem, rechecker = self._chain_of(setup)
        verifiers = setup.evidence.verifiers if setup.evidence else []
        grades = [len(one.words) for one in verifiers]
        read = [number for number, one in enumerate(verifiers) if one.name not in setup.ignored]
        tables = Candidates(model, self._values).tables(grades, read)
        controllers, requirements = Candidates(model, self._values).controllers(tables), model.requirements
        constraints = list(zip(requirements.constraints, requirements.constraint_rows, strict=True))
        robust = RobustConstraints(model.uncertain, constraints, confidence) if confidence and constraints else None
        front = front_of_candidates(
            problem,
            rechecker,
            controllers,
            method=METHOD,
            admits=lambda one: not (robust and robust.failures(one)),
        )
        if not setup.ignored:
            return front
        # The setup has its own parameters: one for each outcome of the verifiers that it reads.
        by_grade = tables[[controllers.index(one) for one in front.controllers]].reshape(len(front), -1, *grades[::-1])
        kept = by_grade[(..., *(slice(None) if number in read else 0 for number in reversed(range(len(grades)))))]
        own = Candidates(setup.deployed, self._values).controllers(kept.reshape(len(front), HIGH + 1, STOP + 1, -1))
        return dataclasses.replace(front, controllers=own, dropped=[])

    def _chain_of(self, setup: MeasuredModel) -> _Chain:
        if not (self._last and setup.evidence and self._last.model.evidence is setup.evidence):
            model = dataclasses.replace(setup, ignored=()) if setup.ignored else setup
            problem = build_problem(model.program, model.requirements, None, budget=0)
            self._last = _Chain(model, problem, Rechecker(model.program, model.requirements))
        return self._last


#: Shares of the study's samples: for all tables, for those on a front, and for those again if the chain is still off.
_ROUNDS = (0.4, 0.6, 0.4)
_PERFECT_SHARE = 0.25
#: Of the first round's legs, for the tables that read no verifier. Most of those are far from any front.
_UNVERIFIED_SHARE = 0.1
#: The chain agrees if it is within this factor of the rollouts, or within two standard errors.
_AGREEING_FACTORS = {"at_fault": 1.3, "extra_time": 1.15}
_STRETCHES = 3
_STREAM = 20


@dataclass(frozen=True)
class Counter:
    """Counts a study's chain on the train part. `candidates` may be those of the model with no counts yet."""

    study: MobileStudy
    candidates: Candidates
    site: Site
    samples: int
    cores: Cores

    def with_network(self, perceiver: PrimitivePerceiver, verifiers: list[Grading]) -> tuple[Evidence, list[float]]:
        """The evidence, and for each round on a front the most that the chain's extra time was off, as a factor.

        A chain is true only near the tables that it was counted on. So after a first round over all of them, the legs
        go to those that it then puts on some setup's front. The safer a table, the more it gets: its contacts are rare,
        and those of bold tables would drown them.
        """
        grades, everything = perceiver.grades, range(len(verifiers))
        tables = self.candidates.tables(grades, everything)
        is_unverified = (tables == tables[..., :1]).all(axis=(1, 2, 3))
        chances = np.where(is_unverified, _UNVERIFIED_SHARE / is_unverified.sum(), 1 / max((~is_unverified).sum(), 1))
        sizes = [round(share * self.samples) for share in _ROUNDS]
        tallies, errors = standing_looks(self.study, self.site, perceiver), []
        for number, sample in enumerate(LegSample.thinned(self.site, sizes)):
            chosen = self._random(number).choice(len(tables), sample.legs.count, p=chances / chances.sum())
            tallies.append(self._tally(sample, perceiver, tables, chosen))
            evidence = evidence_of(self.study, tallies, verifiers)
            costs, predicted = self._evaluated(evidence, tables)
            if number:
                factor, agrees = _agreement(tallies[-1], {name: row[chosen] for name, row in predicted.items()})
                errors.append(factor)
                log.info(f"on its front's own rollouts, the chain's extra time is within a factor of {factor:.2f}")
                if agrees:
                    break
            rates = predicted.get("at_fault", np.ones(len(tables)))
            chances = _on_a_front(tables, grades, costs) / np.maximum(rates, 1 / self.samples)
        else:
            log.warning(
                "the front's values are rough, since its own rollouts still differ from the model: raise "
                "simulation.samples. The pick's prediction is counted anew"
            )
        return evidence, errors

    def with_perfect_perception(self) -> Evidence:
        tables = self.candidates.tables((), ())
        (sample,) = LegSample.thinned(self.site, [round(_PERFECT_SHARE * self.samples)])
        random, count = self._random(len(_ROUNDS)), sample.legs.count
        chosen = random.integers(len(tables), size=count) * random.integers(2, size=count)  # half trust the class
        probes = standing_looks(self.study, self.site, None)
        return evidence_of(self.study, [*probes, self._tally(sample, None, tables, chosen)], [])

    def _random(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.study.seed, _STREAM, number])

    def _tally(self, sample: LegSample, perceiver: PrimitivePerceiver | None, tables: Array, chosen: Array) -> Tally:
        policy = with_ground_truth(by_tables(perceiver, tables, chosen))
        with progress("driving through the train part", sample.legs.count) as advance:
            run = drive(self.site, sample.legs, policy, keep_looks=True, cores=self.cores, advance=advance)
        return tally_of(run, sample.weights)

    def _evaluated(self, evidence: Evidence, tables: Array) -> tuple[Array, dict[str, Array]]:
        """The tables' objectives as costs (tables, objectives), and their values of the rewards that must agree."""
        model = dataclasses.replace(measured_model_of(self.study, evidence), constraints=(), safe_control=None)
        rewards = [name for name in _AGREEING_FACTORS if name in model.program.rewards]
        queries = [parse_query(model.program, f'R{{"{name}"}}=? [F "done"]') for name in rewards]
        evaluator = Evaluator(model.program, [*model.requirements.queries, *queries], circuit_limit=0)
        controllers = dataclasses.replace(self.candidates, model=model).controllers(tables)
        values = evaluator.values(
            np.array([[one[name] for one in controllers] for name in evaluator.parameters], float)
        )
        return model.requirements.costs(values), dict(zip(rewards, values[len(model.objectives) :], strict=True))


def _on_a_front(tables: Array, grades: Sequence[int], costs: Array) -> Array:
    """(tables,): weights for the tables on each setup's front. Those of the setup with all verifiers get the most."""
    cells = tables.reshape(len(tables), -1, *reversed(grades))
    weights = np.zeros(len(tables))
    for ignored in itertools.product((False, True), repeat=len(grades)):
        axes = tuple(-1 - number for number, is_ignored in enumerate(ignored) if is_ignored)
        members = np.flatnonzero(~np.ptp(cells, axis=axes).reshape(len(tables), -1).any(axis=1))
        front = members[pareto_rows(np.nan_to_num(costs[members], nan=np.inf))]
        weights[front] += (_UNVERIFIED_SHARE if axes else 1) / len(front)
    return weights


def _agreement(tally: Tally, predicted: dict[str, Array]) -> tuple[float, bool]:
    """`predicted` has each leg's table's values. They are compared in a few stretches of the front."""
    worst, agrees = 1.0, True
    weights = tally["weight"][tally["is_first"]]
    for name, values in predicted.items():
        seen = np.bincount(np.cumsum(tally["is_first"]) - 1, tally[name])
        for legs in np.array_split(np.argsort(values, kind="stable"), _STRETCHES):
            expected, found = float(weights[legs] @ values[legs]), float(weights[legs] @ seen[legs])
            factor = max(expected, found, 1e-12) / max(min(expected, found), 1e-12)
            error = float(np.linalg.norm(weights[legs] * (seen - values)[legs]))
            agrees &= factor <= _AGREEING_FACTORS[name] or abs(found - expected) <= 2 * error
            worst = max(worst, factor) if name == "extra_time" else worst
    return worst, agrees
