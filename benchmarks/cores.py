"""Whether a crowd's validation gains from a second core, and gives the same result."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.datasets import crowd_csv
from benchmarks.workbench import Figure, command, demo_results

_LEAST_GAIN = 1.7


def two_workers(folder: Path) -> Iterator[Figure]:
    given = (demo_results() / "controller.bundle", "--tracks", crowd_csv("forum.csv"))
    for legs in (20_000, 200_000):
        outs = [folder / f"{legs}_on_{workers}" for workers in (1, 2)]
        one, two = (
            command("validate", *given, "--legs", legs, "--workers", workers, "--out", out, may_disagree=True).seconds
            for workers, out in enumerate(outs, start=1)
        )
        same = all(len({(out / name).read_bytes() for out in outs}) == 1 for name in ("validation.json", "drives.csv"))
        measured = f"{one:.0f} s and {two:.0f} s, {one / two:.2f} ×, with {'the same' if same else 'other'} results"
        is_met = same and one >= _LEAST_GAIN * two
        yield Figure(f"`validate` over {legs:,} legs, on 1 and 2 workers", measured, f"{_LEAST_GAIN} ×", is_met)


BENCHMARKS = (two_workers,)
