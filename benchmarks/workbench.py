"""What the benchmarks share: their inputs, and the ways to time things."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import yaml

ROOT = Path(__file__).resolve().parents[1]
ROBOT, DRIVER = ROOT / "config" / "robot", ROOT / "config" / "driver"
SAFE, TIME = 'P=? [!"collision" U "done"]', 'R{"time"}=? [F "done"]'
#: The paper's constants, in our model.
PAPER_CONSTANTS = {"p_course": 0.25, "t_free": 9.95, "t_collision": 12.52}


class Figure(NamedTuple):
    work: str
    measured: str
    target: str = ""
    met: bool = True


class Unavailable(Exception):
    """An input of the benchmark is not here."""


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak, over the process and its children together
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def published(name: str) -> Path:
    if not (path := ROOT.parent / "shared" / "data" / name).exists():
        raise Unavailable(f"the published {name} is not in ../shared/data")
    return path


def demo_results() -> Path:
    """Of the study in a synthetic crowd."""
    return _results("demo", made_by="make demo")


def robot_results() -> Path:
    """Of the paper's study."""
    return _results("robot", made_by="make paper")


def _results(name: str, made_by: str) -> Path:
    if not (ROOT / "out" / name / "controller.bundle").is_file():
        raise Unavailable(f"run `{made_by}` first")
    return ROOT / "out" / name


def changed_study(original: Path, folder: Path, **sections: Any) -> Path:
    """A section given as None is removed."""
    study = yaml.safe_load(original.read_text(encoding="utf-8")) | sections
    folder.mkdir(exist_ok=True)
    (folder / "model.pm").write_bytes((original.parent / "model.pm").read_bytes())
    kept = {key: value for key, value in study.items() if value is not None}
    (folder / "study.yaml").write_text(yaml.safe_dump(kept, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return folder / "study.yaml"


def script(name: str) -> Path:
    return Path(sys.executable).with_name(name)


def command(*arguments: object, may_disagree: bool = False) -> Cost:
    """The cost of a whole `deepdecs` command, which must succeed. A check that disagrees exits with 1."""
    with tempfile.TemporaryFile("w+") as log:
        began, peak = time.perf_counter(), 0
        process = psutil.Popen([script("deepdecs"), *map(str, arguments)], stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            peak = max(peak, _resident(process))
            time.sleep(0.02 if time.perf_counter() - began < 3 else 0.1)
        seconds = time.perf_counter() - began
        log.seek(0)
        if process.returncode not in (0, int(may_disagree)):
            raise RuntimeError(log.read())
        return Cost(seconds, peak / 1e6, log.read())


def black_box(robot: str, *arguments: object) -> str:
    """The last line that one of the programs in benchmarks/robots prints."""
    words = [sys.executable, "-m", f"benchmarks.robots.{robot}", *map(str, arguments)]
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=False)
    if not done.stdout:
        raise RuntimeError(done.stderr)
    return done.stdout.splitlines()[-1]


def _resident(process: psutil.Process) -> int:
    try:
        return sum(one.memory_info().rss for one in (process, *process.children(recursive=True)))
    except psutil.NoSuchProcess:
        return 0


def seconds_per_call(action: Callable[[], object], *, for_seconds: float = 2.0) -> float:
    """The mean, after one call to warm up."""
    action()
    began, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - began < for_seconds:
        action()
        calls += 1
    return (time.perf_counter() - began) / calls
