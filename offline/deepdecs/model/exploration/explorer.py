"""The states that a model can reach under any values of its parameters, found a frontier at a time in NumPy.

Storm cannot do this for integer parameters, and it does not notice bad probabilities or ranges.

A state is one integer, its variables in mixed radix. Guards and assignments in whole numbers are evaluated on arrays.
The rest of a command (fractions, parameters, possible faults) is evaluated exactly and symbolically, once for each
*key*: the values of the whole-number subexpressions within that rest.
"""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from deepdecs.limits import MAX_STATES, MAX_TRANSITIONS
from deepdecs.model.exploration.commands import (
    CompiledCommand,
    Firing,
    ModelFault,
    Scope,
    StructureDependsOnParameters,
    initial_states,
)
from deepdecs.model.language.expressions import NO_VALUE, Expression, can_fail, fold, is_literal, names
from deepdecs.model.language.program import GuardedCommand, Program
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

#: A function of the variables' values (variables, states).
_Column = Callable[[Array], Array]
_ON_ARRAYS: dict[str, Any] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "min": np.minimum, "max": np.maximum,
    "&": np.logical_and, "|": np.logical_or, "!": np.logical_not, "?": np.where, "//": np.floor_divide,
    "=": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
}  # fmt: skip
_MAX_INTEGER = 2**62
#: NumPy's overhead on one frontier is worth about this many states. A long, thin chain is explored a box at a time.
_STATES_PER_FRONTIER, _FEWEST_FRONTIERS, _MAX_BOX = 100, 200, 2 * MAX_STATES


class Move(NamedTuple):
    """Commands that fire together. A state's enabled moves are equally likely."""

    action: str
    firings: tuple[Firing, ...]

    @property
    def guard(self) -> Expression:
        """The values of the parameters under which all the commands are enabled."""
        return fold("&", *(firing.guard for firing in self.firings))

    @property
    def faults(self) -> list[ModelFault]:
        """The move's possible faults, each with the condition on the parameters that causes it."""
        faults = [fault for firing in self.firings for fault in firing.guard_faults]
        on_firing = [fault for firing in self.firings for fault in firing.faults]
        guard = self.guard if on_firing else True
        return faults + [fault._replace(condition=fold("&", guard, fault.condition)) for fault in on_firing]


class _Layout:
    """States as integers, and expressions as functions of arrays."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.column = scope, functools.cache(self._column)
        sizes = [high - low + 1 for low, high in scope.ranges]
        *self.strides, self.size = itertools.accumulate(sizes, operator.mul, initial=1)
        self.dtype = np.int64 if self.size < _MAX_INTEGER else object
        self._booleans = [position for position, (_, high) in enumerate(scope.ranges) if high is True]
        lows = [int(low) for low, _ in scope.ranges]
        self._lows, self._sizes, self._strides = (np.array(x, self.dtype)[:, None] for x in (lows, sizes, self.strides))

    def encode(self, values: Array) -> Array:
        return np.asarray(((values - self._lows) * self._strides).sum(axis=0), self.dtype)

    def decode(self, codes: Array) -> Array:
        return np.asarray(codes // self._strides % self._sizes + self._lows, np.int64)

    def tuples(self, values: Array) -> list[tuple]:
        rows = ((row > 0 if at in self._booleans else row).tolist() for at, row in enumerate(values))
        return list(zip(*rows, strict=True)) or [()] * values.shape[1]

    def key_columns(self, expressions: Iterable[Expression]) -> list[_Column]:
        """The largest whole-number subexpressions. States that agree on them agree on the expressions."""
        found, pending = {}, list(expressions)
        while pending:
            if not is_literal(part := pending.pop()):
                if column := self.column(part):
                    found[part] = column[0]
                elif isinstance(part, tuple):
                    pending += part[1:]
        return list(found.values())

    def _column(self, expression: Expression) -> tuple[_Column, int] | None:
        """The function and a bound on its size, unless the expression may be fractional, symbolic or undefined."""
        if isinstance(expression, str) and (position := self.scope.positions.get(expression)) is not None:
            return operator.itemgetter(position), max(map(abs, self.scope.ranges[position]))
        if not isinstance(expression, tuple):
            is_whole = is_literal(expression) and abs(expression) < _MAX_INTEGER and expression == int(expression)
            number: Any = int(expression) if is_whole else None
            return ((lambda _: number), abs(number)) if is_whole else None
        match expression:
            case ("floor", ("/", dividend, int(divisor))) if divisor:
                expression = ("//", dividend, divisor)
        symbol, operands = expression[0], [self.column(operand) for operand in expression[1:]]
        if symbol not in _ON_ARRAYS or not all(operands):
            return None
        functions, sizes = zip(*operands, strict=True)  # type: ignore[misc]
        size, operation = math.prod(sizes) if symbol == "*" else sum(sizes) + 1, _ON_ARRAYS[symbol]
        if size >= _MAX_INTEGER:
            return None
        if symbol in ("!", "?"):
            return lambda values: operation(*[function(values) for function in functions]), size
        return lambda values: functools.reduce(operation, [function(values) for function in functions]), size


class _Offers(NamedTuple):
    """Firings of one module's commands, with the change to the state's integer along each of their branches."""

    states: Array  # (firings,)
    numbers: Array  # (firings,), in the explorer's list
    counts: Array  # (firings,), of branches
    changes: Array  # (branches,)


class _ArrayCommand:
    """A command on many states at once. Each new firing is appended to `firings`."""

    def __init__(self, command: GuardedCommand, layout: _Layout, firings: list[Firing]) -> None:
        self._command, self._layout, self._firings = command, layout, firings
        guard = layout.scope.program.resolve(command.guard)
        tests = guard[1:] if isinstance(guard, tuple) and guard[0] == "&" else [guard]
        # As in PRISM, a test does not shield a division that stands to its left.
        safe = list(itertools.takewhile(lambda test: not can_fail(test), tests))
        self._test = layout.column(fold("&", *filter(layout.column, safe)))
        self._rest = fold("&", *itertools.filterfalse(layout.column, safe), *tests[len(safe) :])
        if not can_fail(self._rest) and names(self._rest).isdisjoint(layout.scope.positions):
            self.never_fires = layout.scope.possible_values(self._rest) == [False]
        else:
            self.never_fires = False
        #: By key: the firing's number or -1, and each branch's shape and the integer that its known values make.
        self._known: dict[tuple, tuple[int, list[int], list[int]]] = {}

    @functools.cached_property
    def compiled(self) -> CompiledCommand:
        return CompiledCommand(self._command, self._layout.scope)

    @functools.cached_property
    def _plan(self) -> tuple[list[_Column], list[tuple[tuple[int, _Column | None], ...]], list[int]]:
        """The key's columns; the *shapes*, which are the variables assigned with any column; each update's shape."""
        layout, scope = self._layout, self._layout.scope
        rest, shapes, shape_of = [self._rest], dict[tuple, int](), []
        for probability, assignments in self._command.updates:
            rest.append(scope.program.resolve(probability))
            shape = []
            for name, written in assignments:
                value = scope.program.resolve(written)
                column = None if is_literal(value) else layout.column(value)
                shape.append((scope.positions[name], column and column[0]))
                if column:  # a value out of range is a fault, whose message needs a key of its own
                    low, high = scope.ranges[scope.positions[name]]
                    value = ("?", ("&", (">=", value, low), ("<=", value, high)), low, value)
                rest.append(value)
            shape_of.append(shapes.setdefault(tuple(shape), len(shapes)))
        return layout.key_columns(rest), list(shapes), shape_of

    def offers(self, states: Array, values: Array) -> _Offers | None:
        """The command's firings in the `states` where it may be enabled. `values` is (variables, states)."""
        enabled: Any = self._test[0](values) if self._test else True
        if np.ndim(enabled):
            enabled = enabled.nonzero()[0]
            states, values = states[enabled], values[:, enabled]
        elif not enabled:
            return None
        if not len(states):
            return None
        layout, (columns, shapes, _), firsts = self._layout, self._plan, dict[tuple, int]()
        keys = _keys(columns, values)
        rows = np.array([firsts.setdefault(key, row) for row, key in enumerate(keys)])
        found = [self._known.get(key) or self._fired(key, values[:, [row]]) for key, row in firsts.items()]
        kinds = np.searchsorted(list(firsts.values()), rows)
        numbers, counts = np.array([(number, len(branches)) for number, branches, _ in found]).T
        owners, branches = _ranges((counts.cumsum() - counts)[kinds], counts[kinds])
        by_shape = np.zeros((len(shapes), len(states)), layout.dtype)
        for change, shape in zip(by_shape, shapes, strict=True):
            for at, column in shape:
                value = column(values) if column else layout.scope.ranges[at][0]
                change += (value - values[at]).astype(layout.dtype) * layout.strides[at]
        shape_of = np.array([shape for one in found for shape in one[1]], int)[branches]
        known = np.array([code for one in found for code in one[2]], layout.dtype)[branches]
        fires = numbers[kinds] >= 0
        return _Offers(states[fires], numbers[kinds][fires], counts[kinds][fires], by_shape[shape_of, owners] + known)

    def _fired(self, key: tuple, values: Array) -> tuple[int, list[int], list[int]]:
        layout, (_, shapes, shape_of) = self._layout, self._plan
        firing = self.compiled.firing(layout.tuples(values)[0])
        branches = firing.branches if firing else ()
        known = [
            sum(
                (int(value) - layout.scope.ranges[at][0]) * layout.strides[at]
                for (at, value), (_, column) in zip(branch.changes, shapes[shape_of[branch.update]], strict=True)
                if not column
            )
            for branch in branches
        ]
        found = len(self._firings) if firing else -1, [shape_of[branch.update] for branch in branches], known
        self._firings.extend([firing] if firing else [])
        if not firing or firing.probabilities:  # the message of one without a value names its state
            self._known[key] = found
        return found


def _keys(columns: Sequence[_Column], values: Array) -> Iterable[tuple]:
    return zip(*(column(values).tolist() for column in columns), strict=True) if columns else [()] * values.shape[1]


class _TooLarge(InputError):
    """The model is past a limit."""


def _ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """The ranges with these starts and lengths, end to end: each element's range, and the element."""
    ends = counts.cumsum()
    if len(ends) and ends[-1] > MAX_TRANSITIONS:
        raise _TooLarge(f"{MAX_TRANSITIONS:,} transitions")
    owners = np.arange(len(counts)).repeat(counts)
    return owners, np.arange(len(owners)) + (starts + counts - ends)[owners]


class Explorer:
    """The reachable states, from the initial one. Only with `several_starts` may there be more, which come first.

    State s has the moves `kinds[kind_of[s]]`. `successors[s]` has a state for each of those moves in turn, and within
    it for each combination of its firings' branches. A branch's `changes` are those of some state of that kind.
    """

    def __init__(self, program: Program, *, several_starts: bool = False) -> None:
        self.program, self.scope = program, Scope(program)
        starts = initial_states(self.scope, MAX_STATES if several_starts else 1)
        self._layout, self._firings = _Layout(self.scope), list[Firing]()
        self._commands = {one: _ArrayCommand(one, self._layout, self._firings) for one in program.commands}
        #: A command with no action fires alone. One with an action needs one from each module that has the action.
        parties: dict[str, dict[str, list[_ArrayCommand]]] = {}
        for command, on_arrays in self._commands.items():
            party = parties.setdefault(command.action, {}).setdefault(command.action and command.module, [])
            party += [] if on_arrays.never_fires else [on_arrays]
        # The module with the fewest commands, such as Turn, goes first and spares the others most states.
        self._parties = {action: sorted(modules.values(), key=len) for action, modules in parties.items()}
        try:
            self._codes = self._reach(self._layout.encode(np.array(starts, np.int64).T))
            moves, self._sources, self._targets = self._expand(self._codes)
        except _TooLarge as limit:
            raise InputError(f"{program.source.name}: the model is past the limit of {limit}") from None
        self._values = self._layout.decode(self._codes)
        of_state: list[tuple] = [()] * len(self._codes)
        for action, states, firings in moves:
            for state, *numbers in zip(states.tolist(), *(one.tolist() for one in firings), strict=True):
                of_state[state] += ((action, *numbers),)
        kinds: dict[tuple, int] = {}
        self.kind_of = [kinds.setdefault(kind, len(kinds)) for kind in of_state]
        self.kinds = [[Move(one[0], tuple(self._firings[at] for at in one[1:])) for one in kind] for kind in kinds]

    @functools.cached_property
    def states(self) -> list[tuple]:
        """Each is a tuple of the variables' values."""
        return self._layout.tuples(self._values)

    @functools.cached_property
    def successors(self) -> list[list[int]]:
        by_code = self._codes.argsort()
        targets = by_code[np.searchsorted(self._codes[by_code], self._targets)].tolist()
        bounds = np.searchsorted(self._sources, np.arange(len(self._codes) + 1)).tolist()
        return [targets[start:end] for start, end in itertools.pairwise(bounds)]

    def moves(self, state: int) -> Iterator[tuple[Move, list[int]]]:
        """The state's moves, each with its successors."""
        targets = iter(self.successors[state])
        for move in self.kinds[self.kind_of[state]]:
            yield move, list(itertools.islice(targets, math.prod(len(firing.branches) for firing in move.firings)))

    def alike(self, expressions: Iterable[Expression]) -> Iterator[tuple[list[Move], list[int]]]:
        """The states in groups that have the same moves and agree on the expressions."""
        keys = _keys(self._layout.key_columns(map(self.program.resolve, expressions)), self._values)
        groups: dict[tuple, list[int]] = {}
        for state, key in enumerate(zip(self.kind_of, keys, strict=True)):
            groups.setdefault(key, []).append(state)
        return ((self.kinds[kind], states) for (kind, _), states in groups.items())

    def firing_in(self, state: tuple, firing: Firing) -> Firing:
        """One of the state's firings, with the changes that it makes in this very state."""
        return self._commands[firing.command].compiled.firing(state) or firing

    def _reach(self, frontier: Array) -> Array:
        seen, frontiers, transitions, due = dict.fromkeys(frontier.tolist()), 0, 0, float(_FEWEST_FRONTIERS)
        while len(frontier):
            frontiers, found = frontiers + 1, None
            if frontiers >= due:
                found = self._through_box(seen, frontier, frontiers * _STATES_PER_FRONTIER)
                frontiers, due = (0, _FEWEST_FRONTIERS) if found else (frontiers, 1.5 * frontiers)
            passed, targets = found or ([], self._expand(frontier)[2].tolist())
            seen.update(dict.fromkeys(passed))
            fresh = [code for code in dict.fromkeys(targets) if code not in seen]
            seen.update(dict.fromkeys(fresh))
            frontier, transitions = np.array(fresh, self._layout.dtype), transitions + len(targets)
            if len(seen) > MAX_STATES:
                raise _TooLarge(f"{MAX_STATES:,} states")
            if transitions > MAX_TRANSITIONS:
                raise _TooLarge(f"{MAX_TRANSITIONS:,} transitions")
        return np.array(list(seen), self._layout.dtype)

    def _through_box(self, seen: Iterable[int], frontier: Array, most: int) -> tuple[list[int], list[int]] | None:
        """The states that the frontier reaches within a box round those seen, and their successors.

        All of the box is expanded at once, reachable or not. None if it has more than `most` states.
        """
        layout, known = self._layout, np.array(list(seen), self._layout.dtype)
        values = layout.decode(known)
        sides = [
            range(max(low, 2 * least - greatest), min(high, 2 * greatest - least) + 1)
            for least, greatest, (low, high) in zip(
                values.min(axis=1).tolist(), values.max(axis=1).tolist(), self.scope.ranges, strict=True
            )
        ]
        if math.prod(map(len, sides)) > min(most, _MAX_BOX):
            return None
        box = np.zeros(1, layout.dtype)
        for side, stride, (low, _) in zip(sides, layout.strides, self.scope.ranges, strict=True):
            box = ((np.array(side, layout.dtype) - low)[:, None] * stride + box).ravel()
        box = np.concatenate([frontier, np.setdiff1d(box, known, assume_unique=True)])
        with contextlib.suppress(_TooLarge, StructureDependsOnParameters):  # perhaps only where it never gets
            _, sources, codes = self._expand(box)
            bounds, targets = np.searchsorted(sources, np.arange(len(box) + 1)).tolist(), codes.tolist()
            waiting = dict(zip(box.tolist(), range(len(box)), strict=True))
            rows, successors = [waiting.pop(code) for code in frontier.tolist()], []
            for row in rows:
                successors += (own := targets[bounds[row] : bounds[row + 1]])
                rows += [waiting.pop(code) for code in own if code in waiting]
            return box[rows].tolist(), successors
        return None

    def _expand(self, codes: Array) -> tuple[list[tuple[str, Array, list[Array]]], Array, Array]:
        """Each action with its moves' states and firings; then the transitions' sources, in order, and targets."""
        values, moves, sources, targets = self._layout.decode(codes), [], [np.zeros(0, int)], [codes[:0]]
        for action, parties in self._parties.items():
            # A join on the state: `states` has an entry for each move, and `picks` its offer from each module so far.
            states = candidates = np.arange(len(codes))
            modules: list[_Offers] = []
            picks: list[Array] = []
            for commands in parties:
                own = values[:, candidates]
                found = [offers for command in commands if (offers := command.offers(candidates, own))]
                if not found:
                    break
                modules.append(_Offers(*map(np.concatenate, zip(*found, strict=True))))
                order = modules[-1].states.argsort(kind="stable")
                ordered = modules[-1].states[order]
                first = ordered.searchsorted(states)
                kept, at = _ranges(first, ordered.searchsorted(states, "right") - first)
                states, picks = states[kept], [*(pick[kept] for pick in picks), order[at]]
                candidates = np.unique(states) if len(modules) < len(parties) else states
            else:
                owners, ends = np.arange(len(states)), codes[states]
                for offers, pick in zip(modules, picks, strict=True):
                    counts, own = offers.counts, pick[owners]
                    kept, at = _ranges((counts.cumsum() - counts)[own], counts[own])
                    owners, ends = owners[kept], ends[kept] + offers.changes[at]
                moves.append((action, states, [one.numbers[pick] for one, pick in zip(modules, picks, strict=True)]))
                sources.append(states[owners])
                targets.append(ends)
        order = (joined := np.concatenate(sources)).argsort(kind="stable")
        return moves, joined[order], np.concatenate(targets)[order]


def first_fault(
    program: Program, rewards: Iterable[str] | None = None, *, several_starts: bool = False
) -> ModelFault | None:
    """The first fault of a model without parameters, if any. By default all its rewards are tried."""
    explorer = Explorer(program, several_starts=several_starts)
    for fault in (fault for moves in explorer.kinds for move in moves for fault in move.faults):
        return fault
    for name in program.rewards if rewards is None else rewards:
        for item in (item for item in program.rewards[name] if can_fail(program.resolve(item.earned))):
            earned = explorer.scope.compile(item.earned)
            for moves, (state, *_) in explorer.alike([item.earned]):
                try:
                    if any(item.action in (None, move.action) for move in moves):
                        earned(explorer.states[state])
                except NO_VALUE:
                    return explorer.scope.no_value(item.place, explorer.states[state], item.earned)
    return None
