"""LPs and MILPs, solved by HiGHS (Huangfu and Hall, 2018)."""

import math
import time
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from deepdecs_ros.arrays import Array

_STATUS = highspy.HighsModelStatus
# Callers scale their rows to about 1 and their objectives to well above 1, which makes these tolerances relative.
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "mip_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "mip_rel_gap": 0.0,
}


class LinearConstraints(NamedTuple):
    """low ≤ matrix @ x ≤ high."""

    matrix: sparse.csr_array | Array
    low: Array
    high: Array


class Answer(NamedTuple):
    bound: float  # no x costs less: infinity if there is none, and minus infinity if HiGHS could not say
    point: Array | None = None  # the best x found
    prices: Array | None = None  # of an LP: how the least cost changes with each row's limit


def minimise(
    costs: Array,
    rows: LinearConstraints,
    *,
    low: Array | float = 0.0,
    high: Array | float = math.inf,
    integral: Array | None = None,
    gap: float = 0.0,
    deadline: float = math.inf,
) -> Answer:
    """The least `costs @ x`. With `integral` variables, it stops once the point is within `gap` of the bound."""
    mixed = integral is not None and bool(integral.any())
    solver = highspy.Highs()
    seconds = max(deadline - time.monotonic(), 0.05)
    own = {"mip_abs_gap": gap, "time_limit": seconds, "presolve": "on" if mixed else "off"}
    for name, value in (_OPTIONS | own).items():
        solver.setOptionValue(name, value)
    matrix, size = sparse.csr_array(rows.matrix), len(costs)
    loaded = solver.passModel(
        size,
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        costs,
        np.full(size, low, dtype=float),
        np.full(size, high, dtype=float),
        rows.low,
        rows.high,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        (np.zeros(size) if integral is None else integral).astype(np.int32),
    )
    if loaded == highspy.HighsStatus.kError:
        return Answer(-math.inf)
    if mixed:
        _run_until_interrupted(solver)
    else:
        solver.run()
    status, solution = solver.getModelStatus(), solver.getSolution()
    if status == _STATUS.kInfeasible:
        return Answer(math.inf)
    if mixed and status in (_STATUS.kOptimal, _STATUS.kTimeLimit):
        return Answer(solver.getInfo().mip_dual_bound, np.array(solution.col_value) if solution.value_valid else None)
    if status == _STATUS.kOptimal:
        return Answer(solver.getObjectiveValue(), np.array(solution.col_value), np.array(solution.row_dual))
    return Answer(-math.inf)


def _run_until_interrupted(solver: highspy.Highs) -> None:
    """Runs HiGHS in a thread, so that Ctrl-C can interrupt it."""
    solver.HandleUserInterrupt = True
    thread = solver.startSolve()
    try:
        while not solver.wait(0.1)[0]:
            pass
    finally:
        solver.cancelSolve()
        thread.join()
