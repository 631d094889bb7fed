"""Small models, and the robot's requirements."""

import numpy as np

from benchmarks.formulas import robot_by_hand as robot_by_hand
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.source import ModelText, read_source, with_constants
from deepdecs.model.queries.pctl import parse_query
from deepdecs.model.queries.storm import StormChecker
from deepdecs.pipeline.measured_model import MeasuredModel, ObjectiveSpec
from deepdecs.quantify.evidence import Evidence
from deepdecs_ros.control.policy import Grading
from support import CONFIG

SAFE, TIME = 'P=? [!"collision" U "done"]', 'R{"time"}=? [F "done"]'
ROBOT_MODEL = CONFIG / "robot" / "model.pm"
ROBOT_CONSTANTS = {"p_course": 0.25, "t_free": 9.95, "t_collision": 12.52}
ROBOT_GOALS = {"objectives": [("max", SAFE), ("min", TIME)], "require": ['P>=0.75 [!"collision" U "done"]']}
DRIVER_GOALS = {
    "objectives": [("min", 'R{"risk"}=? [C<=2025]'), ("min", 'R{"nuisance"}=? [C<=2025]')],
    "require": ['R{"risk"}<=100 [C<=2025]', 'R{"nuisance"}<=6000 [C<=2025]'],
}

#: At x=1 the only edge to the goal vanishes.
RETRY = """dtmc
const double x;
module m
  s : [0..1] init 0;
  [] s=0 -> x:(s'=0) + (1-x):(s'=1);
endmodule
rewards "steps" s=0 : 1; endrewards
label "goal" = s=1;
"""


def program_of(text):
    return parse_program(ModelText.of("model.pm", text))


def storm_values(program, queries, controller):
    checker = StormChecker(program, [parse_query(program, query) for query in queries])
    return [float(value) for value in checker.values(controller)]


def evidence_of(counts, samples=None):
    verifiers = [Grading(f"v{n}", ["no", "yes"]) for n in range(1, len(counts).bit_length())]
    return Evidence(np.array(counts), verifiers, samples or {})


def robot_design(counts, constraints=(), samples=None):
    given = {name: value for name, value in ROBOT_CONSTANTS.items() if name not in (samples or {})}
    objectives = [ObjectiveSpec("safe", SAFE, True), ObjectiveSpec("time", TIME, False)]
    return MeasuredModel(
        with_constants(read_source(ROBOT_MODEL), given), objectives, constraints, evidence_of(counts, samples)
    )
