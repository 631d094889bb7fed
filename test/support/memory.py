"""A world with a memory, its model, and runs through it that share no code with the toolkit."""

import numpy as np

from deepdecs.model.language.source import ModelText
from deepdecs.pipeline.measured_model import MeasuredModel, ObjectiveSpec
from deepdecs.quantify.counting import LabelledLooks, Readings, measure_evidence
from deepdecs.study.sections import ContextConfig
from deepdecs_ros.control.policy import Grading

MODEL = """dtmc
const double p_contact;
const double p_arrive;
const int x1;
const int x2;
module ManagedComponents
  z : [0..3] init 0; // ready, drove, waited, done
  touched : bool init false;
  [stay]  t=1 & z<3 & wait=1 -> (z'=2);
  [drive] t=1 & z<3 & wait=0 -> p_contact*p_arrive:(z'=3)&(touched'=true) + (1-p_contact)*p_arrive:(z'=3)
      + p_contact*(1-p_arrive):(z'=1)&(touched'=true) + (1-p_contact)*(1-p_arrive):(z'=1);
endmodule
module EnvironmentMonitor
  k : [1..2] init 1;
  [monitor] t=2 & z<3 -> 0.5:(k'=1) + 0.5:(k'=2);
endmodule
module Controller
  wait : [0..1] init 0;
  [decide] t=3 & k=1 -> (wait'=x1);
  [decide] t=3 & k=2 -> (wait'=x2);
endmodule
module Turn
  t : [1..3] init 2;
  [stay] true -> (t'=2);
  [drive] true -> (t'=2);
  [monitor] true -> (t'=3);
  [decide] true -> (t'=1);
endmodule
rewards "looks" [monitor] true : 1; endrewards
"""
CONTACT, LOOKS = "P=? [F touched]", 'R{"looks"}=? [F z=3]'
EVERYTHING = ContextConfig(variables=["z", "touched"], last=["class", "outcome"], classes="measured")


def measured_model_of(evidence, model=MODEL):
    objectives = [ObjectiveSpec("contact", CONTACT, False), ObjectiveSpec("looks", LOOKS, False)]
    return MeasuredModel(ModelText.of("memory.pm", model), objectives, evidence=evidence, safe_control={"wait": 1})


def obeying(model):
    """The controller that waits when the network says class 2."""
    return {name: int(name.startswith("x2")) for name in model.program.parameters}


def runs(random, busy, *, waits=(0.0, 1.0), grades=2, context=EVERYTHING):
    """A leg for each entry of `busy`, which holds (group, chance that a danger appears).

    The robot waits with chance `waits[k̂]`. Gives the evidence, and each leg's contact and number of looks.
    """
    group, danger = np.array(busy).T
    legs = np.arange(len(busy))
    z, touched, k, seen, looked = (np.zeros(len(busy), dtype=int) for _ in range(5))
    last, rows, count = np.full(len(busy), -1), [], 0
    while len(legs):
        chance = random.random((6, len(legs)))
        erred = seen[legs] != k[legs]
        k[legs] = chance[0] < np.where(k[legs], 0.8, danger[legs])
        wrong = chance[1] < np.where(erred, 0.5, np.where(k[legs], 0.1, 0.02))
        seen[legs] = k[legs] ^ wrong
        outcome = (chance[2] ** np.where(wrong, 2, 0.3) * grades).astype(int)
        drives = chance[3] >= np.array(waits)[seen[legs]]
        contact, arrives = drives & (k[legs] == 1) & (chance[4] < 0.15), drives & (chance[5] < 0.2)
        rows.append([k[legs], seen[legs], outcome, group[legs], z[legs], touched[legs], last[legs]])
        rows[-1] += [drives, contact, arrives]
        last[legs], count = count + np.arange(len(legs)), count + len(legs)
        z[legs] = np.where(drives, 1, 2)
        touched[legs] |= contact
        looked[legs] += 1
        legs = legs[~arrives]
    true, predicted, outcome, groups, z, was_touched, previous, drives, contact, arrives = np.hstack(rows).astype(int)
    driven = np.flatnonzero(drives)
    readings = {
        "p_contact": Readings(contact[driven], driven, 0, 1, True),
        "p_arrive": Readings(arrives[driven], driven, 0, 1, False),
    }
    looks = LabelledLooks(true, predicted, outcome, groups, {"z": z, "touched": was_touched}, previous)
    verifiers = [Grading("confidence", [f"grade {grade}" for grade in range(grades)])]
    return measure_evidence(looks, verifiers, 2, context, readings), touched, looked
