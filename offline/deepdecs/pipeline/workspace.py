"""The output folder, and its record of what each stage was made from.

A stage depends on every key of the study except those in `IGNORED`. So a new key can at worst make a stage run again
for nothing; it cannot make one reuse stale results.
"""

import hashlib
import json
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from deepdecs.feedback import log, stage_log
from deepdecs.io.datasets import files_under
from deepdecs.io.files import refuse_to_overwrite
from deepdecs.study.schema import Study
from deepdecs_ros import __version__
from deepdecs_ros.atomic import to_json, write_atomically
from deepdecs_ros.bundle.contents import sha256
from deepdecs_ros.errors import InputError

Files = Mapping[str, str | bytes]
BUNDLE, DRIVES = "controller.bundle", "drives.csv"
#: The stages whose files are about one bundle.
RESULT_STAGES = ("simulate", "validate", "report")
_RECORD = "stages.json"
_FORMAT = 1


class Workspace:
    def __init__(self, folder: Path, inputs: list[Path]) -> None:
        self.folder, self._inputs = folder, inputs
        self._checksums: dict[Path, str] = {}
        self._announced: set[str] = set()
        self._stages = self._stored_record()

    def _stored_record(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / _RECORD).read_text(encoding="utf-8"))["stages"])
        except (OSError, ValueError, KeyError, TypeError):
            return {}

    @property
    def is_as_left(self) -> bool:
        """Whether no other command has run a stage in the folder since this one did."""
        return self._stored_record() == self._stages

    def stage(self, name: str, inputs: Any, produce: Callable[[], Files], *, force: bool = False) -> str:
        """Bring the stage's files up to date with `inputs`. Returns a checksum of them, for later stages' inputs."""
        if force or not self.is_current(name, inputs):
            stage_log.info(f"{name}: running")
            self.store(name, inputs, produce())
        elif name not in self._announced:
            stage_log.info(f"{name}: up to date")
        self._announced.add(name)
        return self._key(self._stages[name]["files"])

    def store(self, name: str, inputs: Any, contents: Files) -> None:
        """Write a stage's files, and remove those that it made last time and no longer does."""
        files = {file: _as_bytes(content) for file, content in contents.items()}
        refuse_to_overwrite([self.folder / file for file in (*files, _RECORD)], self._inputs)
        for file, content in files.items():
            write_atomically(self.folder / file, content)
        self._remove_files(set(self._stages.get(name, {}).get("files", ())) - set(files))
        checksums = {file: sha256(content) for file, content in files.items()}
        self._stages[name] = {"inputs": self._key(inputs), "files": checksums}
        self._save_record()

    def discard_results(self, *, keep: Collection[str] = ()) -> None:
        """Remove what any check or report left about the folder's bundle, before another takes its place."""
        stale = [name for name in self._stages if name.split()[0] in RESULT_STAGES and name not in keep]
        files = {file: known for name in stale for file, known in self._stages.pop(name)["files"].items()}
        if (self.folder / DRIVES).is_file() and checksum(self.folder / DRIVES) in files.values():  # a stage's copy
            files[DRIVES] = ""
        if files:
            self._remove_files(files)
            self._save_record()
            log.info(f"removed the results of the previous bundle from {self.folder}")

    def store_check(self, stage: str, bundle: str, files: Files) -> None:
        """Write the results on a bundle that was checked without its study, in place of those on any other."""
        name = f"{stage} (bundle)"
        others = [one for key, one in self._stages.items() if key.endswith(" (bundle)")]
        if any(one["inputs"] != self._key(bundle) for one in others):
            self.discard_results()
        self.store(name, bundle, files)

    def _remove_files(self, files: Collection[str]) -> None:
        """Only within the folder, and never an input. Folders that this empties go too."""
        root, inputs = self.folder.resolve(), [path.resolve() for path in self._inputs]
        for file in files:
            path = (root / file).parent.resolve() / Path(file).name
            if root in path.parents and path.is_file() and not any(map(path.is_relative_to, inputs)):
                path.unlink()
                if path.parent != root and not any(path.parent.iterdir()):
                    path.parent.rmdir()

    def _save_record(self) -> None:
        write_atomically(self.folder / _RECORD, to_json({"format": _FORMAT, "stages": self._stages}))

    def is_current(self, name: str, inputs: Any) -> bool:
        record = self._stages.get(name, {})
        return record.get("inputs") == self._key(inputs) and all(
            (self.folder / file).is_file() and checksum(self.folder / file) == known
            for file, known in record["files"].items()
        )

    def verify(self, *stages: str) -> None:
        """Raises InputError unless their files are still those that these stages made."""
        for stage in stages:
            for file, known in self._stages[stage]["files"].items():
                if checksum(self.folder / file) != known:
                    raise InputError(
                        f"{self.folder / file}: something else changed it after the stage '{stage}', so the network, "
                        "the counts and the front may not belong together; run the command again"
                    )

    def read(self, file: str) -> Any:
        """A JSON file of a stage, or None if there is none to read."""
        try:
            return json.loads((self.folder / file).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None

    def copy_output(self, stage: str, file: str, to: str) -> None:
        """If the stage made such a file."""
        if file in self._stages[stage]["files"]:
            refuse_to_overwrite([self.folder / to], self._inputs)
            write_atomically(self.folder / to, (self.folder / file).read_bytes())

    def checksum_of(self, path: Path) -> str:
        if path not in self._checksums:
            self._checksums[path] = checksum(path)
        return self._checksums[path]

    def _key(self, inputs: Any) -> str:
        """Files count by their content, so that a study can be moved."""

        def plain(value: Any) -> Any:
            return value.model_dump() if isinstance(value, BaseModel) else self.checksum_of(value)

        return hashlib.sha256(json.dumps([__version__, inputs], default=plain).encode()).hexdigest()


def _as_bytes(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def checksum(path: Path) -> str:
    """SHA-256 of a file, or of a folder's names and files."""
    try:
        if path.is_dir():
            listing = "".join(f"{file.relative_to(path)}:{checksum(file)}\n" for file in files_under(path))
            return hashlib.sha256(listing.encode(errors="replace")).hexdigest()
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


_SEQUENTIAL = ["simulation.validation_legs", "simulation.time_limit"]
_CHECKING = [*_SEQUENTIAL, *(f"simulation.{key}" for key in ("legs", "journeys", "journey_legs")), "duty"]
_AFTER_THE_FRONT = ["name", "pick", "runtime.hold", "runtime.clear_action", "runtime.actions.*.hold", "runtime.state"]
_AFTER_THE_FRONT += [*_CHECKING, "simulation.compared", "data.validation"]
_MODELLING = [f"model.{key}" for key in ("file", "constants", "ranges", "roles", "choices")]
_AFTER_COUNTING = [*_AFTER_THE_FRONT, *_MODELLING, "requirements", "search", "runtime"]
_AFTER_TRAINING = [*_AFTER_COUNTING, "model", "verifiers", "risk", "matrices", "data.allow_overlap"]
_SETS = {role: f"data.{role}" for role in ("train", "calibration", "test")}

#: For each stage, the keys that cannot change its results. `*` stands for any name.
IGNORED = {
    **{
        f"dataset ({role})": [*_AFTER_TRAINING, "network", "simulation", *(k for k in _SETS.values() if k != own)]
        for role, own in _SETS.items()
    },
    "dataset (constants)": [*_AFTER_TRAINING, "network", "data"],
    "dataset (crowd)": [*_AFTER_TRAINING, "network"],
    "train": [*_AFTER_TRAINING, "simulation", _SETS["calibration"], _SETS["test"]],
    "quantify": _AFTER_COUNTING,
    "synthesise": _AFTER_THE_FRONT,
    "select": _CHECKING,
    "simulate": [key for key in _CHECKING if key not in _SEQUENTIAL],  # its legs may come from the command line
    "validate": ["name", "pick", *(key for key in _CHECKING if key != "simulation.journey_legs")],  # likewise
    "report": [],
}


def study_inputs(study: Study, stage: str) -> dict[str, Any]:
    """The study, less the keys that the stage ignores."""
    # Thresholds are tuned for the front that they give.
    searches = stage == "quantify" and any(verifier.tune for verifier in study.verifiers)
    content = study.model_dump()
    if study.simulation:  # its quantities vary with the application, so they go under one key
        keys = study.simulation.model_dump(exclude=set(study.simulation.compared))
        content["simulation"] = {**keys, "compared": study.simulation.compared}
    for key in IGNORED["synthesise" if searches else stage]:
        _remove(content, key.split("."))
    return content


def _remove(content: Any, path: list[str]) -> None:
    if not isinstance(content, dict):
        return
    name, *rest = path
    if not rest:
        content.pop(name, None)
        return
    for value in content.values() if name == "*" else [content.get(name)]:
        _remove(value, rest)
