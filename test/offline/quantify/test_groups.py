"""Groups and contexts in a data file, from the file to the bundle."""

import numpy as np
import pytest
import yaml
from PIL import Image

from deepdecs import InputError
from deepdecs.io.datasets import Columns, open_dataset
from deepdecs.quantify.counting import WORTH_A_WARNING, NeighbouringInputs
from deepdecs_ros.bundle.contents import Bundle
from support.command import deepdecs

CLASSES = ["clear", "danger"]
#: One crossing, by day or by night, with a second look after each wait.
MODEL = """dtmc
const double x1;
const double x2;
module ManagedComponents
  night : bool init false;
  z : [0..2] init 0;
  [dusk]  t=1 & z=0 -> 0.5:(z'=1)&(night'=true) + 0.5:(z'=1);
  [pause] t=1 & z=1 & wait -> true;
  [cross] t=1 & z=1 & !wait -> (z'=2);
endmodule
module EnvironmentMonitor
  k : [1..2] init 1;
  [monitor] t=2 -> 0.75:(k'=1) + 0.25:(k'=2);
endmodule
module Controller
  wait : bool init false;
  [decide] t=3 & k=1 -> x1:(wait'=true) + (1-x1):(wait'=false);
  [decide] t=3 & k=2 -> x2:(wait'=true) + (1-x2):(wait'=false);
endmodule
module Turn
  t : [1..3] init 1;
  [dusk] true -> (t'=2);
  [pause] true -> (t'=2);
  [monitor] true -> (t'=3);
  [decide] true -> (t'=1);
endmodule
"""


def select(write, rows, header="a,b,label", **data):
    """The bundle of the controller that waits when the network says danger, and what the command said."""
    write("model.pm", MODEL)
    write("test.csv", "\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    study = {
        "classes": CLASSES,
        "data": {"test": "test.csv", **data},
        "network": {"logits": True},
        "model": {"file": "model.pm", "ranges": {"x1": [0, 0], "x2": [1, 1]}},
        "requirements": {"objectives": {"hit": {"minimise": "P=? [F z=2 & k=2]"}}},
        "search": {"grid": 1},
        "runtime": {"actions": {"wait": {"set": {"wait": True}}}, "hold": 1, "safe_action": "wait"},
    }
    path = write("study.yaml", yaml.safe_dump(study))
    said = deepdecs("select", path, "--out", path.parent / "out")
    return Bundle.load(path.parent / "out" / "controller.bundle") if said.code == 0 else None, " ".join(
        said.err.split()
    )


def rows_of(counts, *more):
    """Logits and labels with these confusion counts."""
    return [
        (1 - predicted, predicted, CLASSES[true], *more)
        for (true, predicted), count in np.ndenumerate(np.array(counts))
        for _ in range(count)
    ]


def hit(miss, false_alarm, danger=0.25):
    return danger * miss / (danger * miss + (1 - danger) * (1 - false_alarm))


def test_a_context_column_gives_each_context_its_own_errors(write):
    rows = rows_of([[950, 50], [10, 990]], "false") + rows_of([[80, 20], [30, 70]], "TRUE")
    bundle, _ = select(write, rows, "a,b,label,dark", context={"variables": {"night": "dark"}})
    found = bundle.predictions["hit"]
    assert found.value == pytest.approx((hit(0.01, 0.05) + hit(0.3, 0.2)) / 2)
    assert found.low > 1.5 * hit(40 / 1100, 70 / 1100)  # what the pooled counts would say
    assert bundle.counts.tolist() == [[[1030, 70], [40, 1060]]]


def test_measured_classes_come_from_each_context(write):
    rows = rows_of([[900, 0], [10, 90]], 0) + rows_of([[80, 20], [30, 70]], 1)
    bundle, _ = select(write, rows, "a,b,label,night", context={"variables": "night", "classes": "measured"})
    assert bundle.predictions["hit"].value == pytest.approx((10 / 910 + 30 / 110) / 2)


def test_a_thin_context_is_reported_and_widens_the_interval(write):
    day, plan = rows_of([[950, 50], [10, 990]], 0), {"variables": ["night"]}
    thick, quiet = select(write, day + rows_of([[950, 50], [0, 1000]], 1), "a,b,label,night", context=plan)
    thin, warned = select(write, day + rows_of([[950, 50], [0, 5]], 1), "a,b,label,night", context=plan)
    assert "night=1, truly danger (5)" in warned and "under 30 samples" not in quiet
    assert thin.predictions["hit"].value == pytest.approx(thick.predictions["hit"].value)
    assert thick.predictions["hit"].high < 0.01 < hit(0.5, 0.05) / 2 < thin.predictions["hit"].high


@pytest.mark.parametrize(
    ("value", "context", "message"),
    [
        ("dusk", {"variables": "night"}, "line 2, column 'night': the context 'dusk'"),
        (2, {"variables": "night"}, "the data has night = 2, and the model allows 0..1"),
        (1, {"variables": {"nihgt": "night"}}, "no variable 'nihgt'"),
        (1, {"variables": "z"}, "there is no column 'z'"),
        (1, {"variables": {"k": "night"}}, "last: class"),
    ],
)
def test_a_context_that_does_not_fit_is_refused(write, value, context, message):
    bundle, said = select(write, rows_of([[9, 1], [1, 9]], value), "a,b,label,night", context=context)
    assert bundle is None and message in said


def test_repeated_rows_are_warned_of_and_with_groups_count_once(write):
    random = np.random.default_rng(0)
    inputs = [(a + random.normal(0, 0.1), b + random.normal(0, 0.1), k) for a, b, k in rows_of([[55, 5], [8, 32]])]
    random.shuffle(inputs)
    frames = [(a + random.normal(0, 1e-3), b, k, f"video {n}") for n, (a, b, k) in enumerate(inputs) for _ in range(30)]
    once, quiet = select(write, inputs)
    loose, warned = select(write, [frame[:3] for frame in frames])
    grouped, content = select(write, frames, "a,b,label,Group")
    assert "near-identical" in warned and "near-identical" not in quiet + content
    errors = [bundle.predictions["hit"].standard_error for bundle in (once, grouped, loose)]
    assert errors == pytest.approx(errors[0] * np.array([1, 1, 30**-0.5]), rel=0.15)
    assert grouped.predictions["hit"].groups == 100 and loose.predictions["hit"].groups is None


def test_independent_inputs_sorted_by_class_are_no_video():
    random, labels = np.random.default_rng(0), np.repeat([0, 1], 500)
    neighbours = NeighbouringInputs(labels)
    for batch in np.array_split(random.normal(100 * labels[:, None], 1, (1000, 5)), 7):
        neighbours.add(batch)
    assert abs(neighbours.excess()) < WORTH_A_WARNING / 5


def test_groups_are_read_from_columns_arrays_and_subfolders(write, tmp_path):
    def groups(path, **columns):
        found = open_dataset(path, CLASSES, Columns(**columns))
        return found.groups is not None and list(found.groups), found.inputs().size

    table = write("t.csv", "a,b,truth,group\n1.5,2,clear,7\n3.5,4,danger,7.0\n5.5,6,clear,Two\n")
    assert groups(table) == (["7", "7", "two"], 6)
    assert groups(table, group="b", label=["truth"], features=["a"]) == (["2", "4", "6"], 3)
    assert groups(write("u.csv", "a,group,label\n1.5,2,clear\n3.5,4,danger\n"), features=["a", "group"]) == (False, 4)
    assert groups(write("v.csv", "a,b,group\n1.5,2,clear\n3.5,4,danger\n")) == (False, 4)
    with pytest.raises(InputError, match="line 3, column 'group': the group is missing"):
        groups(write("w.csv", "a,group,b,label\n1.5,x,1,clear\n3.5,,1,danger\n"))
    with pytest.raises(InputError, match=r"line 2, column 'video': 'a.mp4' is no number.* data.group"):
        groups(write("x.csv", "a,video,b,label\n1.5,a.mp4,1,clear\n3.5,a.mp4,1,danger\n2.5,b.mp4,1,danger\n"))
    np.savez(tmp_path / "t.npz", x=np.ones((3, 2)), y=[0, 1, 0], groups=[4, 4, 5])
    assert groups(tmp_path / "t.npz") == (["4", "4", "5"], 6)
    for name in ("clear/a/1", "clear/b/1", "danger/a/2", "danger/loose"):
        Image.new("L", (1, 1)).save(write(f"pictures/{name}.png", b""))
    assert groups(tmp_path / "pictures") == (["a", "a", "b", "danger/loose.png"], 4)
