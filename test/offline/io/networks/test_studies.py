"""A study's pictures, rows and scores, from its files to its counts."""

import numpy as np
import pytest
from PIL import Image

from deepdecs import InputError, Pipeline
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.perception.images import CameraFrame
from support.command import deepdecs
from support.onnx_models import Graph, coloured_pictures, red_detector, two_class_study

PICTURES, LABELS = coloured_pictures(20)
ALL_RIGHT, ALL_WRONG = [[10, 0], [0, 10]], [[0, 10], [10, 0]]
SCALED = {"file": "net.onnx", "scale": "1/255"}


def counts_of(folder, network, test, **more):
    return Pipeline(two_class_study(folder, network, {"test": test}, **more), folder / "out").quantify()


def picture_folder(folder):
    for number, (picture, label) in enumerate(zip(PICTURES, LABELS, strict=True)):
        (folder / ("clear", "hazard")[label]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(folder / ("clear", "hazard")[label] / f"{number}.png")
    return folder.name


def table(folder, values):
    rows = np.column_stack([values.reshape(len(values), -1), LABELS])
    np.savetxt(folder / "test.csv", rows, "%g", ",", header=",".join(["v"] * values[0].size + ["label"]), comments="")
    return "test.csv"


@pytest.mark.parametrize("layout", ["planar", "interleaved"])
def test_rows_of_pixels_are_read_in_the_order_that_their_values_show(tmp_path, layout):
    red_detector(tmp_path / "net.onnx")
    test = table(tmp_path, PICTURES.transpose(0, 3, 1, 2) if layout == "planar" else PICTURES)
    assert counts_of(tmp_path, {**SCALED, "channels_first": True}, test)[1].tolist() == ALL_RIGHT


def test_rows_that_show_no_order_need_the_study_to_say_it(tmp_path):
    red_detector(tmp_path / "net.onnx")
    noise = np.random.default_rng(0).integers(0, 256, (20, 3, 6, 8))
    noise[np.arange(20), 2 - 2 * LABELS] += 40
    network, test = {**SCALED, "channels_first": True}, table(tmp_path, noise)
    with pytest.raises(InputError, match=r"test\.csv: .*channel.*network\.rows"):
        counts_of(tmp_path, network, test)
    assert counts_of(tmp_path, {**network, "rows": "planar"}, test).sum(axis=0).tolist() == ALL_RIGHT


def test_a_network_that_takes_bgr_gets_it_from_files_and_from_frames(tmp_path):
    red_detector(tmp_path / "net.onnx")
    test = picture_folder(tmp_path / "test")
    assert counts_of(tmp_path, SCALED, test).sum(axis=0).tolist() == ALL_RIGHT
    study = two_class_study(tmp_path, {**SCALED, "colours": "bgr"}, {"test": test})
    assert Pipeline(study, tmp_path / "out").quantify().sum(axis=0).tolist() == ALL_WRONG
    Pipeline(study, tmp_path / "out").select()
    perceiver = Bundle.load(tmp_path / "out" / "controller.bundle").perceiver()
    assert perceiver.perceive(perceiver.observation_in(CameraFrame(PICTURES[1], "rgb8"))[None])[0] == [0]


def test_sizes_that_the_network_leaves_open_come_from_the_pictures(tmp_path):
    graph = Graph([3, "height", "width"])
    means = graph("Flatten", graph("GlobalMaxPool", graph("Sin", "x")))
    graph.save(tmp_path / "net.onnx", graph("MatMul", means, np.array([[-9.0, 9], [0, 0], [9, -9]])))
    assert counts_of(tmp_path, SCALED, picture_folder(tmp_path / "test")).sum(axis=0).tolist() == ALL_RIGHT


@pytest.mark.parametrize("columns", [slice(None), slice(1, None)])
def test_probabilities_in_the_place_of_logits(tmp_path, columns):
    hazard = np.abs(LABELS - np.repeat([0.03, 0.33], 10))
    test = table(tmp_path, np.column_stack([1 - hazard, hazard])[:, columns])
    assert counts_of(tmp_path, {"logits": True}, test).tolist() == [[[5, 0], [0, 5]]] * 2


def test_the_study_can_say_that_they_are_logits(tmp_path):
    test = table(tmp_path, np.eye(2)[LABELS])
    assert counts_of(tmp_path, {"logits": True, "output": "logits"}, test)[0].tolist() == ALL_RIGHT


def test_the_class_names_in_a_scikit_learn_export_give_the_order_of_its_outputs(tmp_path):
    graph = Graph([2])
    scores = graph("ZipMap", graph("Softmax", "x"), classlabels_strings=["faulty", "good"], domain="ai.onnx.ml")
    graph.save(tmp_path / "net.onnx", scores)
    np.savez(tmp_path / "test.npz", inputs=5 * np.eye(2)[1 - LABELS], labels=np.eye(2)[LABELS])
    assert counts_of(tmp_path, "net.onnx", "test.npz", classes=["good", "faulty"])[1].tolist() == ALL_RIGHT
    with pytest.raises(InputError, match=r"stand for faulty, good.*network\.classes"):
        counts_of(tmp_path, "net.onnx", "test.npz")


def test_new_weights_in_the_second_file_give_new_counts(tmp_path):
    graph = Graph([2])
    options = {"save_as_external_data": True, "location": "net.data", "size_threshold": 0}
    graph.save(tmp_path / "net.onnx", graph("MatMul", "x", np.eye(2)), **options)
    test = table(tmp_path, 5 * np.eye(2)[LABELS])
    assert counts_of(tmp_path, "net.onnx", test)[1].tolist() == ALL_RIGHT
    (tmp_path / "net.data").write_bytes((1 - np.eye(2, dtype=np.float32)).tobytes())
    assert counts_of(tmp_path, "net.onnx", test)[1].tolist() == ALL_WRONG


def test_a_saved_model_ends_the_command_with_code_2(tmp_path, write):
    write("saved/saved_model.pb", b"\x08\x01")
    study = two_class_study(tmp_path, "saved", {"test": table(tmp_path, np.eye(2)[LABELS])})
    result = deepdecs("quantify", study, "--out", tmp_path / "out")
    assert result.code == 2
    assert "tf2onnx.convert --saved-model" in result.err


def test_a_verifier_that_passes_everything_or_nothing_gets_a_warning(tmp_path, caplog):
    verifiers = [{"name": name, "kind": "margin", "thresholds": at} for name, at in (("lax", 0), ("strict", 99))]
    counts_of(tmp_path, {"logits": True}, table(tmp_path, 5 * np.eye(2)[LABELS]), verifiers=verifiers)
    assert "'lax' passes everything" in caplog.text
    assert "'strict' passes nothing" in caplog.text
