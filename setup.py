"""One ament_python package that builds with colcon and with pip."""

from pathlib import Path

from setuptools import find_packages, setup

PACKAGE = "deepdecs_ros"
NODES = sorted(path.name for path in Path("libexec").iterdir() if path.name != "run_node")
MESSAGES = ["diagnostic", "geometry", "lifecycle", "nav", "rosgraph", "sensor", "std", "visualization"]
# PyPI's ROS wheels exist for this platform only.
WHEEL_PLATFORM = '; sys_platform == "linux" and platform_machine == "x86_64"'


def shared_files(folder: str) -> list[tuple[str, list[str]]]:
    files = [path for path in sorted(Path(folder).rglob("*")) if path.is_file() and path.suffix != ".pyc"]
    return [(f"share/{PACKAGE}/{path.parent}", [str(path)]) for path in files]


setup(
    name=PACKAGE,
    version="0.4.0",
    description="Controllers that meet PCTL requirements although the network they see through is sometimes wrong",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[f"{PACKAGE}*"]) + find_packages("offline"),
    package_dir={"deepdecs": "offline/deepdecs"},
    package_data={
        PACKAGE: ["py.typed"],
        "deepdecs": ["py.typed"],
        "deepdecs.report": ["page.*"],
        "deepdecs.mobile.shadow": ["*.html"],
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        (f"lib/{PACKAGE}", [f"libexec/{node}" for node in NODES]),
        *shared_files("launch"),
        *shared_files("config"),
    ],
    # Those of Ubuntu 22.04, where Humble runs. test/test_install.py runs the nodes on them.
    install_requires=["numpy>=1.21.5", "scipy>=1.8.0"],
    extras_require={
        "ros": [
            "ros-jazzy-rclpy[fastrtps]==7.1.6" + WHEEL_PLATFORM,
            *(f"ros-jazzy-{name}-msgs{WHEEL_PLATFORM}" for name in MESSAGES),
            "ros-jazzy-std-srvs" + WHEEL_PLATFORM,
            "pillow",
            "pyyaml",
        ],
        "offline": [
            'backports.zstd; python_version < "3.14"',
            "contourpy",
            "chardet>=7.8",
            "clevercsv>=0.8",
            "filelock>=3.15",
            "h5py",
            "highspy",
            "jinja2",
            "loky",
            "lz4",
            "matplotlib>=3.8",
            "moocore>=0.2",
            "numba>=0.60",
            "numpy>=1.26",
            "pillow",
            "pydantic>=2.7",
            "pymoo>=0.6.1",
            "pyyaml",
            "rich",
            "rosbags>=0.11.9",
            "scipy>=1.11",
            "shapely>=2",
            "stormpy>=2.0,<3",
            "typer>=0.12",
        ],
        "sim": ["Box2D>=2.3.10"],
        "react": ["ir-sim>=2.12", "pyrvo>=0.4.3"],
        "tensorflow": [
            'tensorflow-cpu>=2.16; platform_machine == "x86_64"',
            'tensorflow>=2.16; platform_machine != "x86_64"',
        ],
        "onnx": ["onnx", "onnxruntime"],
        "cluster": ["dask[distributed]"],
        # launch_testing does not load under pytest 9.
        "test": [
            "hypothesis",
            "import-linter",
            "mypy",
            "ir-sim>=2.12",
            "playwright",
            "psutil",
            "pyrvo>=0.4.3",
            "pytest<9",
            "pytest-xdist",
            "ruff",
            "scikit-learn",
            "types-PyYAML",
        ],
    },
    entry_points={
        "console_scripts": [
            "deepdecs = deepdecs.cli:main",
            *(f"deepdecs_{node} = {PACKAGE}.nodes.{node}:main" for node in NODES),
        ],
    },
)
