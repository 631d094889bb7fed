"""The measured numbers of a model, and a confidence region that holds all of them together.

The region does not depend on any controller, so what holds over it holds however the controller was chosen.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from deepdecs.model.exploration.chain import Chain, Polynomial
from deepdecs.model.language.expressions import Expression, names, substitute
from deepdecs.model.method.augmentation import Augmented
from deepdecs.model.method.context import START, Key
from deepdecs.model.method.roles import Roles
from deepdecs.quantify.contexts import ContextTable
from deepdecs.quantify.evidence import Evidence, Sample
from deepdecs_ros.arrays import Array
from deepdecs_ros.perception.outcomes import outcome_number, outcome_values

#: The weight of a group that is left out. It is not 0, so that what only that group saw stays possible.
_LEFT_OUT = 1e-9
#: A class that occurs in fewer groups than this cannot show how alike the looks of a group are.
FEW_GROUPS = 5


class MeasuredNumbers:
    """Names and estimates the parameters of `model`: the cells p(k̂, v | k) of each context, and the constants."""

    def __init__(
        self, model: Augmented, roles: Roles, evidence: Evidence, table: ContextTable, class_names: Sequence[str]
    ) -> None:
        self._class_names = class_names or [f"class {value}" for value in roles.class_values]
        self.model, self.roles, self.evidence, self.table = model, roles, evidence, table
        #: (cases, outcomes, true, predicted). No name in a model holds an @.
        self.cell_names = np.array(
            [model.cell_names + (f"@{case}" if case else "") for case in range(len(table.cases))], dtype=object
        )
        self.sample_names = {name: _names(model, name) for name in evidence.samples}
        self.names: list[str] = [name for part in (self.cell_names, *self.sample_names.values()) for name in part.flat]

    @functools.cached_property
    def distributions(self) -> Array:
        """(distributions, cells): the positions in `names` of each set of cells that sums to 1."""
        positions = np.arange(self.cell_names.size).reshape(self.cell_names.shape)
        if self.table.context.measured_classes:
            return positions.reshape(len(positions), -1)
        outcomes, _, classes = self.table.shape
        return positions.transpose(0, 2, 1, 3).reshape(-1, outcomes * classes)

    def estimates(self, weights: Array | None = None) -> Array:
        """In the order of `names`, with each group counted `weights[group]` times."""
        samples = [one if weights is None else one.weighted(weights) for one in self.evidence.samples.values()]
        return np.concatenate([self.table.chances(weights).ravel(), *(one.means.ravel() for one in samples)])

    def split(self, values: Array) -> tuple[Array, dict[str, Array]]:
        """From the order of `names` to the shapes of the cells and of each constant."""
        shapes = [self.cell_names, *self.sample_names.values()]
        parts = np.split(values, np.cumsum([one.size for one in shapes])[:-1])
        cells, *constants = (part.reshape(one.shape) for part, one in zip(parts, shapes, strict=True))
        return cells, dict(zip(self.sample_names, constants, strict=True))

    def jackknife(self) -> Iterator[Array]:
        """The groups' weights that leave out each in turn. There are none unless there are two groups."""
        tally = self.evidence.tally
        count = int(tally.groups.max()) + 1 if tally and tally.group_count else 0
        if count > 1:
            yield from np.where(np.eye(count), _LEFT_OUT, 1.0)

    @functools.cached_property
    def design_effect(self) -> float:
        """How many looks are worth one independent look: 1 without groups.

        It is the mean, over the cells, of the variance between groups over that of independent looks (Rao and Scott's
        first-order correction). Where the data cannot show that, all the looks of a group count as one.
        """
        tally, table = self.evidence.tally, self.table
        if not (tally and tally.group_count):
            return 1.0
        chances = table.chances()
        independent = (table.sizes * chances * (1 - chances)).sum(axis=0)
        varies = (independent > 1e-6) & table.counts.any(axis=0)
        # (true class, group). Where the classes are measured, a group without some class says something about it too.
        sizes = np.zeros((table.shape[1], tally.groups.max() + 1))
        rows = np.zeros_like(tally.groups) if table.context.measured_classes else tally.cells[:, 1]
        np.add.at(sizes, (rows, tally.groups), tally.counts)
        group_sizes = (sizes**2).sum(axis=1) / np.maximum(sizes.sum(axis=1), 1)
        unshown = (np.count_nonzero(sizes, axis=1) < FEW_GROUPS) | (not varies.any())
        effect = max(1.0, group_sizes[unshown].max(initial=0))
        totals = np.array([(table.sizes * table.chances(weights)).sum(axis=0) for weights in self.jackknife()])
        if len(totals) and varies.any():
            between = (len(totals) - 1) * totals.var(axis=0)
            effect = max(effect, (between[varies] / independent[varies]).mean())
        return float(effect)

    def in_contexts(self, chain: Chain) -> Chain:
        """The model's chain, in which each state draws with the cells of its own context."""
        if len(self.table.cases) == 1:
            return chain
        cells = set(self.model.cell_names.flat)
        drawing = {number for number, atom in enumerate(chain.atoms) if names(atom) & cells}
        atoms: list[Expression] = list(chain.atoms)

        @functools.cache
        def copy_of(atom: int, case: int) -> int:
            if not case or atom not in drawing:
                return atom
            atoms.append(substitute(atoms[atom], {name: f"{name}@{case}" for name in names(atoms[atom]) & cells}))
            return len(atoms) - 1

        def in_case(weight: Polynomial, case: int) -> Polynomial:
            return {tuple(sorted(copy_of(atom, case) for atom in monomial)): c for monomial, c in weight.items()}

        run, rows = chain.positions.get(self.model.run_variable), []
        for state, row in zip(chain.states, chain.rows, strict=True):
            key = self._key(state, chain.positions)
            case = self.table.case_of(key)
            first = case if run is None else self.table.first_look(key)
            cases = (first if run is not None and chain.states[target][run] == 1 else case for target in row)
            rows.append({target: in_case(row[target], one) for target, one in zip(row, cases, strict=True)})
        return dataclasses.replace(chain, rows=rows, atoms=atoms)

    def _key(self, state: tuple, positions: dict[str, int]) -> Key:
        context, classes = self.table.context, self.roles.class_values
        key = [int(state[positions[name]]) for name in context.variables]
        if context.last_class:
            key.append(classes.index(state[positions[self.roles.class_variable]]))
        if context.last_outcome:
            grades = [int(state[positions[name]]) for name in self.model.grade_variables]
            predicted = classes.index(state[positions[self.model.predicted_variable]])
            key.append(outcome_number(grades, self.evidence.grades) * len(classes) + predicted)
        if context.run_length:
            run = min(state[positions[self.model.run_variable]], context.top_run)
            key[-1:] = [key[-1] if run else START, run]
        return tuple(key)

    def describe_case(self, number: int) -> str:
        """Such as `night=1, last clear predicted, not confident`."""
        case, context = self.table.cases[number], self.table.context
        words = [f"{name}={value}" for name, value in zip(context.variables, case.key, strict=False)]
        last = list(case.key[len(context.variables) :])
        if last and context.last_class:
            words.append(f"last {self.describe_class(last.pop(0))}")
        if last:
            look = self._describe_look(*divmod(last[0], len(self._class_names)))
            words.append("a first look" if last[0] == START else f"last {look}")
        if last[1:] > [2]:
            words.append(f"{(last[1] + 1) // 2} times running")
        if case.other_than:
            columns = [*context.variables, *["last class"] * context.last_class, "last outcome", "run"]
            words.append(f"any unseen {columns[len(case.key)]}")
        return ", ".join(words) or "any context"

    def describe_class(self, true: int) -> str:
        return f"truly {self._class_names[true]}"

    def describe_situation(self, place: list[int]) -> str:
        """Of (outcome, true class, predicted class) or (outcome, predicted class)."""
        outcome, *true, predicted = place
        return ", ".join([*map(self.describe_class, true), self._describe_look(outcome, predicted)])

    def _describe_look(self, outcome: int, predicted: int) -> str:
        grades = zip(self.evidence.verifiers, outcome_values(outcome, self.evidence.grades), strict=True)
        return ", ".join([f"{self._class_names[predicted]} predicted", *(one.words[grade] for one, grade in grades)])


_MAX_ASCENTS = 6


@dataclass(frozen=True)
class Region:
    """A box, within which each distribution still sums to 1. Each array is in the order of `numbers.names`."""

    numbers: MeasuredNumbers
    low: Array
    estimates: Array
    high: Array

    def corner(self, direction: Array) -> Array:
        """The point that lies furthest in this direction."""
        corner, cells = np.where(direction > 0, self.high, self.low), self.numbers.distributions
        # Each distribution starts at its low ends. What is left of 1 goes to the steepest cells first.
        cells = np.take_along_axis(cells, np.argsort(-direction[cells], axis=1, kind="stable"), axis=1)
        room, spare = self.high[cells] - self.low[cells], 1 - self.low[cells].sum(axis=1, keepdims=True)
        taken_before = np.cumsum(room, axis=1) - room
        corner[cells] = self.low[cells] + np.clip(spare - taken_before, 0, room)
        return corner

    def highest(self, value: Callable[[Array], float], gradient: Callable[[Array], Array]) -> tuple[float, Array]:
        """The greatest value of a smooth function, and where it is, by Frank and Wolfe's ascent from corner to corner.

        That is exact for a function that is monotone in each number, and otherwise a local maximum.
        """
        # It starts a little inside: at the estimates, a product of two rates that were measured as 0 has no slope.
        anywhere = np.arange(len(self.low), dtype=float)
        point = 0.9 * self.estimates + 0.05 * (self.corner(anywhere) + self.corner(-anywhere))
        best = value(point)
        for _ in range(_MAX_ASCENTS):
            corner = self.corner(gradient(point))
            if np.array_equal(corner, point):
                break
            steps = [corner, (corner + point) / 2]
            values = [value(step) for step in steps]
            if not max(values) > best:
                break
            best, point = max(values), steps[int(np.argmax(values))]
        return best, point


def confidence_region(numbers: MeasuredNumbers, confidence: float) -> Region:
    """Bonferroni's inequality over exact binomial intervals and, for means, empirical Bernstein bounds.

    Looks that come in groups count as `numbers.design_effect` times fewer independent ones.
    """
    table, samples, design_effect = numbers.table, numbers.evidence.samples, numbers.design_effect
    counted = np.broadcast_to(table.sizes > 0, table.counts.shape).sum()
    uncertain = counted + sum(one.sums.size // 3 for one in samples.values() if one.lowest < one.highest)
    risk = (1 - confidence) / max(uncertain, 1)
    intervals = [_clopper_pearson(table.counts / design_effect, table.sizes / design_effect, risk)]
    for sample in samples.values():
        shrunk = Sample(sample.sums / _sample_effect(sample, design_effect), sample.lowest, sample.highest)
        intervals.append(_mean_interval(shrunk, risk))
    lows, highs = (np.concatenate([np.ravel(interval[side]) for interval in intervals]) for side in (0, 1))
    estimates = numbers.estimates()
    # A borrowed look can move an estimate a little past the interval of the counts themselves.
    return Region(numbers, np.minimum(lows, estimates), estimates, np.maximum(highs, estimates))


def _sample_effect(sample: Sample, design_effect: float) -> float:
    """The looks' design effect, or the sample's own if its groups differ by more."""
    if sample.by_group is None:
        return 1.0
    residuals = sample.by_group[..., 1] - sample.by_group[..., 0] * sample.means  # (groups, *cells)
    independent = float((sample.by_group[..., 0].sum(axis=0) * sample.variances).sum())
    return max(design_effect, float((residuals**2).sum()) / independent if independent > 0 else 1.0)


def plausible_values(model: Augmented, evidence: Evidence, draws: int) -> dict[str, Array]:
    """Seeded draws of the measured numbers that scatter as their sampling errors do."""
    random = np.random.default_rng(0)
    cells = random.gamma(evidence.counts[..., None] + 0.5, size=(*evidence.counts.shape, draws))
    values = dict(
        zip(model.cell_names.ravel(), (cells / cells.sum(axis=(0, 2), keepdims=True)).reshape(-1, draws), strict=True)
    )
    for name, sample in evidence.samples.items():
        count, total = sample.sums[..., 0, None], sample.sums[..., 1, None]
        if sample.is_proportion:
            drawn = random.beta(total + 0.5, count - total + 0.5, (*count.shape[:-1], draws))
        else:
            # A few samples say little about a heavy tail, so the overall variance counts as one more of them.
            variance = (sample.variances[..., None] * count + sample.overall.variances) / (count + 1)
            drawn = random.normal(
                sample.means[..., None], np.sqrt(variance / np.maximum(count, 1)), (*count.shape[:-1], draws)
            )
        values |= zip(
            np.ravel(_names(model, name)), np.clip(drawn, sample.lowest, sample.highest).reshape(-1, draws), strict=True
        )
    return values


def _names(model: Augmented, constant: str) -> Array:
    return model.by_outcome_names.get(constant, np.array(constant, dtype=object))


def _clopper_pearson(successes: Array, trials: Array, risk: float) -> tuple[Array, Array]:
    failures = trials - successes
    low = np.where(successes > 0, betaincinv(np.maximum(successes, 1e-9), failures + 1, risk / 2), 0.0)
    return low, np.where(failures > 0, betaincinv(successes + 1, np.maximum(failures, 1e-9), 1 - risk / 2), 1.0)


def _mean_interval(sample: Sample, risk: float) -> tuple[Array, Array]:
    count = sample.sums[..., 0]
    if sample.is_proportion:
        return _clopper_pearson(sample.sums[..., 1], count, risk)
    # Maurer and Pontil (2009), theorem 4, on both sides.
    level, span = math.log(4 / risk), sample.highest - sample.lowest
    by_variance = np.sqrt(2 * sample.variances * level / np.maximum(count, 1))
    reach = by_variance + 7 * span * level / (3 * np.maximum(count - 1, 1))
    return np.maximum(sample.means - reach, sample.lowest), np.minimum(sample.means + reach, sample.highest)
