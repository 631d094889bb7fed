"""The bundle: all that a robot needs, in one checksummed zip file. docs/bundle.md gives the format."""

import dataclasses
import functools
import hashlib
import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.atomic import to_json, write_atomically
from deepdecs_ros.bundle.format2.perceiver import SetPerceiver
from deepdecs_ros.bundle.promises import Promise
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.errors import BundleError, InputError
from deepdecs_ros.mobile.perceiver import PrimitivePerceiver
from deepdecs_ros.mobile.world import PAPER_WORLD, Crowding, World
from deepdecs_ros.perception.perceiver import Perceiver

FORMAT = 4
_LARGEST_COUNT = 2**53
_LARGEST_SIZE = 1e9  # in metres or seconds
#: What the zip, JSON and NumPy readers raise on a damaged part, and what this code raises on one of the wrong form.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, SyntaxError, tokenize.TokenError, MemoryError),
    *(RuntimeError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError),
)


@dataclass(frozen=True)
class Prediction:
    """What the model gives for a query: `low` to `high` holds at the bundle's confidence, whatever was chosen."""

    query: str
    value: float
    low: float
    high: float
    standard_error: float
    groups: int | None = None  # how many independent groups of inputs the error rests on; None if each input is one

    def pack(self) -> dict[str, Any]:
        return _given(dataclasses.asdict(self))

    @classmethod
    def unpack(cls, entry: Mapping[str, Any]) -> "Prediction":
        value, low, high, error = (float(entry[key]) for key in ("value", "low", "high", "standard_error"))
        return cls(entry["query"], value, low, high, error, entry.get("groups"))


@dataclass(frozen=True)
class ClassMix:
    """The classes' probabilities, where the model draws each class afresh. `samples` is None if they are exact."""

    probabilities: list[float]
    samples: int | None = None


@dataclass(frozen=True, eq=False)
class Bundle:
    """A controller, the perception that it was made for, and what is predicted of the two."""

    policy: Policy
    counts: Array  # (outcomes, true class, predicted class)
    perception: dict[str, bytes]  # see `pack_perceiver`; empty if the study had only matrices
    predictions: dict[str, Prediction]
    confidence: float
    simulated: dict[str, str] = field(default_factory=dict)  # what the simulation measures → name of its prediction
    class_mix: ClassMix | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    world: World | None = None  # None for the paper's world, and for systems that are no robot
    crowding: Crowding | None = None
    format: int = FORMAT  # a loaded bundle is saved as it came
    #: For the guarantee monitor, by an objective's name or a constraint's text. Format 1 has none.
    promises: dict[str, Promise] = field(default_factory=dict)

    def __post_init__(self) -> None:
        classes = len(self.policy.classes)
        if self.counts.shape != (math.prod(self.policy.grades), classes, classes) or self.counts.min() < 0:
            raise BundleError("the confusion counts do not fit the table's classes and verifiers")
        if not set(self.simulated.values()) <= set(self.predictions):
            raise BundleError("a simulated quantity has no prediction")
        for promise in self.promises.values():
            promise.check(self.counts.shape)
        if self.perception:
            description = json.loads(self.perception["perception.json"])
            verifiers = [(entry["name"], len(entry["thresholds"]) + 1) for entry in description["verifiers"]]
            expected = [(verifier.name, len(verifier.words)) for verifier in self.policy.verifiers]
            if verifiers != expected or len(description["output_classes"]) != classes:
                raise BundleError("the network and verifiers are not those that the table was made for")

    @functools.cached_property
    def id(self) -> str:
        """A short checksum of all parts, by which nodes know that they loaded the same bundle."""
        return checksum(self._parts())[:16]

    @property
    def top_speed(self) -> float:
        """The speed in m/s that the prediction is for. Infinite for a system that is no robot."""
        if self.world:
            return self.world.speed
        return PAPER_WORLD.speed if self.simulated else math.inf

    @property
    def simulated_predictions(self) -> dict[str, Prediction]:
        """By the quantity that a simulation measures."""
        return {quantity: self.predictions[name] for quantity, name in self.simulated.items()}

    def perceiver(self) -> Perceiver:
        """The network and verifiers. Only nodes that run them pay for loading them."""
        if not self.perception:
            raise BundleError("the bundle has no network, because its study gave only confusion matrices")
        stored = unpack_perceiver(self.perception)
        if self.world is None:
            return stored
        return SetPerceiver.of(stored) if self.world.is_ideal else PrimitivePerceiver.of(stored)

    def save(self, path: Path | str) -> None:
        """Atomically. Equal bundles give equal bytes."""
        write_atomically(Path(path), self.to_bytes())

    def to_bytes(self) -> bytes:
        parts = self._parts()
        manifest = {"format": self.format, "sha256": {name: sha256(content) for name, content in parts.items()}}
        return zip_parts({"manifest.json": to_json(manifest).encode(), **parts})

    @classmethod
    def load(cls, path: Path | str) -> "Bundle":
        """Raises BundleError, which names the file, for anything but a whole bundle. It runs no code from the file."""
        try:
            return cls._from_parts(unzip_parts(Path(path)))
        except OSError as error:
            raise BundleError(f"{path}: the bundle cannot be read: {error.strerror or error}") from None
        except InputError as error:
            raise BundleError(f"{path}: {error}") from None
        except _DAMAGE as error:
            raise BundleError(f"{path}: not a bundle, or a damaged one ({type(error).__name__}: {error})") from None

    def _parts(self) -> dict[str, bytes]:
        # Each part names the one that it was derived from, so that parts of two bundles cannot be mixed.
        counts = to_json({"perception": checksum(self.perception), "counts": self.counts.tolist()}).encode()
        controller = to_json({"counts": sha256(counts), "policy": self.policy.pack()}).encode()
        evidence = {
            "controller": sha256(controller),
            "predictions": {name: entry.pack() for name, entry in self.predictions.items()},
            "confidence": self.confidence,
            "simulated": self.simulated,
            "class_mix": dataclasses.asdict(self.class_mix) if self.class_mix else None,
            "provenance": self.provenance,
            **_given({"world": self.world and self.world.pack(), "crowding": self.crowding}),
            **_given({"promises": {name: one.pack() for name, one in self.promises.items()} or None}),
        }
        texts = {"counts.json": counts, "controller.json": controller, "evidence.json": to_json(evidence).encode()}
        return {**self.perception, **texts}

    @classmethod
    def _from_parts(cls, parts: dict[str, bytes]) -> "Bundle":
        stored_format = _take_manifest(parts)
        counts, controller, evidence = (parts.pop(f"{name}.json") for name in ("counts", "controller", "evidence"))
        perception = parts  # all the rest
        counted, table, claims = map(json.loads, (counts, controller, evidence))
        links = (counted["perception"], table["counts"], claims["controller"])
        if links != (checksum(perception), sha256(counts), sha256(controller)):
            raise BundleError("the bundle's network, counts, table and predictions do not belong together")
        if not all(type(count) is int for count in np.array(counted["counts"], dtype=object).flat):
            raise BundleError("the confusion counts are not all whole numbers")
        bundle = cls(
            policy=Policy.unpack(table["policy"]),
            counts=np.array(counted["counts"], dtype=np.int64),
            perception=perception,
            predictions={name: Prediction.unpack(entry) for name, entry in claims["predictions"].items()},
            confidence=claims["confidence"],
            simulated=claims["simulated"],
            class_mix=ClassMix(**claims["class_mix"]) if claims["class_mix"] else None,
            provenance=claims["provenance"],
            world=World.unpack(claims["world"]) if "world" in claims else None,
            crowding=Crowding(*claims["crowding"]) if "crowding" in claims else None,
            format=stored_format,
            promises={name: Promise.unpack(entry) for name, entry in claims.get("promises", {}).items()},
        )
        bundle._check_values()
        return bundle

    def _check_values(self) -> None:
        """Checksums say that a file is as it was written, and not that it was written by a sound program."""
        classes, mix = len(self.policy.classes), self.class_mix
        groups = [prediction.groups for prediction in self.predictions.values() if prediction.groups is not None]
        sound = {
            "confidence": 0 < self.confidence < 1,
            "confusion counts": 0 < self.counts.sum(dtype=float) < _LARGEST_COUNT,
            "numbers of groups": all(1 <= count < _LARGEST_COUNT for count in groups),
            "class mix": not mix or (_is_distribution(mix.probabilities, classes) and (mix.samples or 1) >= 1),
            "provenance": isinstance(self.provenance, dict),
            "world": not self.world or (classes == (2 if self.world.is_ideal else 3) and _is_physical(self.world)),
            "crowding": all(0 <= people < math.inf for people in self.crowding or ()),
        }
        for name, is_sound in sound.items():
            if not is_sound:
                raise BundleError(f"the bundle has an impossible value in its {name}")


def _take_manifest(parts: dict[str, bytes]) -> int:
    """Remove the manifest, check the other parts against it, and give the format."""
    if "manifest.json" not in parts:
        raise BundleError("not a bundle: this zip file has no manifest.json at its top level")
    manifest = json.loads(parts.pop("manifest.json"))
    if manifest["format"] not in range(1, FORMAT + 1):
        raise BundleError(f"the bundle has format {manifest['format']}, and this release reads 1 to {FORMAT}")
    for name in sorted({*parts, *manifest["sha256"]}):
        if name not in parts or sha256(parts[name]) != manifest["sha256"].get(name):
            raise BundleError(f"the bundle is damaged: {name} is missing or does not match its checksum")
    return int(manifest["format"])


def _is_distribution(chances: list[float], size: int) -> bool:
    return len(chances) == size and min(chances) >= 0 and abs(math.fsum(chances) - 1) < 1e-3


def _is_physical(world: World) -> bool:
    sensor = world.sensor
    positive = [world.speed, world.look, world.horizon, world.patience, sensor.range, sensor.rate]
    optional = [world.acceleration, world.deceleration, world.slow, sensor.dropout_time, sensor.scan]
    positive += [sensor.field_of_view, *world.route_speeds, *(size for size in optional if size is not None)]
    in_scale = all(1 / _LARGEST_SIZE < size <= _LARGEST_SIZE for size in [*positive, *world.leg_lengths])
    may_be_zero = [world.radius, world.agent_radius, world.latency, sensor.noise, sensor.dropouts]
    places = [*np.ravel(world.walls.rows), *np.ravel(sensor.mounts), world.shape.circumscribed_radius]
    in_scale = in_scale and all(abs(value) < _LARGEST_SIZE for value in places)
    return in_scale and world.latency < world.horizon and all(0 <= size < _LARGEST_SIZE for size in may_be_zero)


def pack_perceiver(perceiver: Perceiver) -> dict[str, bytes]:
    """The bundle's parts for the network and verifiers, by file name."""
    description, files = perceiver.pack()
    return {"perception.json": to_json(description).encode(), **files}


def unpack_perceiver(parts: Mapping[str, bytes]) -> Perceiver:
    try:
        return Perceiver.unpack(json.loads(parts["perception.json"]), parts)
    except _DAMAGE as error:
        raise BundleError(f"the bundle's network is damaged ({type(error).__name__}: {error})") from None


def _given(entries: dict[str, Any]) -> dict[str, Any]:
    """What format 1 lacks is left out where it is not used, so that a bundle of that format keeps its id."""
    return {key: value for key, value in entries.items() if value is not None}


MAX_BYTES = 2**31


def zip_parts(parts: Mapping[str, bytes]) -> bytes:
    """A zip file with no dates in it, so that equal parts give equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in parts.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def unzip_parts(path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise BundleError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GiB")
        return {entry.filename: archive.read(entry) for entry in archive.infolist() if not entry.is_dir()}


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def checksum(parts: Mapping[str, bytes]) -> str:
    """One for all the parts and their names, in whatever order."""
    return sha256("".join(f"{name}:{sha256(parts[name])}\n" for name in sorted(parts)).encode())
