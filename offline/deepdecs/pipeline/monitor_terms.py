"""A controller's queries as functions of the frequencies of the cells (k, k̂, v), for the guarantee monitor.

If every look draws its class afresh, the chain is a renewal process. If a round with cell c earns R[c] and is followed
by another with probability ρ[c], the total is mean(R) / (1 − mean(ρ)): a ratio of means over the looks, which covers
the class mix too. Any other model is exported as a parametric chain.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix, identity
from scipy.sparse.linalg import splu

from deepdecs.model.exploration.chain import Chain, build_chain
from deepdecs.model.exploration.commands import StructureDependsOnParameters
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.source import with_constants
from deepdecs.model.method.context import Context
from deepdecs.model.queries.pctl import Query, parse_query
from deepdecs.pipeline.measured_model import MeasuredModel
from deepdecs.synthesis.evaluation.evaluator import systems_of
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.promises import EARNED, MAX_HORIZON, UNPERCEIVED, ParametricChain, Ratio
from deepdecs_ros.monitors.chains import MAX_STEPS, ChainSolver

#: The robot solves a chain again and again, so its edges times its steps are limited.
_MAX_WORK = 50_000_000
_ENDED = -2  # as a target, beside EARNED


class Terms(NamedTuple):
    """A query in the monitor's terms, and their value for the test set; or else why there are none."""

    terms: Ratio | ParametricChain | None
    value: float = np.nan
    why_not: str = ""


class _Unsuitable(Exception):
    """The message completes "not monitored, because"."""


class _Edges(NamedTuple):
    """Each is (edges,). An edge is taken with its weight, times p(k̂, v | k) of its cell if it has one."""

    sources: Array
    targets: Array
    cells: Array  # positions in the flattened counts, or UNPERCEIVED
    weights: Array

    def only(self, kept: Array) -> "_Edges":
        return _Edges(*(part[kept] for part in self))


def terms_of(measured_model: MeasuredModel, controller: Mapping[str, float]) -> list[Terms]:
    """For each of the measured model's `requirements.queries`."""
    evidence, model = measured_model.evidence, measured_model.open_cells
    assert evidence, "only a measured model with confusion counts has cells"
    count = len(measured_model.requirements.queries)
    if evidence.context.run_length:
        return [Terms(None, why_not="it takes repeated looks at one object, which labels do not tell apart")] * count
    if evidence.context != Context():
        return [Terms(None, why_not="its perception depends on a context, which labels do not tell")] * count

    measured = {
        name: float(mean)
        for constant, names in model.by_outcome_names.items()
        for name, mean in zip(names.ravel(), evidence.samples[constant].means.ravel(), strict=True)
    }
    program = parse_program(with_constants(model.program.source, model.program.typed(controller) | measured))
    queries = [parse_query(program, query.text) for query in measured_model.requirements.queries]
    try:
        chain = build_chain(program, sorted({query.reward for query in queries if query.reward is not None}))
    except StructureDependsOnParameters:
        return [Terms(None, why_not="the model's states depend on the confusion counts")] * count

    found = []
    for query in queries:
        try:
            found.append(_terms(chain, query, model.cell_names, evidence.counts))
        except _Unsuitable as reason:
            found.append(Terms(None, why_not=str(reason)))
    return found


def _terms(chain: Chain, query: Query, cell_names: Array, counts: Array) -> Terms:
    if query.form is None:
        raise _Unsuitable("only Storm can evaluate it, and a robot has no Storm")
    ((_, system),) = systems_of(chain, [query])
    edges = _edges(system, chain, cell_names)
    shares = counts / counts.sum(axis=(0, 2), keepdims=True)
    if system.horizon is None:
        found = _as_ratio(edges, len(system.rows), shares, complement=query.complement)
        if found:
            return found
    return _as_chain(edges, system.horizon, shares, complement=query.complement)


def _edges(system: System, chain: Chain, cell_names: Array) -> _Edges:
    cell_of = {name: cell for cell, name in enumerate(cell_names.ravel())}
    must_end_well = system.horizon is None and not system.probability
    found = []
    for source, (row, (reward,)) in enumerate(zip(system.rows, system.rewards, strict=True)):
        if must_end_well and row.get(LOST):
            raise _Unsuitable("some perception makes it infinite")
        ends = [(_ENDED if target in (GOAL, LOST) else target, weight) for target, weight in row.items()]
        for target, polynomial in [*ends, (EARNED, reward)]:
            for monomial, weight in polynomial.items():
                atoms = [chain.atoms[atom] for atom in monomial]
                if len(atoms) > 1 or any(atom not in cell_of for atom in atoms):
                    raise _Unsuitable("a step of the model is not linear in p(k̂, v | k)")
                if weight < 0:
                    raise _Unsuitable("it has negative rewards")
                found.append((source, target, cell_of[atoms[0]] if atoms else UNPERCEIVED, weight))
    return _Edges(*map(np.array, zip(*found, strict=True)))


def _as_ratio(edges: _Edges, states: int, shares: Array, *, complement: bool) -> Terms | None:
    """None unless every state that draws has the same classes' shares, and the same rounds after each cell."""
    fixed, drawn = edges.only(edges.cells == UNPERCEIVED), edges.only(edges.cells != UNPERCEIVED)
    drawing, draw_of_edge = np.unique(drawn.sources, return_inverse=True)

    def by_draw_and_cell(factors: Array) -> Array:
        sums = np.zeros((len(drawing), shares.size))
        np.add.at(sums, (draw_of_edge, drawn.cells), drawn.weights * factors)
        return sums.reshape(-1, *shares.shape)

    class_chances = by_draw_and_cell(drawn.targets != EARNED)  # the same for all cells of a class
    draw_chances = class_chances[:, 0, :, 0].sum(axis=1)
    if not class_chances.all():
        return None

    # From each state: what is earned before the next draw, and the chance that there is one. The two rows after the
    # states stand for _ENDED and EARNED, which count from the end.
    at_once = np.zeros((states, 2))
    np.add.at(at_once[:, 0], fixed.sources, fixed.weights * (fixed.targets == EARNED))
    at_once[drawing, 1] = draw_chances
    inner = fixed.only(fixed.targets >= 0)
    steps = csc_matrix((inner.weights, (inner.sources, inner.targets)), (states, states))
    earned, draws_again = np.vstack([splu(csc_matrix(identity(states) - steps)).solve(at_once), [0, 0], [1, 0]]).T
    if not len(drawing):
        value = 1 - earned[0] if complement else earned[0]
        return Terms(Ratio(np.full(shares.shape, value), np.ones(shares.shape)), float(value))

    mixes = class_chances / draw_chances[:, None, None, None]
    rewards, repeats = (by_draw_and_cell(ahead[drawn.targets]) / class_chances for ahead in (earned, draws_again))
    if not all(np.allclose(part, part[0], rtol=1e-10, atol=1e-15) for part in (mixes, rewards, repeats)):
        return None
    exposures = np.where(repeats[0] < 1 - 1e-14, 1 - repeats[0], 0)
    amounts = earned[0] * exposures + draws_again[0] * rewards[0]
    amounts = np.maximum(exposures - amounts if complement else amounts, 0)
    frequencies = mixes[0] * shares
    if not (frequencies * exposures).any():
        raise _Unsuitable("the model's paths never end")
    return Terms(Ratio(amounts, exposures), float((frequencies * amounts).sum() / (frequencies * exposures).sum()))


def _as_chain(edges: _Edges, horizon: int | None, shares: Array, *, complement: bool) -> Terms:
    edges = edges.only(edges.targets != _ENDED)
    if not len(edges.weights):
        return Terms(Ratio(np.full(shares.shape, float(complement)), np.ones(shares.shape)), float(complement))

    # Cells of one class with the same edges form a group, whose first cell stands for it.
    drawn = edges.only(edges.cells != UNPERCEIVED)
    _, places = np.unique(np.column_stack([drawn.sources, drawn.targets]), axis=0, return_inverse=True)
    by_cell = csr_matrix((drawn.weights, (drawn.cells, places.ravel())), (shares.size, len(places) + 1))
    classes = np.indices(shares.shape)[1].ravel()
    numbers: dict[tuple[int, bytes, bytes], int] = {}
    keys = [(true, row.indices.tobytes(), row.data.tobytes()) for true, row in zip(classes, by_cell, strict=True)]
    cell_groups = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    _, first_cells = np.unique(cell_groups, return_index=True)
    edges = edges.only(np.isin(edges.cells, [UNPERCEIVED, *first_cells]))
    groups = np.where(edges.cells == UNPERCEIVED, UNPERCEIVED, cell_groups[edges.cells])

    steps = MAX_STEPS if horizon is None else horizon
    if steps > MAX_HORIZON or steps * len(groups) > _MAX_WORK:
        raise _Unsuitable(f"a chain of {len(groups):,} edges over {steps:,} steps is too much to solve on a robot")
    parts = (edges.sources, edges.targets, groups, edges.weights)
    chain = ParametricChain(cell_groups.reshape(shares.shape), *parts, horizon, complement)
    tested = np.bincount(cell_groups, shares.ravel())
    low, high = ChainSolver(chain).value_range(tested, tested)
    if not high - low <= 1e-6 * abs(low):
        raise _Unsuitable(f"its paths are often longer than the {MAX_STEPS:,} steps that a robot would follow")
    return Terms(chain, low)
