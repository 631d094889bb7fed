"""The values of queries for batches of controllers, and which values of the parameters are valid controllers."""

import contextlib
import functools
import gc
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deepdecs.model.exploration.chain import Chain, build_chain
from deepdecs.model.exploration.commands import StructureDependsOnParameters
from deepdecs.model.exploration.explorer import first_fault
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import Program
from deepdecs.model.language.source import with_constants
from deepdecs.model.queries.pctl import Form, Query, refuse_undefined_forms
from deepdecs.model.queries.storm import StormChecker
from deepdecs.synthesis.evaluation import sparse as sparse_kernels
from deepdecs.synthesis.evaluation.circuit import LANES, Builder, Circuit, TooLarge, Wire
from deepdecs.synthesis.evaluation.sparse import Slots, SparseSolver
from deepdecs.synthesis.evaluation.state_elimination import eliminate
from deepdecs.synthesis.evaluation.system import System, build_system, lump
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


class Validity:
    def __init__(self, chain: Chain, parameters: Sequence[str]) -> None:
        self._faults = list(chain.faults)
        self._states = [np.array(states) for states in chain.faults.values()]
        #: A fault of the model itself must be looked for in every candidate, not only in the promising ones.
        self.may_be_fatal = any(fault.fatal for fault in self._faults)
        builder = Builder(parameters, chain.atoms)
        self._conditions = builder.finish(builder.expression(fault.condition) for fault in self._faults)
        self._chain: Chain | None = chain
        self._parameters = parameters

    def __getstate__(self) -> dict[str, object]:
        """A cluster's workers get the graph, and not the chain."""
        return vars(self) | {"_graph": self._graph, "_chain": None}

    @functools.cached_property
    def _graph(self) -> tuple[sparse_kernels.Rows, Circuit]:
        """The edges, and the circuit of their weights. Most searches meet no fault's condition, and never ask."""
        assert self._chain
        slots = Slots()
        edges = slots.compress(self._chain.rows if self._faults else [])
        return edges, slots.circuit(Builder(self._parameters, self._chain.atoms))

    @property
    def work(self) -> int:
        """The most operations that one controller can take."""
        edges, weights = self._graph
        return len(self._conditions.code) + len(weights.code) + len(edges[1])

    def __call__(self, columns: Array) -> tuple[Array, str]:
        """Which columns are valid, and why one is not. Raises InputError if one reaches a fault of the model."""
        valid, reason = np.ones(columns.shape[1], dtype=bool), ""
        holds = self._conditions(columns) != 0
        for column in np.flatnonzero(holds.any(axis=0)):
            edges, weights = self._graph
            numbers = np.empty(len(edges[0]) - 1, dtype=np.int64)
            sparse_kernels.reachable(edges, weights(columns[:, [column]])[:, 0].copy(), 0, numbers)
            reached = [
                (numbers[self._states[index]], self._faults[index]) for index in np.flatnonzero(holds[:, column])
            ]
            met = [
                (places[places >= 0].min(), fault.fatal, fault.message)
                for places, fault in reached
                if places.max() >= 0
            ]
            if met:
                # What lies beyond the first fault is reached only through it.
                _, fatal, reason = min(met)
                if fatal:
                    raise InputError(reason)
                valid[column] = False
        return valid, reason


#: In instructions. A circuit runs several times as fast as the sparse solver, but 100,000 take a second to build.
QUICK_CIRCUIT_LIMIT, CIRCUIT_LIMIT = 100_000, 1_000_000
_INSTRUCTIONS_PER_BATCH = 100_000_000


def systems_of(chain: Chain, queries: Sequence[Query]) -> list[tuple[list[int], System]]:
    """A lumped system for each group of queries that can share one, with the positions of those queries."""
    groups: dict[tuple[Form, int | None], list[int]] = {}
    for position, query in enumerate(queries):
        if query.form:
            groups.setdefault((query.form, position if query.reward is None else None), []).append(position)
    return [
        (rows, lump(build_system(chain, form, [queries[row].reward or "" for row in rows] if alone is None else None)))
        for (form, alone), rows in groups.items()
    ]


def _outputs(builder: Builder, system: System, limit: int) -> list[Wire]:
    if system.edges > limit // 4:
        raise TooLarge
    return eliminate(builder, system) if system.horizon is None else accumulate(builder, system, system.horizon)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """A large chain is millions of small objects with no cycles, which the garbage collector would scan many times."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Evaluator:
    """Controllers are the columns of an array with a row for each of `parameters`."""

    @_without_collecting()
    def __init__(self, program: Program, queries: Sequence[Query], *, circuit_limit: int = QUICK_CIRCUIT_LIMIT) -> None:
        self.parameters = list(program.parameters)
        self._program, self._count = program, len(queries)
        #: Each with the rows of its queries.
        self._circuits: list[tuple[list[int], Circuit]] = []
        self._sparse: list[tuple[list[int], SparseSolver]] = []
        self.validity: Validity | None = None
        #: For the solvers: the chain, and its lumped systems with the rows of their queries.
        self.chain = Chain()
        self.systems: list[tuple[list[int], System]] = []
        self.distributions: list[tuple] = []
        self.used = set(self.parameters)
        rewards = {name for query in queries for name in query.rewards}
        try:
            chain = build_chain(program, sorted(rewards))
        except StructureDependsOnParameters:
            pass
        else:
            self.validity, self.distributions = Validity(chain, self.parameters), list(chain.distributions)
            self.used &= chain.used_parameters.union(*(query.names for query in queries))
            refuse_undefined_forms(program, queries, chain.states)
            self.chain, self.systems = chain, systems_of(chain, queries)
        self.storm_rows = [row for row in range(len(queries)) if all(row not in rows for rows, _ in self.systems)]
        self.compile(circuit_limit)
        self._complements = [row for row, one in enumerate(queries) if one.complement and row not in self.storm_rows]
        self._storm = StormChecker(program, [queries[row] for row in self.storm_rows])
        self._storm_for_all = StormChecker(program, queries)

    def __getstate__(self) -> dict[str, object]:
        """A cluster's workers only evaluate, so the chain stays at home."""
        return vars(self) | {"chain": Chain(), "systems": []}

    @_without_collecting()
    def compile(self, limit: int) -> None:
        """Make a circuit for each system that has none yet, if this many instructions will do for it."""
        builder, solvers = Builder(self.parameters, self.chain.atoms), {rows[0]: one for rows, one in self._sparse}
        done = {row for rows, _ in self._circuits for row in rows} | {*self.storm_rows}
        wires: dict[int, Wire] = {}
        self._sparse = []
        for rows, system in self.systems:
            if rows[0] in done:
                continue
            builder.limit = len(builder) + limit
            try:
                wires |= zip(rows, _outputs(builder, system, limit), strict=True)
            except TooLarge:
                try:
                    solver = solvers.get(rows[0]) or SparseSolver(Builder(self.parameters, self.chain.atoms), system)
                    self._sparse.append((rows, solver))
                except TooLarge:
                    self.storm_rows += rows
        if wires:
            self._circuits.append((sorted(wires), builder.finish([wires[row] for row in sorted(wires)])))
        self._instructions = sum(len(circuit.code) for _, circuit in self._circuits)
        #: Enough to hide Python's overhead, and little enough to stay in the cache and to answer Ctrl-C.
        self.batch_size = self._best_batch_size()

    @property
    def work(self) -> float:
        """The most operations that one controller can take, if circuits alone evaluate it."""
        if self._sparse or self.storm_rows or not self.validity:
            return math.inf
        return self._instructions + self.validity.work

    def _best_batch_size(self) -> int:
        if self.storm_rows:
            return 8
        if self._sparse:
            return 1024 if self.can_screen else 64  # what screening leaves should still fill a block
        blocks = max(1, _INSTRUCTIONS_PER_BATCH // LANES // max(self._instructions, 1))
        return min(blocks * LANES, 8208)  # rows of a power of two would compete for the same cache lines

    def values(self, columns: Array) -> Array:
        """(queries, n). Meaningless for a column that is not `valid`."""
        values = np.full((self._count, columns.shape[1]), np.nan)
        for rows, solver in self._circuits + self._sparse:
            values[rows] = solver(columns)
        for row in self._complements:
            values[row] = 1 - values[row]
        if self.storm_rows:
            for column in np.flatnonzero(self.valid(columns)[0]):
                values[self.storm_rows, column] = self._storm.values(self.named(columns[:, column]))
        for column in np.flatnonzero(np.isnan(values).any(axis=0)) if self._sparse else ():  # lost to underflow
            if self.valid(columns[:, [column]])[0].all():
                values[:, column] = self._storm_for_all.values(self.named(columns[:, column]))
        return values

    @property
    def can_screen(self) -> bool:
        """Whether `ranges` come far sooner than `values`, and no fault of the model is missed by skipping those."""
        is_long = any(solver.has_long_horizon for _, solver in self._sparse)
        return is_long and not self.storm_rows and self.validity is not None and not self.validity.may_be_fatal

    def ranges(self, columns: Array, share: float) -> Array:
        """(2, queries, n): a low and a high end for each value, from this share of each long horizon's steps."""
        ranges = np.full((2, self._count, columns.shape[1]), np.inf)
        ranges[0] = -np.inf
        for rows, circuit in self._circuits:
            ranges[:, rows] = circuit(columns)
        for rows, solver in self._sparse:
            if solver.has_long_horizon:
                ranges[:, rows] = solver.ranges(columns, share)
        for row in self._complements:
            ranges[:, row] = 1 - ranges[::-1, row]
        return ranges

    def valid(self, columns: Array) -> tuple[Array, str]:
        """Which columns are controllers, and why one is not."""
        if self.validity:
            return self.validity(columns)
        for column in columns.T:
            if fault := first_fault(parse_program(with_constants(self._program.source, self.named(column)))):
                raise InputError(fault.message)
        return np.ones(columns.shape[1], dtype=bool), ""

    def named(self, column: Array) -> dict[str, float]:
        """One controller as a front holds it, in which a truth is 1 or 0."""
        typed = self._program.typed(dict(zip(self.parameters, column.tolist(), strict=True)))
        return {name: int(value) if isinstance(value, bool) else value for name, value in typed.items()}


_MAX_LEAD_IN = 8
#: Probabilities by state, and gathered rewards under negative keys.
Vector = dict[int, Wire]


class _Cycle(NamedTuple):
    """After `lead_in` steps, and after each `period` more, the chain is in one of `states`."""

    lead_in: int
    period: int
    states: list[int]


def accumulate(builder: Builder, system: System, horizon: int) -> list[Wire]:
    """The value of each of the system's queries."""
    cycle = min((_cycle(system, lead_in) for lead_in in range(1, _MAX_LEAD_IN + 1)), key=lambda c: len(c.states))
    repeats, rest = divmod(max(horizon - cycle.lead_in, 0), cycle.period)
    size = len(cycle.states)
    stepping = system.edges * horizon // cycle.period
    squaring = system.edges * size + size**3 * repeats.bit_length()
    if len(builder) + min(stepping, squaring) > builder.limit:
        raise TooLarge
    step = {
        state: {target: builder.polynomial(weight) for target, weight in row.items() if target >= 0}
        | {-1 - column: builder.polynomial(reward) for column, reward in enumerate(earned) if reward}
        for state, (row, earned) in enumerate(zip(system.rows, system.rewards, strict=True))
    }
    if stepping <= squaring or not repeats:
        vector = _advance(builder, {0: 1.0}, step, horizon)
    else:
        vector = _advance(builder, {0: 1.0}, step, cycle.lead_in)
        power = {state: _advance(builder, {state: 1.0}, step, cycle.period) for state in cycle.states}
        for bit in range(repeats.bit_length()):
            if bit:
                power = {state: _advance(builder, row, power, 1) for state, row in power.items()}
            vector = _advance(builder, vector, power, repeats >> bit & 1)
        vector = _advance(builder, vector, step, rest)
    return [vector.get(-1 - column, 0.0) for column in range(len(system.rewards[0]))]


def _advance(builder: Builder, vector: Vector, matrix: dict[int, Vector], steps: int) -> Vector:
    for _ in range(steps):
        following = {column: gathered for column, gathered in vector.items() if column < 0}
        if len(following) == len(vector):
            break
        for state, mass in vector.items():
            for target, weight in matrix[state].items() if state >= 0 else ():
                following[target] = builder.multiply_add(mass, weight, following.get(target, 0.0))
        vector = following
    return vector


def _cycle(system: System, lead_in: int) -> _Cycle:
    front = {0}
    for _ in range(lead_in):
        front = {target for state in front for target in system.rows[state] if target >= 0}
    depths = dict.fromkeys(sorted(front), 0)
    order, period = list(depths), 0
    for state in order:
        for target in system.rows[state]:
            if target >= 0 and target not in depths:
                depths[target] = depths[state] + 1
                order.append(target)
            elif target >= 0:
                period = math.gcd(period, depths[state] + 1 - depths[target])
    period = period or len(order) + 1  # every path ends within that many steps
    return _Cycle(lead_in, period, [state for state in order if depths[state] % period == 0])
