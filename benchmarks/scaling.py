"""Whole commands at the usual size and at ten times that."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.workbench import (
    PAPER_CONSTANTS,
    ROBOT,
    Cost,
    Figure,
    changed_study,
    command,
    robot_results,
    script,
    seconds_per_call,
)
from deepdecs.io.matrices import matrices_text
from deepdecs_ros.sim.paper.encounters import draw_encounters


def _growth(work: str, small: Cost, large: Cost) -> Figure:
    time, memory = large.seconds / small.seconds, large.megabytes / small.megabytes
    return Figure(
        work, f"{small} to {large}: {time:.1f} ×, {memory:.1f} ×", "10 × (at most 13)", max(time, memory) <= 13
    )


def start_up(folder: Path) -> Iterator[Figure]:
    ours, bare = (
        seconds_per_call(lambda line=line: subprocess.check_output(line))  # type: ignore[misc]
        for line in ([script("deepdecs"), "--help"], [sys.executable, "-c", "pass"])
    )
    yield Figure("`deepdecs --help`", f"{ours:.2f} s, {ours / bare:.1f} × bare Python", "0.5 s", ours < 0.5)


def test_set_rows(folder: Path) -> Iterator[Figure]:
    costs = []
    for rows in (50_000, 500_000):
        study = changed_study(
            ROBOT / "study.yaml",
            folder / str(rows),
            data={"test": "test.csv"},
            network=str(robot_results() / "network.keras"),
            verifiers=[{"name": "gloro", "thresholds": 0.02}],
            model={"file": "model.pm", "constants": PAPER_CONSTANTS},
        )
        table = np.column_stack([draw_encounters(np.random.default_rng(0), rows), np.arange(rows) % 2])
        np.savetxt(study.with_name("test.csv"), table, "%.6g", ",", header="a,b,c,d,e,label", comments="")
        costs.append(command("quantify", study, "--out", study.with_name("out")))
    yield _growth("`quantify`, 50,000 to 500,000 rows", *costs)


def states(folder: Path) -> Iterator[Figure]:
    (folder / "count.pm").write_text(
        "dtmc const int N; module m s : [0..N]; [] s<N -> 0.5:(s'=s+1) + 0.5:true; endmodule "
        "rewards true : 1; endrewards"
    )
    costs = (command("check", folder / "count.pm", "R=? [F s=N]", "--const", f"N={n}") for n in (40_000, 400_000))
    yield _growth("`check`, 40,000 to 400,000 states", *costs)


def _augmented(folder: Path, outcomes: int, classes: int) -> Cost:
    draw = " + ".join(f"1/{classes}:(k'={k})" for k in range(1, classes + 1))
    (folder / "model.pm").write_text(
        f"""dtmc const double x;
        module EnvironmentMonitor k : [1..{classes}]; [see] t=2 -> {draw}; endmodule
        module Controller c : bool; [act] t=3 -> x/k:(c'=true) + (1-x/k):(c'=false); endmodule
        module Turn t : [1..3]; [] t=1 -> (t'=2); [see] true -> (t'=3); [act] true -> (t'=1); endmodule"""
    )
    counts = np.random.default_rng(0).integers(1, 99, (outcomes, classes, classes))
    (folder / "matrices.txt").write_text(matrices_text(counts))
    return command("augment", folder / "model.pm", folder / "matrices.txt", folder / "augmented.pm")


def matrices(folder: Path) -> Iterator[Figure]:
    usual = _augmented(folder, 4, 3)
    yield _growth("`augment`, 4 to 64 verifier outcomes", usual, _augmented(folder, 64, 3))
    yield _growth("`augment`, 3 to 30 classes", usual, _augmented(folder, 4, 30))


BENCHMARKS = (start_up, test_set_rows, states, matrices)
