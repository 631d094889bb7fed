"""Synthesis beside stormpy."""

import json
from collections.abc import Iterator
from pathlib import Path

import moocore
import numpy as np
import stormpy
import stormpy.pars

from benchmarks.workbench import DRIVER, SAFE, TIME, Cost, Figure, command, published, seconds_per_call
from deepdecs import Front, augment
from deepdecs.design.design import Aim, Demand, Design
from deepdecs.model.language.declarations import read_source
from deepdecs.model.language.parser import parse_program, storm_program
from deepdecs.model.language.source import Source
from deepdecs.model.queries.pctl import parse_query
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.indicators import hypervolume
from deepdecs.synthesis.search.exhaustive import enumerate_all, measure_rate
from deepdecs.synthesis.search.progress import SearchState
from deepdecs.synthesis.search.strategy import build_problem
from deepdecs_ros.workers import Workers

_RISK, _NUISANCE = 'R{"risk"}=? [C<=2025]', 'R{"nuisance"}=? [C<=2025]'
_WALK = """dtmc const double x; const double y;
module walk s : [0..{size}] init 1;
  [] s>0 & s<{size} -> x*(0.5+s/{size}/2):(s'=s+1) + (1-x*(0.5+s/{size}/2))*y:(s'=s-1)
                     + (1-x*(0.5+s/{size}/2))*(1-y):true;
  [] s=0 -> (s'=1);
  [] s={size} -> (s'=0);
endmodule rewards true : s; endrewards"""


def _synthesised(folder: Path, *arguments: object) -> tuple[Cost, Front]:
    cost = command("synthesise", *arguments, "--out", folder)
    return cost, Front.unpack(json.loads((folder / "front.json").read_text(encoding="utf-8")))


def _robot(folder: Path, *arguments: object) -> tuple[Cost, Front]:
    model, matrices = published("robot/model_perfect_perception.pm"), published("robot/conf_v1_v2.txt")
    goals = ("--maximise", SAFE, "--minimise", TIME, "--require", SAFE.replace("=?", ">=0.75"))
    return _synthesised(folder, model, "--matrices", matrices, *goals, *arguments)


def _built_once_rate(path: Path) -> float:
    program = stormpy.parse_prism_program(path)
    properties = stormpy.parse_properties(f"{SAFE}; {TIME}", program)
    model = stormpy.build_model[stormpy.RationalFunction](program, properties)
    instantiator, parameters = stormpy.pars.ModelInstantiator(model), list(model.collect_all_parameters())
    tenths, random = [stormpy.RationalFunctionCoefficient(f"{n}/10") for n in range(1, 10)], np.random.default_rng(0)

    def check_one() -> list[float]:
        picks = random.integers(len(tenths), size=len(parameters))
        chain = instantiator.instantiate({name: tenths[pick] for name, pick in zip(parameters, picks, strict=True)})
        return [stormpy.model_checking(chain, one, only_initial_states=True).get_value(0) for one in properties]

    return 1 / seconds_per_call(check_one)


def _rebuilt_rate(path: Path, queries: list[str], controller: dict[str, float]) -> float:
    program = storm_program(read_source(path))
    properties = stormpy.parse_properties("; ".join(queries), program)

    def check_one() -> list[object]:
        fixed, formulas = stormpy.instantiate_constants(program, controller, properties)
        chain = stormpy.build_model(fixed, formulas)
        return [stormpy.model_checking(chain, one, only_initial_states=True) for one in formulas]

    return 1 / seconds_per_call(check_one)


def _search_rate() -> float:
    """Of the robot's grid search alone: without start-up, parsing and Storm's re-check."""
    aims, demands = [Aim("safe", SAFE, True), Aim("time", TIME, False)], [Demand(SAFE.replace("=?", ">=0.75"))]
    design = Design(read_source(published("robot/model_v1_v2.pm")), aims, demands)
    problem = build_problem(design.program, design.requirements, 0.1)
    rate = measure_rate(problem)
    with Workers(problem, processes=False) as workers:
        return problem.space.size / seconds_per_call(
            lambda: sum(enumerate_all(problem, problem.space, SearchState(problem, None, ""), workers, rate))
        )


def robot_grid(folder: Path) -> Iterator[Figure]:
    ours, baseline = _search_rate(), _built_once_rate(published("robot/model_v1_v2.pm"))
    measured = f"{ours:,.0f} controllers/s, {ours / baseline:,.0f} × stormpy built once ({baseline:,.0f}/s)"
    yield Figure("robot, both verifiers, 11⁶ grid: the search", measured, "1,000 ×", ours >= 1000 * baseline)
    cost, front = _robot(folder, "--grid", 0.1)
    yield Figure("the same, the whole command", f"{cost}; {len(front)} points", "10 s", cost.seconds <= 10)


def driver(folder: Path) -> Iterator[Figure]:
    inputs = (DRIVER / "model.pm", DRIVER / "matrices.txt")
    limits = ("--require", _RISK.replace("=?", "<=100"), "--require", _NUISANCE.replace("=?", "<=6000"))
    cost, front = _synthesised(
        folder, inputs[0], "--matrices", inputs[1], "--minimise", _RISK, "--minimise", _NUISANCE, *limits
    )
    augment(*inputs, folder / "augmented.pm")
    baseline = _rebuilt_rate(folder / "augmented.pm", [_RISK, _NUISANCE], front.controllers[0])
    ratio = front.evaluated / cost.seconds / baseline
    yield Figure(
        "driver, both verifiers, all 8⁹: the whole command",
        f"{cost}; {len(front):,} points, {front.method}; {ratio:,.0f} × stormpy rebuilt ({baseline:.0f}/s)",
        "60 s, 1 GiB",
        front.method == "exact" and cost.seconds <= 60 and cost.megabytes < 1073,
    )


def robot_off_the_grid(folder: Path) -> Iterator[Figure]:
    cost, front = _robot(folder, "--budget", 25)
    volume = hypervolume(front, (0.75, 15))
    met = volume >= 0.695 and cost.seconds <= 30
    yield Figure("robot, off the grid", f"hypervolume {volume:.5f} in {cost}", "0.695 in 30 s", met)


def parley(folder: Path) -> Iterator[Figure]:
    model, known = published("outside/parley_10.prism"), published("outside/parley_10_published_front.tsv")
    cost, front = _synthesised(folder, model, "--properties", published("outside/parley.pctl"))
    theirs = moocore.hypervolume(np.loadtxt(known, skiprows=1), ref=[0.6, 70], maximise=[True, False])
    volume, baseline = hypervolume(front, (0.6, 70)), _rebuilt_rate(model, front.objectives, front.controllers[0])
    ratio = front.evaluated / cost.seconds / baseline
    yield Figure(
        "`parley_10.prism`, 100 parameters",
        f"hypervolume {volume:.3f} in {cost}; {ratio:,.0f} × stormpy rebuilt ({baseline:.1f}/s)",
        f"above the published {theirs:.3f} in 300 s",
        volume > theirs and cost.seconds <= 300,
    )


def _per_controller(size: int, query: str) -> float:
    program = parse_program(Source.of("walk", _WALK.format(size=size)))
    evaluator = Evaluator(program, [parse_query(program, query)])
    columns = np.random.default_rng(0).uniform(0.2, 0.8, (2, evaluator.batch_size))
    return seconds_per_call(lambda: evaluator.values(columns)) / evaluator.batch_size


def growth(folder: Path) -> Iterator[Figure]:
    unbounded = "R=? [F s=0]"
    steps = [
        *((f"{n:,} to {10 * n:,} states", (n, unbounded), (10 * n, unbounded)) for n in (30, 300, 3000)),
        # Each walk is short enough for the shorter horizon to cross it, or the states visited would grow too.
        *(
            (f"horizon {n:,} to {10 * n:,}, {size} states", (size, f"R=? [C<={n}]"), (size, f"R=? [C<={10 * n}]"))
            for size, n in ((10, 20), (100, 200), (100, 2000))
        ),
    ]
    for work, *sizes in steps:
        small, large = (_per_controller(*size) for size in sizes)
        measured = f"{small * 1e6:.3g} to {large * 1e6:.4g} µs a controller: {large / small:.1f} ×"
        yield Figure(work, measured, "about 10 × (at most 13)", large <= 13 * small)


BENCHMARKS = (robot_grid, driver, robot_off_the_grid, parley, growth)
