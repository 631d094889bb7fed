"""A pretrained ResNet-18, from `init` to camera frames through the nodes.

PyTorch is no dependency of the project. TORCH_PYTHON names an interpreter that has it, if this one does not.
"""

import json
import os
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
from PIL import Image as Pillow
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import Image
from sklearn.datasets import load_digits

from benchmarks.deployment import deployed, spin, with_short_holds
from benchmarks.workbench import Figure, Unavailable
from deepdecs import Pipeline, init
from deepdecs.io.datasets import read_image
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Decision
from deepdecs_ros.nodes import messages

_SIZES = {"train": 500, "calibration": 200, "test": 400}
_SIDE, _FRAMES = 224, 100
_CLASSES = ["good", "faulty"]
_MEAN, _SPREAD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
_VERIFIERS: list[dict[str, Any]] = [
    {"name": "confidence", "thresholds": 0.9, "options": {"temperature": 1}},  # as resnet.py counts it
    {"name": "gloro", "thresholds": 0.05},
    {"name": "agreement", "thresholds": 1, "options": {"changes": ["shift", "brightness"], "shift": 14}},
    {"name": "distance", "thresholds": 0.2},
]


def resnet(folder: Path) -> Iterator[Figure]:
    _prepare(folder)
    pipeline = Pipeline(_study(folder), folder / "out")
    counts = pipeline.quantify()
    theirs = np.array(json.loads((folder / "pytorch.json").read_text(encoding="utf-8")))
    ours = counts.reshape(-1, 2, 2, 2).sum(axis=0)  # (confident, true, predicted)
    measured, target = (f"{one.sum(axis=0).tolist()}, {one[1].sum()} confident" for one in (ours, theirs))
    yield Figure("counts, true by predicted", measured, f"PyTorch's: {target}", bool((ours == theirs).all()))
    pipeline.synthesise()
    yield from _effects(counts, json.loads((folder / "out" / "setups.json").read_text(encoding="utf-8"))["setups"])
    yield from _latency(pipeline.select(setup="confidence"), folder)


def _prepare(folder: Path) -> None:
    """The starter study, with the UCI digits for parts: those from 5 up are faulty."""
    python = os.environ.get("TORCH_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import huggingface_hub, onnxscript, PIL, safetensors, torch"]).returncode:
        raise Unavailable(
            "it needs torch, onnxscript, safetensors, huggingface_hub and pillow, here or in TORCH_PYTHON"
        )
    init(folder)
    digits = load_digits()
    order = iter(np.random.default_rng(0).permutation(len(digits.target)))
    for role, size in _SIZES.items():
        for number in (next(order) for _ in range(size)):
            path = folder / role / _CLASSES[int(digits.target[number] >= 5)] / f"{number}.png"
            path.parent.mkdir(parents=True, exist_ok=True)
            # Dark ink on a yellowish ground, so that the order of the channels matters.
            colours = (1 - digits.images[number, :, :, None] / 16) * np.array([250, 220, 140])
            Pillow.fromarray(colours.astype(np.uint8)).resize((_SIDE, _SIDE), Pillow.Resampling.BICUBIC).save(path)
    script = Path(__file__).with_name("resnet.py")
    subprocess.run([python, "-I", script, folder], check=True, stdout=subprocess.DEVNULL)


def _study(folder: Path) -> Path:
    path = folder / "study.yaml"
    study = yaml.safe_load(path.read_text(encoding="utf-8"))
    study["data"] = {"calibration": "calibration", "test": "test"}
    scaling = {"scale": (1 / 255 / _SPREAD).tolist(), "offset": (-_MEAN / _SPREAD).tolist()}
    study |= {"network": {"file": "resnet.onnx", **scaling}, "verifiers": _VERIFIERS}
    study["search"] = {"budget": 10, "reference": [0.05, 30]}
    path.write_text(yaml.safe_dump(study, sort_keys=False), encoding="utf-8")
    return path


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
    yield Figure("all four", front("+".join(verifier["name"] for verifier in _VERIFIERS)))


def _latency(bundle: Bundle, folder: Path) -> Iterator[Figure]:
    """Medians over `bgr8` frames. The three ways take turns, so that all meet the same state of the machine."""
    perceiver, session = bundle.perceiver(), onnxruntime.InferenceSession(folder / "resnet.onnx")
    files = sorted(folder.glob("test/*/*.png"))
    pictures = [read_image(file) for file in files[:: max(len(files) // _FRAMES, 1)]]
    seconds, same = [], 0
    with deployed(with_short_holds(bundle), folder, "data_timeout:=10.0", "verdict_timeout:=10.0"):
        camera = _Camera()
        for picture in pictures:
            frame = Image(height=_SIDE, width=_SIDE, step=3 * _SIDE, encoding="bgr8")
            frame.data.frombytes(picture[..., ::-1].tobytes())
            scaled = ((picture / 255 - _MEAN) / _SPREAD).transpose(2, 0, 1)[None].astype(np.float32, order="C")
            bare, (logits,) = _timed(session.run, None, {session.get_inputs()[0].name: scaled})
            ours, _ = _timed(
                lambda m: perceiver.perceive(perceiver.observation_in(messages.frame_from(m))[None]), frame
            )
            through_nodes, decision = camera.send(frame)
            seconds.append([bare, ours, through_nodes])
            same += bool(decision.basis and decision.basis.predicted == _CLASSES[logits.argmax()])
    target = f"all {len(pictures)}"
    yield Figure("frames that the nodes give ONNX Runtime's class", str(same), target, same == len(pictures))
    bare, *others = np.median(seconds, axis=0) * 1e3
    works = ("frame to class and confidence, in one process", "frame to decision, through the nodes")
    for work, time_taken in zip(works, others, strict=True):
        measured = f"{time_taken:.1f} ms, {time_taken / bare:.2f} × bare ONNX Runtime ({bare:.1f} ms)"
        yield Figure(work, measured, "1.3 ×", time_taken <= 1.3 * bare)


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
        for _ in range(60):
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
