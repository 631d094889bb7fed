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
from deepdecs.model.language.parser import parse_program, storm_program
from deepdecs.model.language.source import ModelText, read_source
from deepdecs.model.queries.pctl import parse_query
from deepdecs.pipeline.measured_model import ConstraintSpec, MeasuredModel, ObjectiveSpec
from deepdecs.synthesis.evaluation.evaluator import CIRCUIT_LIMIT, Evaluator
from deepdecs.synthesis.results.indicators import hypervolume
from deepdecs.synthesis.search.enumeration import enumerate_all, measure_rate
from deepdecs.synthesis.search.problem import SearchState
from deepdecs.synthesis.search.strategy import build_problem
from deepdecs_ros.workers import Workers

RISK, NUISANCE = 'R{"risk"}=? [C<=2025]', 'R{"nuisance"}=? [C<=2025]'
WALK = """dtmc const double x; const double y;
module walk s : [0..{size}] init 1;
  [] s>0 & s<{size} -> x*(0.5+s/{size}/2):(s'=s+1) + (1-x*(0.5+s/{size}/2))*y:(s'=s-1)
                     + (1-x*(0.5+s/{size}/2))*(1-y):true;
  [] s=0 -> (s'=1);
  [] s={size} -> (s'=0);
endmodule rewards true : s; endrewards"""


def synthesised(folder: Path, *arguments: object) -> tuple[Cost, Front]:
    """The cost of the whole command, and its front."""
    cost = command("synthesise", *arguments, "--out", folder)
    return cost, Front.unpack(json.loads((folder / "front.json").read_text(encoding="utf-8")))


def _robot(folder: Path, *arguments: object) -> tuple[Cost, Front]:
    model, matrices = published("robot/model_perfect_perception.pm"), published("robot/conf_v1_v2.txt")
    goals = ("--maximise", SAFE, "--minimise", TIME, "--require", SAFE.replace("=?", ">=0.75"))
    return synthesised(folder, model, "--matrices", matrices, *goals, *arguments)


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
    objectives, constraints = (
        [ObjectiveSpec("safe", SAFE, True), ObjectiveSpec("time", TIME, False)],
        [ConstraintSpec(SAFE.replace("=?", ">=0.75"))],
    )
    model = MeasuredModel(read_source(published("robot/model_v1_v2.pm")), objectives, constraints)
    problem = build_problem(model.program, model.requirements, 0.1)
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
    limits = ("--require", RISK.replace("=?", "<=100"), "--require", NUISANCE.replace("=?", "<=6000"))
    cost, front = synthesised(
        folder, inputs[0], "--matrices", inputs[1], "--minimise", RISK, "--minimise", NUISANCE, *limits
    )
    augment(*inputs, folder / "augmented.pm")
    baseline = _rebuilt_rate(folder / "augmented.pm", [RISK, NUISANCE], front.controllers[0])
    ratio = front.evaluated / cost.seconds / baseline
    yield Figure(
        "driver, both verifiers, all 8⁹: the whole command",
        f"{cost}; {len(front):,} points, {front.method}; {ratio:,.0f} × stormpy rebuilt ({baseline:.0f}/s)",
        "60 s, 1 GiB",
        front.method == "exact" and cost.seconds <= 60 and cost.megabytes < 1073,
    )


def robot_off_the_grid(folder: Path) -> Iterator[Figure]:
    cost, front = _robot(folder)
    volume = hypervolume(front, (0.75, 15))
    met = front.method == "exact" and volume >= 0.6954 and cost.seconds <= 30
    measured = f"{front.method}, hypervolume {volume:.5f} in {cost}"
    yield Figure("robot, off the grid", measured, "exact, 0.69540 in 30 s", met)


def parley(folder: Path) -> Iterator[Figure]:
    model, known = published("outside/parley_10.prism"), published("outside/parley_10_published_front.tsv")
    cost, front = synthesised(folder, model, "--properties", published("outside/parley.pctl"))
    theirs = moocore.hypervolume(np.loadtxt(known, skiprows=1), ref=[0.6, 70], maximise=[True, False])
    volume = hypervolume(front, (0.6, 70))
    yield Figure(
        "`parley_10.prism`, 100 parameters",
        f"hypervolume {volume:.3f} in {cost}, {front.proof() or 'with no bound'}; published {theirs:.3f}",
        "11.942 with a bound, in 300 s",
        volume >= 11.942 and front.gap is not None and cost.seconds <= 300,
    )


def _per_controller(size: int, query: str) -> float:
    program = parse_program(ModelText.of("walk", WALK.format(size=size)))
    evaluator = Evaluator(program, [parse_query(program, query)], circuit_limit=CIRCUIT_LIMIT)
    columns = np.random.default_rng(0).uniform(0.2, 0.8, (2, evaluator.batch_size))
    return seconds_per_call(lambda: evaluator.values(columns)) / evaluator.batch_size


def growth_with_states(folder: Path) -> Iterator[Figure]:
    sizes = (300, 3000, 30_000)
    seconds = [_per_controller(size, "R=? [F s=0]") for size in sizes]
    for size, small, large in zip(sizes, seconds, seconds[1:], strict=False):
        measured = f"{small * 1e6:.3g} to {large * 1e6:.4g} µs a controller: {large / small:.1f} ×"
        yield Figure(f"{size:,} to {10 * size:,} states", measured, "about 10 × (at most 13)", large <= 13 * small)


def growth_with_horizon(folder: Path) -> Iterator[Figure]:
    """A step costs as much as the states that it can be in. On a long walk those grow with the horizon too."""
    for size, horizon in ((10, 20), (100, 20), (100, 200), (100, 2000)):
        small, large = (_per_controller(size, f"R=? [C<={steps}]") for steps in (horizon, 10 * horizon))
        # Before step t the walk, which starts at 1, can be in the states from 0 to t + 1.
        few, many = (sum(min(t + 1, size) + 1 for t in range(steps)) for steps in (horizon, 10 * horizon))
        yield Figure(
            f"horizon {horizon:,} to {10 * horizon:,}, {size} states",
            f"{small * 1e6:.3g} to {large * 1e6:.4g} µs a controller: {large / small:.1f} ×",
            f"{many / few:.0f} ×, as the pairs of step and state grow (at most 1.3 times that)",
            large / small <= 1.3 * many / few,
        )


BENCHMARKS = (robot_grid, driver, robot_off_the_grid, parley, growth_with_states, growth_with_horizon)
