"""Which files make up a bag. Its metadata.yaml is often missing or wrong, so nothing depends on it."""

import re
from pathlib import Path

import yaml

from deepdecs.feedback import log
from deepdecs.io.text import in_natural_order
from deepdecs_ros.errors import InputError

METADATA = "metadata.yaml"
_STORAGE = re.compile(r"(?P<bag>.+?)(_\d+)?\.((mcap|db3)(\.zstd?)?|bag(\.active)?)")


def is_bag(path: Path) -> bool:
    """Whether the path is meant as a bag, be it readable or not."""
    return path.is_dir() or path.name == METADATA or bag_name(path) is not None


def bag_name(file: Path) -> str | None:
    """What the files of one split bag have in common: `walk` for walk_2.mcap. None for any other kind of file."""
    found = _STORAGE.fullmatch(file.name)
    return found["bag"] if found and not file.name.startswith(".") else None


def storage_files(path: Path) -> list[Path]:
    """Of a bag's folder, its metadata.yaml, or one file. Warns of those that are lost or passed over."""
    if not path.exists():
        raise InputError(f"{path}: cannot be read: No such file or directory")
    if path.is_file() and path.name != METADATA:
        return [path]
    folder = path if path.is_dir() else path.parent
    files = in_natural_order(file for file in folder.iterdir() if bag_name(file) and file.is_file())
    # A recorder that stops while it compresses leaves the whole file beside a part of its compressed copy.
    files = [file for file in files if file.with_suffix("") not in files]
    if not files:
        raise InputError(f"{path}: not a bag, which is an .mcap, .db3 or .bag file or a folder of them")
    listed = _listed_files(folder / METADATA)
    if listed is None:
        if not files[0].name.endswith(".bag"):
            lack = f"its {METADATA} cannot be read" if (folder / METADATA).exists() else f"has no {METADATA}"
            log.warning(f"{path}: {lack}, as when recording was cut short; reading its {len(files)} file(s)")
        return files
    own = [file for file in files if bag_name(file) in map(bag_name, listed)]
    if not own:  # they were renamed
        return files
    if others := [file.name for file in files if file not in own]:
        log.warning(f"{path}: left out {', '.join(others)}, which its {METADATA} does not list")
    if lost := sorted({_uncompressed(file) for file in listed} - {_uncompressed(file) for file in own}):
        log.warning(f"{path}: lacks {', '.join(lost)}, which its {METADATA} lists; reading the rest")
    return own


def _listed_files(metadata: Path) -> list[Path] | None:
    try:
        information = yaml.safe_load(metadata.read_bytes())["rosbag2_bagfile_information"]
        return [Path(name) for name in information["relative_file_paths"]]
    except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError):
        return None


def _uncompressed(file: Path) -> str:
    return re.sub(r"\.zstd?$", "", file.name)
