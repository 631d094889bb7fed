"""ONNX files as exporters and editors leave them give the counts of the plain file."""

import numpy as np
import onnx
import pytest

from deepdecs import InputError, Pipeline
from support.onnx_models import Graph, coloured_pictures, two_class_study

RIGHT, SWAPPED = [[10, 0], [0, 10]], [[0, 10], [10, 0]]


def detector(shape=(3, 6, 8), first=lambda graph: "x"):
    """The graph, and its logits: a hazard is more red than blue."""
    graph = Graph(shape)
    filtered = graph("Conv", first(graph), np.array([[-8.0, 0, 8], [8, 0, -8]]).reshape(2, 3, 1, 1))
    return graph, graph("Flatten", graph("GlobalAveragePool", filtered))


@pytest.fixture
def counts(tmp_path):
    def count(graph, *outputs, edit=lambda model: None):
        model = onnx.load(graph.save(tmp_path / "net.onnx", *outputs))
        edit(model)
        onnx.save(model, tmp_path / "net.onnx")
        pictures, labels = coloured_pictures(20)
        np.savez(tmp_path / "test.npz", inputs=pictures, labels=labels)
        study = two_class_study(tmp_path, {"file": "net.onnx", "scale": "1/255"}, {"test": "test.npz"})
        return Pipeline(study, tmp_path / "out").quantify().sum(axis=0).tolist()

    return count


@pytest.mark.parametrize("head", ["top 1", "top 2", "softmax of the top", "largest and its class"])
def test_a_head_that_ranks_the_scores_is_cut_off(counts, head):
    graph, logits = detector()
    if head == "largest and its class":
        outputs = graph("ReduceMax", logits, [1]), graph("ArgMax", logits, axis=1)
    else:
        values, classes = graph("TopK", logits, [1 if head == "top 1" else 2], outputs=2)
        outputs = graph("Softmax", values) if "softmax" in head else values, classes
    assert counts(graph, *outputs) == RIGHT


@pytest.mark.parametrize("first", [lambda graph: "x", lambda graph: graph("Transpose", "x", perm=[0, 3, 1, 2])])
def test_open_sizes_are_settled_by_the_first_convolution(counts, first):
    assert counts(*detector(("a", "b", "c"), first)) == RIGHT


def test_nodes_may_come_in_any_order(counts):
    assert counts(*detector(), edit=lambda model: model.graph.node.reverse()) == RIGHT


def noting(key, value):
    return lambda model: onnx.helper.set_model_props(model, {key: value})


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("id2label", '{"1": "clear", "0": "Hazard"}', SWAPPED),
        ("class_to_idx", "{'clear': 1, 'hazard': 0}", SWAPPED),
        ("labels", "hazard, clear", SWAPPED),
        ("classes", '["clear", "hazard"]', RIGHT),
        ("names", "['cat', 'dog']", RIGHT),
    ],
)
def test_names_in_the_metadata_give_the_order_of_the_outputs(counts, key, value, expected, caplog):
    assert counts(*detector(), edit=noting(key, value)) == expected
    assert ("calls its outputs cat, dog" in caplog.text) == ("cat" in value)


def test_names_that_fit_in_part_are_refused(counts):
    with pytest.raises(InputError, match="stand for person, clear"):
        counts(*detector(), edit=noting("names", "['person', 'clear']"))
