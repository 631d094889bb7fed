import json
import subprocess
import sys
import zipfile

import h5py
import keras
import numpy as np
import onnx
import onnxruntime
import pytest
from keras import layers
from onnx import helper, numpy_helper
from scipy.special import softmax

from deepdecs import InputError
from deepdecs.io.networks.reader import read_network
from deepdecs_ros.bundle.contents import pack_perceiver, unpack_perceiver
from deepdecs_ros.perception.engines import EngineNetwork
from deepdecs_ros.perception.network import LayerNetwork
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.perception.verifiers import make_verifier

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:__array__ implementation")]
ACTIVATIONS = ["relu", "tanh", "sigmoid", "elu", "selu", "softplus", "softsign", "swish", "gelu", "leaky_relu", "relu6"]
MODELS = {
    "dense": lambda: [keras.Input([5]), *(layers.Dense(6, name) for name in ACTIVATIONS), layers.Dense(3, "softmax")],
    "pictures": lambda: [
        keras.Input([11, 10, 3]),
        layers.Rescaling(0.5, 0.1),
        layers.Conv2D(4, (3, 2), strides=2, padding="same", activation="relu"),
        layers.BatchNormalization(),
        layers.AveragePooling2D(2, 1, padding="same"),
        layers.Conv2D(3, 2, dilation_rate=2, use_bias=False),
        layers.LeakyReLU(0.1),
        layers.MaxPooling2D(3, 2, padding="same"),
        layers.Dropout(0.5),
        layers.Flatten(),
        layers.Dense(3),
        layers.BatchNormalization(center=False),
        layers.Softmax(),
    ],
    "signal": lambda: [
        keras.Input([12]),
        layers.Reshape([6, 2]),
        layers.Conv1D(4, 3),
        layers.ReLU(max_value=0.7),
        layers.MaxPooling1D(2, 1),
        layers.GlobalAveragePooling1D(),
        layers.Dense(2),
        layers.Activation("softmax"),
    ],
}


def randomised(model):
    random = np.random.default_rng(0)
    for weight in model.weights:
        drawn = random.normal(size=weight.shape) / 2
        weight.assign(np.abs(drawn) + 0.5 if "variance" in weight.name else drawn)
    return model


def read_and_compare(path, shape, reference, **options):
    """The network, once it has given the reference's probabilities after a trip through a bundle."""
    network = read_network(path, **options)
    network = unpack_perceiver(pack_perceiver(Perceiver(network, list(range(network.outputs))))).network
    inputs = np.random.default_rng(1).normal(size=(6, *shape)).astype(np.float32)
    assert softmax(network(inputs.astype(float)), axis=1) == pytest.approx(np.asarray(reference(inputs)), abs=2e-5)
    return network


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
@pytest.mark.parametrize("name", MODELS)
def test_numpy_gives_keras_own_output(tmp_path, name, suffix):
    model = randomised(keras.Sequential(MODELS[name]()))
    model.save(tmp_path / f"model{suffix}")
    assert isinstance(read_and_compare(tmp_path / f"model{suffix}", model.input_shape[1:], model), LayerNetwork)


def test_a_functional_chain_with_one_sigmoid_output(tmp_path):
    start = keras.Input([4])
    model = randomised(keras.Model(start, layers.Dense(1, "sigmoid")(layers.Dense(5, "relu")(start))))
    model.save(tmp_path / "model.keras")
    network = read_and_compare(tmp_path / "model.keras", [4], lambda x: np.hstack([1 - model(x), model(x)]))
    assert isinstance(network, LayerNetwork)


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_any_other_keras_network_runs_in_tensorflow_and_gloro_refuses_it_by_name(tmp_path, suffix):
    start = keras.Input([4])
    joined = layers.Multiply(name="gate")([start, layers.Dense(4, "relu")(start)])
    model = randomised(keras.Model(start, layers.Dense(2, "softmax")(joined)))
    model.save(tmp_path / f"model{suffix}")
    network = read_and_compare(tmp_path / f"model{suffix}", [4], model)
    with pytest.raises(InputError, match="'gate'"):
        make_verifier("gloro", network, [0.1], {})


def residual_model():
    start = keras.Input([7, 7, 2])
    x = layers.Normalization(mean=[0.1, 0.2], variance=[2.0, 0.5])(start / 2.0 - 0.1)
    x = layers.SeparableConv2D(4, 3, depth_multiplier=2, activation="hard_sigmoid")(layers.ZeroPadding2D(1)(x))
    inner = keras.Sequential([layers.BatchNormalization(), layers.DepthwiseConv2D(3, padding="same"), layers.ReLU()])
    x = layers.Concatenate()([x + inner(x), layers.Conv2D(2, 1, groups=2)(x)])
    head = keras.Sequential([layers.Dense(3, "softmax")])
    return randomised(keras.Model(start, head(layers.GlobalAveragePooling2D()(x))))


def test_a_residual_network_with_nested_models_keeps_its_certificate(tmp_path):
    model = residual_model()
    model.save(tmp_path / "model.keras")
    network = read_and_compare(tmp_path / "model.keras", [7, 7, 2], model)
    assert isinstance(network, LayerNetwork)
    assert np.isfinite(make_verifier("gloro", network, [0.1], {}).bounds).all()
    # Keras's own engine cannot cut off a nested softmax, and finds it by its values.
    native = read_and_compare(tmp_path / "model.keras", [7, 7, 2], model, native=True)
    inputs = np.random.default_rng(2).normal(size=(2, 7, 7, 2))
    assert native.hidden(inputs) == pytest.approx(network.hidden(inputs), abs=1e-4)


def rewrite(path, change, version="2.15.0"):
    """Changes each layer's settings in an .h5 file of a sequential model."""
    with h5py.File(path, "r+") as file:
        config = json.loads(file.attrs["model_config"])
        for layer in config["config"]["layers"]:
            change(layer["class_name"], layer["config"])
        file.attrs["model_config"], file.attrs["keras_version"] = json.dumps(config), version


@pytest.mark.parametrize("recurrent", [False, True])
def test_a_keras_2_file_has_keras_2s_hard_sigmoid_and_settings(tmp_path, recurrent, caplog):
    def model_with(activation):
        middle = layers.LSTM(3, recurrent_activation=activation) if recurrent else layers.Flatten()
        steps = [layers.SeparableConv1D(3, 2, activation=activation), middle, layers.Dense(2, "softmax")]
        return randomised(keras.Sequential([keras.Input([5, 2]), *steps]))

    def as_keras_2(kind, settings):
        dropped_since = {"SeparableConv1D": {"groups": 1, "kernel_constraint": None}, "LSTM": {"time_major": False}}
        settings |= dropped_since.get(kind, {})

    model_with("hard_sigmoid").save(tmp_path / "model.h5")
    rewrite(tmp_path / "model.h5", as_keras_2)
    network = read_and_compare(tmp_path / "model.h5", [5, 2], model_with(lambda x: keras.ops.clip(0.2 * x + 0.5, 0, 1)))
    assert isinstance(network, EngineNetwork) == recurrent
    assert "could not be compared" not in caplog.text


def test_a_setting_that_is_not_known_is_never_guessed_at(tmp_path):
    keras.Sequential([keras.Input([2]), layers.Dense(2, name="last")]).save(tmp_path / "model.h5")
    rewrite(tmp_path / "model.h5", lambda kind, settings: settings.update({"flipped": True} if kind == "Dense" else {}))
    with pytest.raises(InputError, match=r"Keras cannot load the network.*flipped"):
        read_network(tmp_path / "model.h5")


def test_without_tensorflow_a_warning_says_that_our_reading_is_unchecked(tmp_path):
    keras.Sequential([keras.Input([2]), keras.layers.Dense(2)]).save(tmp_path / "model.keras")
    program = (
        "import pathlib, sys; sys.modules['keras'] = None; from deepdecs.io.networks.reader import read_network; "
        "print(read_network(pathlib.Path(sys.argv[1])).outputs)"
    )
    result = subprocess.run([sys.executable, "-c", program, tmp_path / "model.keras"], capture_output=True, text=True)
    assert result.stdout == "2\n"
    assert "could not be checked against its own framework: keras is not installed" in result.stderr


def test_a_subclassed_model_gets_the_lines_that_export_it(tmp_path):
    class Mine(keras.Model):
        def call(self, x):
            return x

    model = Mine()
    model(np.zeros((1, 2)))
    model.save(tmp_path / "model.keras")
    with pytest.raises(InputError, match=r"(?s)'Mine' is a subclassed.*model\.export"):
        read_network(tmp_path / "model.keras")


def onnx_model(path, extra=()):
    random = np.random.default_rng(0)
    shapes = {"k": (4, 2, 3, 3), "b": (4,), "gain": (4,), "shift": (4,), "mean": (4,), "w": (3, 36), "c": (3,)}
    arrays = {name: random.normal(size=shape) / 3 for name, shape in shapes.items()} | {"var": np.full(4, 2.0)}
    steps = [
        ("Conv", ["k", "b"], {"pads": [1, 0, 1, 1]}),
        ("BatchNormalization", ["gain", "shift", "mean", "var"], {}),
        ("Relu", [], {}),
        *extra,
        ("MaxPool", [], {"kernel_shape": [2, 2], "strides": [2, 2]}),
        ("Flatten", [], {}),
        ("Gemm", ["w", "c"], {"transB": 1}),
        ("Softmax", [], {}),
    ]
    nodes = [
        helper.make_node(op, [f"x{n}", *more], [f"x{n + 1}"], **given) for n, (op, more, given) in enumerate(steps)
    ]
    ends = [
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["n", *shape])]
        for name, shape in (("x0", [2, 6, 7]), (f"x{len(steps)}", [3]))
    ]
    weights = [numpy_helper.from_array(array.astype(np.float32), name) for name, array in arrays.items()]
    graph = helper.make_graph(nodes, "net", *ends, weights)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)
    return lambda inputs: onnxruntime.InferenceSession(path).run(None, {"x0": inputs})[0]


@pytest.mark.parametrize(
    ("extra", "native", "kind"),
    [([], False, LayerNetwork), ([], True, EngineNetwork), ([("Sin", [], {})], False, EngineNetwork)],
)
def test_onnx(tmp_path, extra, native, kind):
    reference = onnx_model(tmp_path / "model.onnx", extra)
    assert isinstance(read_and_compare(tmp_path / "model.onnx", [2, 6, 7], reference, native=native), kind)


@pytest.mark.parametrize(("study", "outputs"), [("robot", 2), ("driver", 3)])
def test_the_authors_files_load(shared, study, outputs):
    network = read_network(shared / "data" / study / "model.h5")
    assert (type(network), network.outputs) == (LayerNetwork, outputs)


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_a_layer_that_holds_code_is_refused(tmp_path, suffix):
    path = tmp_path / f"model{suffix}"
    keras.Sequential([keras.Input([2]), layers.Lambda(lambda x: x, name="mine"), layers.Dense(2)]).save(path)
    with pytest.raises(InputError, match=r"layer 'mine' \(Lambda\) would run code"):
        read_network(path, native=True)


def test_a_configuration_that_names_another_module_is_refused(tmp_path):
    config = {"class_name": "Sequential", "config": {"layers": [{"module": "antigravity", "class_name": "fly"}]}}
    with zipfile.ZipFile(tmp_path / "model.keras", "w") as archive:
        archive.writestr("config.json", json.dumps(config))
        h5py.File(tmp_path / "weights", "w").close()
        archive.write(tmp_path / "weights", "model.weights.h5")
    with pytest.raises(InputError, match="would run code"):
        read_network(tmp_path / "model.keras")


@pytest.mark.parametrize("name", ["model.keras", "model.h5", "model.onnx"])
def test_a_file_that_is_cut_short(tmp_path, name):
    path = tmp_path / name
    onnx_model(path) if name.endswith("onnx") else keras.Sequential(MODELS["signal"]()).save(path)
    content = path.read_bytes()
    for size in (0, 3, len(content) // 2):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=name):
            read_network(path)
