import json
import shutil

import numpy as np
import pytest
from PIL import Image

from deepdecs import InputError, Pipeline
from deepdecs.api.studies import load_study
from deepdecs.io.networks.study_network import bare_perceiver, check_output_order
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.perception.images import CameraFrame
from support import SHARED
from support.command import deepdecs
from support.onnx_models import Graph, coloured_pictures, red_detector, run_onnx, two_class_study

PICTURES, LABELS = coloured_pictures(20)
ALL_RIGHT = [[10, 0], [0, 10]]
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
    study = two_class_study(tmp_path, {**SCALED, "colours": "bgr", "classes": ["hazard", "clear"]}, {"test": test})
    assert Pipeline(study, tmp_path / "out").quantify().sum(axis=0).tolist() == ALL_RIGHT
    Pipeline(study, tmp_path / "out").select()
    perceiver = Bundle.load(tmp_path / "out" / "controller.bundle").perceiver()
    assert perceiver.perceive(perceiver.observation_in(CameraFrame(PICTURES[1], "rgb8"))[None])[0] == [1]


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
    (tmp_path / "net.data").write_bytes((np.eye(2, dtype=np.float32) / 10).tobytes())
    assert counts_of(tmp_path, "net.onnx", test)[0].tolist() == ALL_RIGHT  # and no longer confident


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


def published_head(path, shape):
    """Six outputs, for normalised 6×8 images."""
    graph, random = Graph(shape), np.random.default_rng(0)
    return graph.save(path, graph("MatMul", graph("Flatten", graph("Sin", "x")), random.normal(size=(144, 6))))


def as_torchvision(image, resize, mean, std):
    """Resize, CenterCrop, ToTensor and Normalize, as its documentation defines them."""
    image, short = image.convert("RGB"), min(image.size)
    size = resize[::-1] if isinstance(resize, list) else [int(resize * side / short) for side in image.size]
    left, top = round((size[0] - 8) / 2), round((size[1] - 6) / 2)
    pixels = np.asarray(image.resize(size, Image.BILINEAR).crop((left, top, left + 8, top + 6)))
    return ((pixels / 255 - mean) / std).transpose(2, 0, 1).astype(np.float32)


@pytest.mark.parametrize(
    ("shape", "sizing"),
    [([3, 6, 8], {"resize": 9}), ([3, 6, 8], {"resize": [6, 8]}), ([3, "h", "w"], {"resize": 9, "crop": [6, 8]})],
)
def test_a_published_network_sees_test_images_and_live_frames_alike(tmp_path, shape, sizing):
    random, mean, std = np.random.default_rng(1), [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
    images = [Image.fromarray(random.integers(0, 256, (*random.integers(5, 40, 2), 3), np.uint8)) for _ in range(60)]
    images[7] = images[7].convert("L")
    inputs = [as_torchvision(image, sizing["resize"], mean, std) for image in images]
    published_head(tmp_path / "net.onnx", shape)
    logits = np.concatenate([run_onnx(tmp_path / "net.onnx", one[None])[0] for one in inputs])
    predicted = np.isin(logits.argmax(axis=1), [1, 2, 5]).astype(int)
    labels, expected = predicted ^ (np.arange(60) < 9), np.zeros((2, 2), int)
    np.add.at(expected, (labels, predicted), 1)
    for number, (image, label) in enumerate(zip(images, labels, strict=True)):
        (tmp_path / "test" / ("clear", "hazard")[label]).mkdir(parents=True, exist_ok=True)
        image.save(tmp_path / "test" / ("clear", "hazard")[label] / f"{number}.png")
    network = {
        "file": "net.onnx",
        **sizing,
        "mean": mean,
        "std": std,
        "classes": {"clear": "rest", "hazard": ["1-2", 5]},
    }
    verifiers = [{"name": "agreement", "thresholds": 1}]
    pipeline = Pipeline(two_class_study(tmp_path, network, {"test": "test"}, verifiers), tmp_path / "out")
    assert pipeline.quantify().sum(axis=0).tolist() == expected.tolist()
    pipeline.select()
    perceiver = Bundle.load(tmp_path / "out" / "controller.bundle").perceiver()
    for image, wanted, its_class in zip(images, inputs, predicted, strict=True):
        frame = CameraFrame(np.asarray(image.convert("RGB")).astype(np.uint16) * 257, "rgb16")
        scaled, found = perceiver.infer(perceiver.observation_in(frame)[None])
        np.testing.assert_allclose(scaled[0], wanted, atol=1e-6)
        assert perceiver.classify(found) == [its_class]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "6 outputs for 2 classes; give the outputs of each under network.classes"),
        ({"classes": {"clear": "0-3", "hazard": "3-5"}}, "output 3 is both clear and hazard"),
        ({"classes": {"clear": "0-5", "hazard": "rest"}}, "hazard: has no output"),
        ({"classes": {"clear": "1-6", "hazard": 0}}, "not among the outputs 0 to 5"),
        ({"classes": {"clear": "tabby", "hazard": 0}}, "no output 'tabby'"),
        ({"crop": 5}, "network.crop does not fit the network's input of 6×8×3"),
        ({"resize": 4}, "resized to 4×5, which cannot be cropped to 6×8"),
        ({"mean": [0.5, 0.5], "std": [1, 1, 1]}, "one for each feature or channel"),
    ],
)
def test_a_description_that_does_not_fit_the_network_is_refused(tmp_path, keys, cause):
    published_head(tmp_path / "net.onnx", [3, 6, 8])
    with pytest.raises(InputError, match=cause):
        counts_of(tmp_path, {"file": "net.onnx", **keys}, picture_folder(tmp_path / "test"))


@pytest.mark.parametrize("outputs", ["dacb", "abdc", "bcad"])
def test_permuted_outputs_are_refused_with_the_order_that_mends_them(tmp_path, outputs):
    def checked(network):
        study = load_study(two_class_study(tmp_path, network, {"test": "test.npz"}, [], classes="abcd"))
        perceiver, counts = bare_perceiver(study, study.network, tmp_path), np.zeros((1, 4, 4), int)
        np.add.at(counts[0], (labels, perceiver.perceive(logits[:, ["abcd".index(one) for one in outputs]])[0]), 1)
        check_output_order(study, perceiver, counts)
        return np.trace(counts[0])

    labels = np.arange(120) % 4
    logits = np.random.default_rng(0).normal(size=(120, 4)) + 3 * np.eye(4)[labels]
    np.savez(tmp_path / "test.npz", inputs=logits, labels=labels)
    for network in ({"logits": True}, {"logits": True, "classes": list("cdab")}):
        with pytest.raises(InputError, match=rf"classes: \[{', '.join(outputs)}\]"):
            checked(network)
    assert checked({"logits": True, "classes": list(outputs)}) == (logits.argmax(axis=1) == labels).sum()


CASES = SHARED / "cases" / "networks"
#: No counts can be right for the first. The second's file does not say which output is which.
REFUSED = ("dropout_training", "onnx_alphabetical")


def case(folder):
    needs_tensorflow = any(file.suffix in (".keras", ".h5") for file in folder.iterdir())
    return pytest.param(folder.name, marks=[pytest.mark.slow] * needs_tensorflow)


def check_counts(name, study, out):
    expected, counts = json.loads((CASES / name / "expected.json").read_text()), Pipeline(study, out).quantify()
    assert np.abs(counts.sum(axis=0) - expected["confusion"]).sum() <= 2 * expected.get("rows_may_differ", 0)
    least, most = expected.get("confident_between", [expected["confident"] - 1, expected["confident"] + 1])
    assert least <= counts[1::2].sum() <= most


@pytest.mark.parametrize("name", [case(study.parent) for study in sorted(CASES.glob("*/study.yaml"))] or ["none"])
def test_the_counts_are_the_frameworks(shared, tmp_path, name):
    if name in REFUSED:
        with pytest.raises(
            InputError, match=json.loads((CASES / name / "expected.json").read_text())["or_refused_naming"]
        ):
            Pipeline(CASES / name / "study.yaml", tmp_path).quantify()
    else:
        check_counts(name, CASES / name / "study.yaml", tmp_path)


def test_the_order_that_a_refusal_gives_leads_to_the_right_counts(shared, tmp_path):
    study = (
        shutil.copytree(CASES / "onnx_alphabetical", tmp_path / "case", copy_function=shutil.copyfile) / "study.yaml"
    )
    with pytest.raises(InputError, match=r"2\.5%.*97\.5%") as refusal:
        Pipeline(study, tmp_path / "out").quantify()
    study.write_text(study.read_text().replace("network: {", f"network: {{{str(refusal.value).split('`')[1]}, "))
    check_counts("onnx_alphabetical", study, tmp_path / "out")
