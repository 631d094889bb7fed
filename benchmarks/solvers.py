"""Synthesis where there are too many controllers to try: optima, proven gaps, and PAYNT beside them."""

import json
import math
import os
import re
import shutil
import statistics
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.synthesis import NUISANCE, RISK, synthesised
from benchmarks.synthesis_costs import cpu_seconds, timed_synthesis
from benchmarks.triage import COST, HARM, Triage
from benchmarks.workbench import DRIVER, ROOT, Figure, Unavailable, script
from deepdecs import augment
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import find_domains
from deepdecs.model.language.source import read_source
from deepdecs.pipeline.measured_model import ConstraintSpec, MeasuredModel, ObjectiveSpec
from deepdecs.synthesis.results import pareto
from deepdecs.synthesis.search.problem import SearchState
from deepdecs.synthesis.search.solvers.structure import Structure
from deepdecs.synthesis.search.strategy import SearchOptions, build_problem, find_front

_MOST_COST = 2.5
_LEAST_HARM = ("--minimise", HARM, "--require", COST.replace("=?", f"<={_MOST_COST}"))
_BRANCHING_SECONDS, _PAYNT_SECONDS = 30, 600


def triage(folder: Path) -> Iterator[Figure]:
    case = ROOT.parent / "shared" / "cases" / "triage"
    if not case.is_dir():
        raise Unavailable("the triage case is not in ../shared/cases")
    expected = json.loads((case / "expected.json").read_text(encoding="utf-8"))["least_harm"]
    cost, front = synthesised(folder, case / "model.pm", "--matrices", case / "matrices.txt", *_LEAST_HARM)
    met = abs(front.values[0, 0] - expected) < 5e-7 and front.method == "exact" and cost.seconds <= 15
    measured = f"harm {front.values[0, 0]:.7f}, {front.method}, in {cost}"
    yield Figure("triage, 10 classes and 2 verifiers: 4⁴⁰", measured, f"{expected}, exact, in 15 s", met)


def larger_triage(folder: Path) -> Iterator[Figure]:
    for classes, verifiers in ((20, 3), (100, 2)):
        problem = Triage.drawn(classes, verifiers)
        model, matrices = problem.write(folder)
        cost, front = synthesised(folder, model, "--matrices", matrices, *_LEAST_HARM, "--budget", 55)
        harm, by_hand = front.values[0, 0], problem.least_harm(_MOST_COST)
        yield Figure(
            f"triage, {classes} classes and {verifiers} verifiers: {classes * 2**verifiers} parameters",
            f"harm {harm:.7f}, {front.proof() or front.method}, in {cost}; SciPy by hand {by_hand:.7f}",
            "within 0.01 % in 60 s",
            front.gap is not None and front.gap <= 1e-4 and harm <= by_hand * 1.0001 and cost.seconds <= 60,
        )


def _by_bounds_alone(work: str, model: MeasuredModel) -> Figure:
    """Branching with no enumeration and no heuristics, beside the exact front of the usual search."""
    exact = find_front(model.program, model.requirements, SearchOptions(budget=900, recheck_seconds=0))
    problem = build_problem(model.program, model.requirements, None)
    state = SearchState(problem, None, "")
    solver = Structure(problem).branching(state, leaf_size=1)
    assert solver
    began = time.monotonic()
    for _ in solver.steps(began + _BRANCHING_SECONDS):
        if time.monotonic() > began + _BRANCHING_SECONDS:
            break
    bound, seconds = solver.bound(), time.monotonic() - began
    assert bound is not None
    best = problem.requirements.costs(exact.values.T)
    holds = not pareto.uncovered(bound, best + 1e-9 * np.abs(best)).any()
    return Figure(
        work,
        f"{len(exact):,} points, {exact.method}; branching alone proves {pareto.gap(state.archive.costs, bound):.2%} "
        f"in {seconds:.0f} s, from {state.archive.evaluated:,} controllers",
        "exact, and within the bound",
        exact.method == "exact" and holds,
    )


def driver_by_bounds(folder: Path) -> Iterator[Figure]:
    augment(DRIVER / "model.pm", DRIVER / "matrices.txt", folder / "driver.pm")
    objectives = [ObjectiveSpec("risk", RISK, False), ObjectiveSpec("nuisance", NUISANCE, False)]
    constraints = [ConstraintSpec(RISK.replace("=?", "<=100")), ConstraintSpec(NUISANCE.replace("=?", "<=6000"))]
    yield _by_bounds_alone(
        "driver, both verifiers: 8⁹", MeasuredModel(read_source(folder / "driver.pm"), objectives, constraints)
    )


_MAZE = """dtmc
{holes}
formula pit = (x=2 & y<5) | (x=5 & y>2);
module rover
  x : [0..7]; y : [0..7]; way : [0..3]; looking : bool init true; lost : bool;
{looks}
  [move] !looking & !lost & !(x=7 & y=7) ->
      (pit ? 0.6 : 0.89):(x'=max(0, min(7, x+(way=0 ? 1 : way=1 ? -1 : 0))))
        & (y'=max(0, min(7, y+(way=2 ? 1 : way=3 ? -1 : 0)))) & (looking'=true)
    + 0.05:(x'=min(7, x+1)) & (looking'=true) + 0.05:(y'=min(7, y+1)) & (looking'=true)
    + (pit ? 0.3 : 0.01):(lost'=true);
  [rest] !looking & (lost | (x=7 & y=7)) -> true;
endmodule
"""


#: PAYNT's published sketches, each with the direction, the objective and the constraints that come with it.
_SKETCHES = {
    "maze/concise": ("min", 'R{"steps"}=? [F goal]', []),
    "dpm/demo": ("min", 'R{"power"}=? [F "finished"]', ['R{"lost"}<=1 [F "finished"]']),
    "herman/5": ("min", 'R{"steps"}=? [F "stable"]', []),
    "grid/grid": ("max", 'P=? [F "goal" & c<CMAX]', []),
}
#: Those that ask only whether any controller meets a requirement.
_FEASIBILITY_SKETCHES = {"grid/safety": "P<=0.01 [F bad]", "grid/liveness": "P>=0.92 [F goal]"}


class Race(NamedTuple):
    figure: Figure
    their_seconds: float
    our_seconds: float


class _SharedProblem(NamedTuple):
    name: str
    model: Path  # whose parameters are whole numbers
    arguments: tuple[str, ...]  # ours
    properties: str  # PAYNT's
    method: str = "ar"  # PAYNT's default, abstraction refinement


def _paynt_problems(folder: Path) -> Iterator[_SharedProblem]:
    triage = folder / "triage.pm"
    augment(*Triage.drawn(5, 1).write(folder), triage)
    properties = f'R{{"cost"}}<={_MOST_COST} [F "done"]\nR{{"harm"}}min=? [F "done"]\n'
    # With a constraint that binds, the default method of PAYNT 0.5.0 drops families that hold the optimum.
    yield _SharedProblem("triage, 5 classes, the least harm within a cost", triage, _LEAST_HARM, properties, "cegis")

    augment(*Triage.drawn(6, 1).write(folder), triage)
    harm_counted_as_cost = triage.read_text(encoding="utf-8").replace('endrewards\nrewards "harm"\n', "")
    triage.write_text(harm_counted_as_cost, encoding="utf-8")
    properties = 'R{"cost"}min=? [F "done"]\n'
    yield _SharedProblem("triage, 6 classes, the least harm plus cost", triage, ("--minimise", COST), properties)

    # The rover sees only which 2 × 2 block it is in.
    blocks = [(across, up) for across in range(4) for up in range(4)]
    holes = "\n".join(f"const int way_{across}_{up};" for across, up in blocks)
    looks = "\n".join(
        f"  [look] looking & floor(x/2)={across} & floor(y/2)={up} -> (way'=way_{across}_{up}) & (looking'=false);"
        for across, up in blocks
    )
    (folder / "maze.pm").write_text(_MAZE.format(holes=holes, looks=looks), encoding="utf-8")
    goal = "[F x=7 & y=7 & !lost]"
    arguments = ("--maximise", f"P=? {goal}")
    yield _SharedProblem("a maze seen in 16 blocks", folder / "maze.pm", arguments, f"Pmax=? {goal}\n")


def _as_sketch(model: Path) -> str:
    text = model.read_text(encoding="utf-8")
    for name, domain in find_domains(parse_program(read_source(model))).items():
        options = ",".join(map(str, range(int(domain.low), int(domain.high) + 1)))
        text = text.replace(f"const int {name};", f"hole int {name} in {{{options}}};")
    return text


def _paynt(folder: Path, method: str = "ar") -> tuple[float, str]:
    """Its seconds and output. `folder` holds sketch.templ and sketch.props."""
    paynt = shutil.which(os.environ.get("PAYNT", "paynt"))
    if not paynt:
        raise Unavailable("install paynt in an environment of its own, and set PAYNT to its command")
    line = [paynt, folder, "--method", method, "--precision", "1e-9", "--timeout", _PAYNT_SECONDS]
    return cpu_seconds(line, cwd=folder, env={})


def _feasibility_race(name: str, folder: Path, requirement: str) -> Race:
    (their_seconds, said), out = _paynt(folder), folder / name
    line = [script("deepdecs"), "synthesise", folder / "sketch.templ", "--require", requirement, "--out", out]
    seconds, ours = cpu_seconds(line, check=False, stderr=subprocess.STDOUT)
    is_feasible = (out / "front.json").exists()
    if not (is_feasible or ": FAILS" in ours):  # a crash leaves no front either
        raise RuntimeError(ours)
    measured = f"{'feasible' if is_feasible else 'infeasible'} in {seconds:.1f} s; PAYNT in {their_seconds:.1f} s"
    is_met = f"feasible: {'yes' if is_feasible else 'no'}" in said and seconds < their_seconds
    figure = Figure(f"PAYNT: {name}", f"{measured}: {their_seconds / seconds:.1f} ×", "the same answer, sooner", is_met)
    return Race(figure, their_seconds, seconds)


def _beside_paynt(name: str, folder: Path, model: Path, arguments: Sequence[str], method: str = "ar") -> Race:
    their_seconds, said = _paynt(folder, method)
    theirs = float(re.findall(r"optimum: ([\d.e+-]+)", said)[-1])
    seconds, front = timed_synthesis(folder / "out", model, *arguments)
    ours, finished = front.values[0, 0], "time limit reached" not in said
    figure = Figure(
        f"PAYNT: {name}",
        f"{ours:.6f}, {front.method}, in {seconds:.1f} s; PAYNT {theirs:.6f} in {their_seconds:.1f} s"
        f"{'' if finished else ', unfinished'}: {their_seconds / seconds:.1f} ×",
        "the same optimum, sooner",
        front.method == "exact"
        and seconds < their_seconds
        and (math.isclose(ours, theirs, rel_tol=1e-5) or not finished),
    )
    return Race(figure, their_seconds, seconds)


def own_sketches(folder: Path) -> Iterator[Figure]:
    for name, model, arguments, properties, method in _paynt_problems(folder):
        (folder / "sketch.templ").write_text(_as_sketch(model), encoding="utf-8")
        (folder / "sketch.props").write_text(properties, encoding="utf-8")
        yield _beside_paynt(name, folder, model, arguments, method).figure


def _published_races(folder: Path) -> Iterator[Race]:
    """A constant that has no value is unused, and PAYNT refuses it."""
    if not (sketches := Path(os.environ.get("PAYNT_SKETCHES", folder / "none"))).is_dir():
        raise Unavailable("set PAYNT_SKETCHES to models/dtmc of github.com/randriu/synthesis")
    for name, (direction, query, constraints) in _SKETCHES.items():
        text = (sketches / name / "sketch.templ").read_text(encoding="utf-8").replace("const int CMAX;", "")
        properties = [*constraints, query.replace("=?", f"{direction}=?")]
        (folder / "sketch.templ").write_text(text, encoding="utf-8")
        (folder / "sketch.props").write_text("\n".join(properties), encoding="utf-8")
        arguments = [f"--{direction}imise", query, *(f"--require={one}" for one in constraints)]
        yield _beside_paynt(name, folder, folder / "sketch.templ", arguments)
    for name, requirement in _FEASIBILITY_SKETCHES.items():
        shutil.copy(sketches / name / "sketch.templ", folder)
        (folder / "sketch.props").write_text(requirement, encoding="utf-8")
        yield _feasibility_race(name, folder, requirement)


def published_sketches(folder: Path) -> Iterator[Figure]:
    ratios = []
    for figure, theirs, ours in _published_races(folder):
        ratios += [theirs / ours] * (theirs > 10)
        yield figure
    if ratios:
        mean = statistics.geometric_mean(ratios)
        yield Figure(
            f"the geometric mean of the {len(ratios)} that take PAYNT over 10 s", f"{mean:.1f} ×", "5 ×", mean >= 5
        )


BENCHMARKS = (triage, larger_triage, driver_by_bounds, own_sketches, published_sketches)
