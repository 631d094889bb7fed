"""Where the installed package keeps its files, and how to add what it lacks."""

import contextlib
import importlib
import json
import platform
import shlex
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote, urlparse

from deepdecs_ros.errors import DeepDecsError, MissingExtraError

_MODULES_OF_EXTRA = {
    "ros": "rclpy builtin_interfaces rcl_interfaces diagnostic_msgs geometry_msgs nav_msgs rosgraph_msgs sensor_msgs "
    "std_msgs visualization_msgs",
    "offline": "chardet clevercsv filelock h5py highspy jinja2 loky matplotlib moocore numba PIL pydantic "
    "pymoo yaml rich rosbags stormpy typer",
    "sim": "Box2D",
    "react": "irsim pyrvo shapely",
    "tensorflow": "tensorflow keras",
    "onnx": "onnx onnxruntime",
    "cluster": "dask distributed",
}


def share_directory() -> Path:
    """The folder that holds `launch/` and `config/`: the checkout, or `share/deepdecs_ros` of the install prefix."""
    for parent in Path(__file__).absolute().parents:
        for folder in (parent, parent / "share" / "deepdecs_ros"):
            if (folder / "config" / "nodes.yaml").is_file() and (folder / "package.xml").is_file():
                return folder
    raise DeepDecsError("the package's share/deepdecs_ros folder is missing; install the package again")


@contextlib.contextmanager
def optional_imports() -> Iterator[None]:
    """For imports that need an extra. If that is missing, the error says how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise missing_extra(error) from None


def require(package: str) -> ModuleType:
    """Import an optional third-party package, or say how to install it."""
    with optional_imports():
        return importlib.import_module(package)


def missing_extra(error: ModuleNotFoundError) -> Exception:
    """The error to show for a failed import: one with the install command if an extra provides the module."""
    module = (error.name or "").partition(".")[0]
    extra = next((name for name, modules in _MODULES_OF_EXTRA.items() if module in modules.split()), None)
    if extra is None:
        return error
    if extra == "ros" and platform.machine() != "x86_64":
        return MissingExtraError(f"{module} is missing, and PyPI's ROS wheels are x86-64 only: source ROS 2 Jazzy")
    command = shlex.join([sys.executable, "-m", "pip", "install", _requirement(extra)])
    return MissingExtraError(f"{module} is not installed. Install it with:\n  {command}")


def _requirement(extra: str) -> str:
    """The project is not on PyPI, so the command names the place that it was installed from."""
    for distribution in metadata.distributions(name="deepdecs_ros"):
        origin = json.loads(distribution.read_text("direct_url.json") or "{}")
        if "vcs_info" in origin:
            url = origin["url"].replace("file:///", "file://localhost/")  # older pips insist on a host
            return f"deepdecs_ros[{extra}] @ git+{url}@{origin['vcs_info']['commit_id']}"
        if origin.get("url", "").startswith("file:"):
            return f"{unquote(urlparse(origin['url']).path)}[{extra}]"
    return f"PATH_TO_CHECKOUT[{extra}]"
