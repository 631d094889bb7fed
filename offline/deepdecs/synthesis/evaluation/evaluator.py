"""The values of queries for batches of controllers, each query by the fastest way that suits it."""

import contextlib
import gc
import math
from collections.abc import Iterator, Sequence

import numpy as np

from deepdecs.model.exploration.chain import Chain, build_chain
from deepdecs.model.exploration.explorer import first_fault
from deepdecs.model.exploration.firing import StructureDependsOnParameters
from deepdecs.model.language.declarations import with_constants
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import Program
from deepdecs.model.queries.pctl import Form, Query, refuse_undefined_forms
from deepdecs.model.queries.storm import StormChecker
from deepdecs.synthesis.evaluation.circuit import Builder, Circuit, TooLarge, Wire
from deepdecs.synthesis.evaluation.elimination import eliminate
from deepdecs.synthesis.evaluation.lumping import lump
from deepdecs.synthesis.evaluation.machine import LANES
from deepdecs.synthesis.evaluation.powers import accumulate
from deepdecs.synthesis.evaluation.sparse import SparseSolver
from deepdecs.synthesis.evaluation.system import System, build_system
from deepdecs.synthesis.evaluation.validity import Validity
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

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
        fast = [row for rows, _ in self.systems for row in rows]
        self._complements = [row for row in fast if queries[row].complement]
        self.storm_rows = [row for row in range(len(queries)) if row not in fast]
        self._storm = StormChecker(program, [queries[row] for row in self.storm_rows])
        self.compile(circuit_limit)

    def __getstate__(self) -> dict[str, object]:
        """A cluster's workers only evaluate, so the chain stays at home."""
        return vars(self) | {"chain": Chain(), "systems": []}

    @_without_collecting()
    def compile(self, limit: int) -> None:
        """Make a circuit for each system that has none yet, if this many instructions will do for it."""
        builder, solvers = Builder(self.parameters, self.chain.atoms), {rows[0]: one for rows, one in self._sparse}
        done = {row for rows, _ in self._circuits for row in rows}
        wires: dict[int, Wire] = {}
        self._sparse = []
        for rows, system in self.systems:
            if rows[0] in done:
                continue
            builder.limit = len(builder) + limit
            try:
                wires |= zip(rows, _outputs(builder, system, limit), strict=True)
            except TooLarge:
                solver = solvers.get(rows[0]) or SparseSolver(Builder(self.parameters, self.chain.atoms), system)
                self._sparse.append((rows, solver))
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
