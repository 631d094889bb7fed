"""Small ONNX networks, and studies around them."""

import numpy as np
import onnx
import onnxruntime
import yaml
from onnx import TensorProto, helper, numpy_helper

MODEL = """dtmc
module ManagedComponents
  z : [0..3] init 0;
  [arrive] t=1 & z=0 -> (z'=1);
  [act] t=1 & z=1 -> (z'=stop ? 3 : 2);
  [rest] t=1 & z>1 -> true;
endmodule
module EnvironmentMonitor
  k : [1..2] init 1;
  [monitor] t=2 -> 0.5:(k'=1) + 0.5:(k'=2);
endmodule
const double x1;
const double x2;
module Controller
  stop : bool init false;
  [decide] t=3 & k=1 -> x1:(stop'=true) + (1-x1):(stop'=false);
  [decide] t=3 & k=2 -> x2:(stop'=true) + (1-x2):(stop'=false);
endmodule
module Turn
  t : [1..3] init 1;
  [arrive] true -> (t'=2);
  [monitor] true -> (t'=3);
  [decide] true -> (t'=1);
endmodule
label "wrong" = (z=2 & k=2) | (z=3 & k=1);
"""


class Graph:
    """Built node by node from the input "x". An array among a node's inputs becomes a constant."""

    def __init__(self, shape, *, batch="n", element=TensorProto.FLOAT, opset=19):
        self._input, self._opset = helper.make_tensor_value_info("x", element, [batch, *shape]), opset
        self._nodes, self._constants, self._random = [], [], np.random.default_rng(0)

    def weights(self, *shape):
        return self._random.normal(size=shape) / np.prod(shape[1:], initial=2) ** 0.5

    def __call__(self, operator, *inputs, outputs=1, **attributes):
        names = [f"{operator}{len(self._nodes)}{'_' * number}" for number in range(outputs)]
        self._nodes.append(helper.make_node(operator, list(map(self._named, inputs)), names, **attributes))
        return names[0] if outputs == 1 else names

    def _named(self, value):
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype == float else array
        self._constants.append(numpy_helper.from_array(array, f"constant{len(self._constants)}"))
        return self._constants[-1].name

    def save(self, path, *outputs, **options):
        opsets = [helper.make_opsetid("", self._opset), helper.make_opsetid("ai.onnx.ml", 1)]
        graph = helper.make_graph(self._nodes, "net", [self._input], [], self._constants)
        model = onnx.shape_inference.infer_shapes(helper.make_model(graph, opset_imports=opsets, ir_version=9))
        described = {value.name: value for value in model.graph.value_info}
        model.graph.output.extend(described.get(name, onnx.ValueInfoProto(name=name)) for name in outputs)
        onnx.save(model, path, **options)
        return path


def run_onnx(path, inputs):
    """ONNX Runtime's own outputs."""
    return onnxruntime.InferenceSession(path).run(None, {"x": inputs})


def two_class_study(folder, network, data, verifiers=None, classes=("clear", "hazard")):
    """A study that stops for its second class. By default it has the confidence verifier, at 0.9."""
    confidence = {"name": "confidence", "thresholds": 0.9, "options": {"temperature": 1}}
    study = {
        "classes": list(classes),
        "data": data,
        "network": network,
        "verifiers": [confidence] if verifiers is None else verifiers,
        "model": "model.pm",
        "requirements": {"objectives": {"wrong": {"minimise": 'P=? [F "wrong"]'}}},
        "search": {"grid": 1},
        "runtime": {
            "actions": {"halt": {"set": {"stop": True}}, "go": {"set": {"stop": False}}},
            "safe_action": "halt",
            "hold": 1,
        },
    }
    (folder / "model.pm").write_text(MODEL)
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    return folder / "study.yaml"


def red_detector(path):
    """For 6×8 RGB pictures from 0 to 1, with channels first: a hazard is more red than blue."""
    graph = Graph([3, 6, 8])
    means = graph("Flatten", graph("GlobalAveragePool", graph("Relu", "x")))
    return graph.save(path, graph("MatMul", means, np.array([[-8.0, 8], [0, 0], [8, -8]])))


def coloured_pictures(count, seed=0):
    """(count, 6, 8, 3) 8-bit RGB, smooth from row to row, and their classes by `red_detector`."""
    random = np.random.default_rng(seed)
    labels = np.arange(count) % 2
    pictures = random.integers(40, 120, (count, 1, 8, 3)) + 8 * np.arange(6)[:, None, None]
    pictures[np.arange(count), :, :, 2 - 2 * labels] += 90
    return pictures.astype(np.uint8), labels
