import zipfile

import numpy as np
import onnx
import pytest
from onnx import TensorProto
from scipy.special import softmax

from deepdecs import InputError, Pipeline
from deepdecs.io.networks import onnx_layers
from deepdecs.io.networks.onnx_reader import OnnxFile
from deepdecs.io.networks.reader import ChosenNetwork, NetworkOptions, open_network, read_network
from deepdecs_ros.perception.engines import EngineNetwork
from deepdecs_ros.perception.lipschitz import margin_bounds
from deepdecs_ros.perception.network import LayerNetwork
from deepdecs_ros.perception.verifiers import make_verifier
from support.onnx_models import Graph, coloured_pictures, run_onnx, two_class_study

SHAPE = (4, 7, 6)
INPUTS = np.random.default_rng(1).normal(size=(8, *SHAPE)).astype(np.float32)
POOL = {"kernel_shape": [3, 3], "strides": [2, 2], "pads": [1, 1, 1, 1], "ceil_mode": 1}
ML = {"domain": "ai.onnx.ml"}


def normalised(g, x):
    return g("BatchNormalization", x, *(g.weights(4) for _ in range(3)), np.full(4, 2.0))


#: Each keeps four channels.
BLOCKS = {
    "shortcut": lambda g, x: g("Add", x, g("Conv", g("Relu", normalised(g, x)), g.weights(4, 4, 3, 3), pads=[1] * 4)),
    "shared weights' output": lambda g, x: g("Sub", x, normalised(g, x)),
    "groups": lambda g, x: g("Conv", x, g.weights(4, 2, 2, 3), group=2, dilations=[2, 1]),
    "same lower": lambda g, x: g("Conv", x, g.weights(4, 1, 2, 2), group=4, auto_pad="SAME_LOWER", strides=[2, 1]),
    "max pool": lambda g, x: g("MaxPool", g("Relu", x), **POOL),
    "mean pool": lambda g, x: g("AveragePool", x, **POOL),
    "mean pool with its padding": lambda g, x: g("AveragePool", x, count_include_pad=1, **POOL),
    "padding": lambda g, x: g("Pad", x, [0, 0, 1, 0, 0, 0, 2, 1], 0.7),
    "reflection": lambda g, x: g("Pad", x, [0, 0, 1, 0, 0, 0, 2, 1], mode="reflect"),
    "mean of rows": lambda g, x: g("ReduceMean", x, [-2]),
    "silu": lambda g, x: g("Mul", x, g("Sigmoid", x)),
    "clips": lambda g, x: g("HardSigmoid", g("Clip", x, -0.5, 1.5), alpha=0.9),
    "constants": lambda g, x: g("Div", g("Sub", g.weights(1, 4, 1, 1), x), g("Exp", g.weights(7, 6))),
    "concatenation": lambda g, x: g("Concat", x, g("Tanh", x), axis=2),
    "computed shape": lambda g, x: g("Reshape", x, g("Concat", g("Shape", x, end=2), [6, -1], axis=0)),
}


def classifier(block=lambda g, x: x, **options):
    """A graph, and the name of its logits."""
    g = Graph(SHAPE, **options)
    x = g("Conv", g("Cast", "x", to=TensorProto.FLOAT), g.weights(4, 4, 1, 1), g.weights(4))
    pooled = g("ReduceMean", g("Softplus", block(g, x)), [2, 3], keepdims=0)
    return g, g("Gemm", pooled, 4 * g.weights(3, 4), g.weights(3), transB=1)


def saved(folder, block=lambda g, x: x, **options):
    graph, logits = classifier(block, **options)
    return graph.save(folder / "net.onnx", logits)


def chosen(path, inputs=INPUTS, **wishes):
    return ChosenNetwork(open_network(path), inputs.astype(float), NetworkOptions(**wishes))


@pytest.mark.parametrize("name", BLOCKS)
def test_common_layers_are_read_exactly_and_keep_the_certificate(tmp_path, name):
    path = saved(tmp_path, BLOCKS[name])
    network = open_network(path).layers(SHAPE)
    assert network(INPUTS.astype(float)) == pytest.approx(run_onnx(path, INPUTS)[0], abs=1e-5)
    assert np.isfinite(margin_bounds(network)).all()


@pytest.mark.parametrize(
    ("block", "reason"),
    [
        (lambda g, x: g("Selu", x, gamma=2.0), "attribute that is not known, 'gamma'"),
        (lambda g, x: g("MaxPool", x, kernel_shape=[2, 2], dilations=[2, 2]), "settings that are not known"),
        (lambda g, x: g("Mul", x, g("Sigmoid", g("Relu", x))), "(Mul)"),
    ],
)
def test_what_is_not_known_is_left_to_the_runtime(tmp_path, block, reason):
    path = saved(tmp_path, block)
    network = chosen(path).network
    assert reason in network.reason
    assert network(INPUTS) == pytest.approx(run_onnx(path, INPUTS)[0], abs=1e-5)


def test_a_misreading_that_only_real_inputs_show_hands_the_network_to_the_runtime(tmp_path, monkeypatch):
    """The reader is given a fault: it ignores a cap that small inputs never reach."""
    monkeypatch.setitem(onnx_layers._OPERATORS, "Clip", (lambda node: node.value, ""))
    path = saved(tmp_path, lambda g, x: g("Clip", x, -20.0, 20.0))
    assert isinstance(chosen(path).network, LayerNetwork)
    choice = chosen(path, 100 * INPUTS)
    assert isinstance(choice.network, EngineNetwork)
    assert "do not give the onnx engine's scores" in choice.warnings[0]
    with pytest.raises(InputError, match="no known bound"):
        make_verifier("gloro", choice.network, [0.1], {})


def test_a_heavy_network_runs_in_the_runtime_and_keeps_its_certificate(tmp_path, monkeypatch):
    path = saved(tmp_path, BLOCKS["shortcut"])
    light = chosen(path).network
    monkeypatch.setattr(OnnxFile, "native_multiplications", 1000)
    heavy = chosen(path, verifiers=["gloro"]).network
    assert isinstance(heavy, EngineNetwork)
    assert make_verifier("gloro", heavy, [0.1], {}).bounds == pytest.approx(margin_bounds(light))
    assert heavy.hidden(INPUTS) == pytest.approx(light.hidden(INPUTS), abs=1e-5)
    assert isinstance(chosen(path, verifiers=["local"]).network, LayerNetwork)


@pytest.mark.parametrize("engine", ["auto", "native"])
@pytest.mark.parametrize("element", ["uint8", "int64", "float16", "float64"])
def test_input_types_and_fixed_batches(tmp_path, element, engine):
    path = saved(tmp_path, batch=8, element=onnx.helper.np_dtype_to_tensor_dtype(np.dtype(element)))
    inputs = np.abs(3 * INPUTS).astype(element)
    network = chosen(path, inputs[:3], engine=engine).network
    assert network(inputs[:5].astype(float)) == pytest.approx(run_onnx(path, inputs)[0][:5], abs=1e-4)


def test_a_network_of_whole_numbers_refuses_scaled_inputs(tmp_path):
    with pytest.raises(InputError, match=r"whole numbers \(uint8\).*network\.scale"):
        chosen(saved(tmp_path, element=TensorProto.UINT8), np.abs(INPUTS))


def quantised(g, probabilities):
    return g("DequantizeLinear", g("QuantizeLinear", probabilities, 1 / 255), 1 / 255)


@pytest.mark.parametrize("engine", ["auto", "native"])
@pytest.mark.parametrize(
    "ending",
    [
        lambda g, z: g("Softmax", z),
        lambda g, z: g("Exp", g("LogSoftmax", z)),
        lambda g, z: g("Reshape", g("Softmax", z), [-1, 3, 1]),
        lambda g, z: quantised(g, g("Softmax", z)),
        lambda g, z: g("QuantizeLinear", g("Softmax", z), 1 / 255),
        lambda g, z: g("Mul", g("Softmax", z), 100.0),
        lambda g, z: g("Sigmoid", z),
    ],
)
def test_probabilities_are_not_put_through_a_second_softmax(tmp_path, ending, engine):
    graph, logits = classifier()
    path = graph.save(tmp_path / "net.onnx", ending(graph, logits))
    theirs = run_onnx(path, INPUTS)[0].reshape(-1, 3).astype(float)
    ours = softmax(chosen(path, engine=engine).network(INPUTS.astype(float)), axis=1)
    assert ours == pytest.approx(theirs / theirs.sum(axis=1, keepdims=True), abs=1e-5)


@pytest.mark.parametrize("engine", ["auto", "native"])
@pytest.mark.parametrize("sigmoid", [True, False])
def test_one_output_speaks_of_the_second_class(tmp_path, sigmoid, engine):
    graph, logits = classifier()
    logit = graph("Squeeze", graph("MatMul", logits, graph.weights(3, 1)), [1])
    path = graph.save(tmp_path / "net.onnx", graph("Sigmoid", logit) if sigmoid else logit)
    theirs = run_onnx(path, INPUTS)[0]
    ours = softmax(chosen(path, engine=engine).network(INPUTS.astype(float)), axis=1)[:, 1]
    assert ours == pytest.approx(theirs if sigmoid else 1 / (1 + np.exp(-theirs)), abs=1e-5)


def test_the_scores_are_found_among_a_label_and_a_dictionary(tmp_path):
    graph, logits = classifier()
    scores = graph("ZipMap", graph("Softmax", logits), classlabels_strings=["a", "b", "c"], **ML)
    path = graph.save(tmp_path / "net.onnx", graph("ArgMax", logits, axis=1, keepdims=0), scores)
    assert open_network(path).class_names == ["a", "b", "c"]
    theirs = np.array([list(row.values()) for row in run_onnx(path, INPUTS)[1]])
    assert softmax(chosen(path).network(INPUTS.astype(float)), axis=1) == pytest.approx(theirs, abs=1e-5)


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        (lambda g, z: [g("ArgMin", z, axis=1, keepdims=0), z], "its own label is not the class of its largest score"),
        (lambda g, z: [g("ArgMax", z, axis=1, keepdims=0)], "no scores"),
        (lambda g, z: [z, g("Neg", z)], "could each be the scores"),
        (lambda g, z: [g("Dropout", z, 0.5, True)], "dropout in training mode"),
        (lambda g, z: [g("Add", z, g("RandomNormalLike", z))], "other scores each time"),
        (lambda g, z: [g("Softmax", g("MatMul", z, g.weights(3, 1)))], "softmax over one output"),
    ],
)
def test_a_network_with_no_one_right_count_is_refused(tmp_path, outputs, words):
    graph, logits = classifier()
    with pytest.raises(InputError, match=f"net.onnx: .*{words}"):
        read_network(graph.save(tmp_path / "net.onnx", *outputs(graph, logits)))


def test_weights_in_a_second_file(tmp_path):
    graph, logits = classifier()
    options = {"save_as_external_data": True, "location": "net.onnx.data", "size_threshold": 60}
    path, weights = graph.save(tmp_path / "net.onnx", logits, **options), tmp_path / "net.onnx.data"
    expected, network = run_onnx(path, INPUTS)[0], read_network(path, native=True)
    weights.write_bytes(weights.read_bytes()[:-4])
    assert network(INPUTS) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(InputError, match=r"net\.onnx\.data, which is cut short"):
        read_network(path)
    weights.unlink()
    with pytest.raises(InputError, match=r"net\.onnx\.data, which is missing"):
        read_network(path)


def test_other_formats_get_the_lines_that_export_them(tmp_path, write):
    with zipfile.ZipFile(tmp_path / "weights.bin", "w") as archive:
        archive.writestr("weights/data.pkl", b"")
    for path, line in (
        (tmp_path / "weights.bin", "torch.onnx.export"),
        (write("model.pt", b"\x80\x02"), "torch.onnx.export"),
        (write("model.joblib", b"\x80\x04"), "skl2onnx.to_onnx"),
        (write("saved/saved_model.pb", b"\x08\x01").parent, "tf2onnx.convert --saved-model"),
        (write("model.tflite", b"\x1c\0\0\0TFL3"), "tf2onnx.convert --tflite"),
    ):
        with pytest.raises(InputError, match=f"(?s){path.name}: .*{line}"):
            read_network(path)


def test_a_damaged_file_gives_a_network_or_an_input_error(tmp_path):
    path, random = saved(tmp_path, BLOCKS["shortcut"]), np.random.default_rng(0)
    whole, refused = np.frombuffer(path.read_bytes(), np.uint8), 0
    for _ in range(100):
        damaged = whole.copy()
        damaged[random.integers(len(whole))] = random.integers(256)
        path.write_bytes(damaged.tobytes())
        try:
            read_network(path)
        except InputError:
            refused += 1
    assert 0 < refused < 100


RIGHT = [[10, 0], [0, 10]]


def detector(shape=(3, 6, 8), first=lambda graph: "x"):
    """The graph, and its logits: a hazard is more red than blue."""
    graph = Graph(shape)
    filtered = graph("Conv", first(graph), np.array([[-8.0, 0, 8], [8, 0, -8]]).reshape(2, 3, 1, 1))
    return graph, graph("Flatten", graph("GlobalAveragePool", filtered))


@pytest.fixture
def counts(tmp_path):
    def count(graph, *outputs, edit=lambda model: None, hazard_first=False):
        model = onnx.load(graph.save(tmp_path / "net.onnx", *outputs))
        edit(model)
        onnx.save(model, tmp_path / "net.onnx")
        pictures, labels = coloured_pictures(20)
        np.savez(tmp_path / "test.npz", inputs=pictures, labels=labels ^ hazard_first)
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
    ("key", "value", "hazard_first"),
    [
        ("id2label", '{"1": "clear", "0": "Hazard"}', True),
        ("class_to_idx", "{'clear': 1, 'hazard': 0}", True),
        ("labels", "hazard, clear", True),
        ("classes", '["clear", "hazard"]', False),
        ("names", "['cat', 'dog']", False),
    ],
)
def test_names_in_the_metadata_give_the_order_of_the_outputs(counts, key, value, hazard_first, caplog):
    assert counts(*detector(), edit=noting(key, value), hazard_first=hazard_first) == RIGHT
    assert ("calls its outputs cat, dog" in caplog.text) == ("cat" in value)


def test_names_that_fit_in_part_are_refused(counts):
    with pytest.raises(InputError, match="stand for person, clear"):
        counts(*detector(), edit=noting("names", "['person', 'clear']"))
