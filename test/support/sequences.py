"""Studies in which a system looks at one object several times."""

import shutil

import numpy as np
import yaml

RUNTIME = {"actions": {"go": {"set": {"brake": 0}}, "halt": {"set": {"brake": 1}}}, "safe_action": "halt", "hold": 1}
MODEL = """dtmc
const int looks;
const int if_clear;
const int if_blocked;
module Cart
  z : [0..looks+1] init 0; // looks so far; one more stands for halted
  ready : bool init true;
  [look] t=1 & ready & z<looks -> (ready'=false);
  [act]  t=1 & !ready -> (ready'=true) & (z'=brake=1 ? looks+1 : z+1);
  [end]  t=1 & ready & z>=looks -> true;
endmodule
module EnvironmentMonitor
  k : [1..2] init 1;
  [monitor] t=2 & z=0 -> 0.7:(k'=1) + 0.3:(k'=2);
  [monitor] t=2 & z>0 -> true;
endmodule
module Controller
  brake : [0..1] init 0;
  [decide] t=3 & k=1 -> (brake'=if_clear);
  [decide] t=3 & k=2 -> (brake'=if_blocked);
endmodule
module Turn
  t : [1..3] init 1;
  [look] true -> (t'=2);
  [monitor] true -> (t'=3);
  [decide] true -> (t'=1);
endmodule
"""


def case_copy(shared, folder, name, **sections):
    """A copy of one of the shared studies, with some sections replaced."""
    shutil.copytree(shared / "cases" / "studies" / name, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    study = folder / "study.yaml"
    study.write_text(yaml.safe_dump(yaml.safe_load(study.read_text()) | sections))
    return study


def save_sequences(path, misses):
    """`misses` (objects, frames) says which looks at blocked objects are wrong. Clear ones are never misread."""
    objects, frames = misses.shape
    says_blocked = np.concatenate([~misses.ravel(), np.zeros(misses.size, dtype=bool)])
    scores = np.eye(2)[says_blocked.astype(int)] * 3 + np.random.default_rng(0).random((len(says_blocked), 2))
    np.savez(path, inputs=scores, labels=np.repeat([1, 0], misses.size), group=np.arange(2 * objects).repeat(frames))
    return path


def sequence_study(folder, misses, looks):
    """A cart halts for good if any of its looks says blocked."""
    save_sequences(folder / "test.npz", misses)
    (folder / "model.pm").write_text(MODEL)
    study = {
        "classes": ["clear", "blocked"],
        "data": {"test": "test.npz"},
        "network": {"logits": True},
        "model": {"file": "model.pm", "constants": {"looks": looks}},
        "requirements": {
            "constraints": ["P>=0.5 [F z=looks & k=1]"],
            "objectives": {"hit": {"minimise": "P=? [F z=looks & k=2]"}},
        },
        "runtime": RUNTIME,
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    return folder / "study.yaml"
