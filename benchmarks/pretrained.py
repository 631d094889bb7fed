"""A pretrained ResNet-18, with its own head, from folders of photographs to a validated bundle and the nodes.

PyTorch is no dependency of the project. TORCH_PYTHON names an interpreter that has it, if this one does not.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import Image

from benchmarks.datasets import public_file
from benchmarks.deployment import deployed, spin, with_short_holds
from benchmarks.workbench import ROOT, Figure, Unavailable, changed_study
from deepdecs import Pipeline, init, validate_bundle
from deepdecs.io.datasets import read_image
from deepdecs.pipeline.validation import LoopValidation
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Decision
from deepdecs_ros.nodes import messages

#: Which of every ten photographs go into each set.
_SETS = {"calibration": (0, 5), "test": (1, 4, 7), "new_site": (2, 8)}
_FRAMES = 50
_CLASSES, _FIRST_OBJECT = ["animal", "object"], 398
_VERIFIERS: list[dict[str, Any]] = [
    {"name": "confidence", "thresholds": 0.9},
    {"name": "conformal", "thresholds": 0.98},
    {"name": "agreement", "thresholds": 1, "options": {"changes": "flip"}},
]


def resnet(folder: Path) -> Iterator[Figure]:
    _prepare(folder)
    pipeline = Pipeline(_study(folder), folder / "out")
    counts = pipeline.quantify()
    ours, theirs = counts.sum(axis=0).tolist(), json.loads((folder / "pytorch.json").read_text(encoding="utf-8"))
    yield Figure("counts, true by predicted", str(ours), f"PyTorch's: {theirs}", ours == theirs)
    pipeline.synthesise()
    yield from _effects(counts, json.loads((folder / "out" / "setups.json").read_text(encoding="utf-8"))["setups"])
    pipeline.select()
    result = validate_bundle(folder / "out" / "controller.bundle", test=folder / "new_site")
    assert isinstance(result, LoopValidation), "the sorter is no mobile robot"
    for one in result.comparisons:
        yield Figure(
            "closed loop on other photographs", one.describe(), "not contradicted", result.conclusion != "disagrees"
        )
    yield from _latency(pipeline.select(setup="confidence"), folder)


def _prepare(folder: Path) -> None:
    """The starter study, with folders of photographs and the exported network."""
    photographs = sorted(public_file("n01440764_tench.JPEG").parent.glob("n*.JPEG"))  # one of each class, in order
    python = os.environ.get("TORCH_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import onnxscript, timm"]).returncode:
        raise Unavailable("it needs timm and onnxscript, here or in TORCH_PYTHON")
    init(folder)
    for role, digits in _SETS.items():
        for name in _CLASSES:
            (folder / role / name).mkdir(parents=True)
        for number, file in enumerate(photographs):
            if number % 10 in digits:
                shutil.copyfile(file, folder / role / _CLASSES[number >= _FIRST_OBJECT] / file.name)
    script = Path(__file__).with_name("resnet.py")
    subprocess.run([python, "-I", script, folder], check=True, stdout=subprocess.DEVNULL)


def _study(folder: Path) -> Path:
    """With the section that the docs show for this network. The sorter's "faulty" parts are the objects."""
    page = (ROOT / "docs" / "networks.md").read_text(encoding="utf-8")
    network = yaml.safe_load(page.split("```yaml\n")[1].split("```")[0])["network"]
    return changed_study(
        folder / "study.yaml",
        folder,
        classes=_CLASSES,
        data={"calibration": "calibration", "test": "test"},
        network=network | {"classes": dict(zip(_CLASSES, network["classes"].values(), strict=True))},
        verifiers=_VERIFIERS,
        search={"budget": 10, "reference": [0.05, 30]},
    )


def _effects(counts: Array, setups: dict[str, Any]) -> Iterator[Figure]:
    """What each verifier passes, and the share of the way from no verifier to perfect perception that it goes."""
    none, perfect = (setups[name]["hypervolume"] for name in ("none", "perfect"))

    def front(name: str) -> str:
        volume = setups[name]["hypervolume"]
        return f"hypervolume {volume:.4f}, {(volume - none) / (perfect - none):.0%} of the way"

    def errors(matrix: Array) -> int:
        return int(matrix.sum() - np.trace(matrix))

    yield Figure("hypervolume with no verifier, and with perfect perception", f"{none:.4f} and {perfect:.4f}")
    for position, name in enumerate(verifier["name"] for verifier in _VERIFIERS):
        passed = counts[np.arange(len(counts)) >> position & 1 == 1].sum(axis=0)
        shares = f"passes {passed.sum()} inputs and {errors(passed)} of {errors(counts.sum(axis=0))} errors"
        yield Figure(f"`{name}` alone", f"{shares}; {front(name)}")
    yield Figure("all three", front("+".join(verifier["name"] for verifier in _VERIFIERS)))


def _latency(bundle: Bundle, folder: Path) -> Iterator[Figure]:
    """Medians over `bgr8` frames of the photographs' own sizes. The three ways take turns, under one load."""
    perceiver, session = bundle.perceiver(), onnxruntime.InferenceSession(folder / "resnet.onnx")
    files = sorted(folder.glob("test/*/*.JPEG"))
    images = [read_image(file) for file in files[:: len(files) // _FRAMES]]
    seconds, same = [], 0
    # A frame that is lost is sent again, which must not pass for a frozen camera.
    parameters = "data_timeout:=10.0", "verdict_timeout:=10.0", "camera_timeout:=0.0"
    with deployed(with_short_holds(bundle), folder, *parameters):
        camera = _Camera()
        for image in images:
            height, width, _ = image.shape
            frame = Image(height=height, width=width, step=3 * width, encoding="bgr8")
            frame.data.frombytes(np.broadcast_to(image, (height, width, 3))[..., ::-1].tobytes())
            inputs, logits = perceiver.infer(image[None])
            bare, _ = _timed(session.run, None, {session.get_inputs()[0].name: inputs.astype(np.float32)})
            ours, _ = _timed(
                lambda m: perceiver.perceive(perceiver.observation_in(messages.frame_from(m))[None]), frame
            )
            through_nodes, decision = camera.send(frame)
            seconds.append([bare, ours, through_nodes])
            same += bool(decision.basis and decision.basis.predicted == _CLASSES[perceiver.classify(logits)[0]])
    yield Figure("frames that the nodes classify as their files", str(same), f"all {len(images)}", same == len(images))
    bare, *others = np.median(seconds, axis=0) * 1e3
    works = ("frame to class and confidence, in one process", "frame to decision, through the nodes")
    for work, time_taken in zip(works, others, strict=True):
        yield Figure(work, f"{time_taken:.1f} ms, {time_taken / bare:.2f} × bare ONNX Runtime ({bare:.1f} ms)")


def _timed(action: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    time.sleep(0.25)  # until the bare session's threads have stopped spinning, which slows whatever runs next
    began = time.perf_counter()
    result = action(*arguments)
    return time.perf_counter() - began, result


class _Camera:
    def __init__(self) -> None:
        self._node, self._executor = rclpy.create_node("camera"), SingleThreadedExecutor()
        self._executor.add_node(self._node)
        self._frames = self._node.create_publisher(Image, "observation", 10)
        self._decisions: list[Decision] = []
        self._node.create_subscription(DiagnosticArray, "decision", self._hear, 10)

    def _hear(self, message: DiagnosticArray) -> None:
        self._decisions.append(messages.decision_from(message))

    def send(self, frame: Image) -> tuple[float, Decision]:
        """The seconds until the decision on a frame. It is sent again while the nodes are still starting."""
        for _ in range(10):
            seconds, decision = _timed(self._decision_on, frame)
            if decision:
                return seconds, decision
        raise RuntimeError(f"the nodes gave no decision: {self._decisions[-1:]}")

    def _decision_on(self, frame: Image) -> Decision | None:
        stamp = self._node.get_clock().now().nanoseconds
        frame.header = messages.header(stamp)
        self._decisions.clear()
        self._frames.publish(frame)

        def answer() -> Decision | None:
            return next((one for one in self._decisions if one.stamp == stamp and not one.fault), None)

        spin(self._executor, 2.0, answer)
        return answer()


BENCHMARKS = (resnet,)
