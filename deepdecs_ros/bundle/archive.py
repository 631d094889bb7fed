"""A bundle's container: a zip file of named parts, and their checksums."""

import hashlib
import io
import zipfile
from collections.abc import Mapping
from pathlib import Path

from deepdecs_ros.errors import BundleError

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
