"""Studies made by changing a shipped one."""

import shutil

from benchmarks import workbench
from support import CONFIG

#: The authors' network and test set, in the place of the robot study's own.
CLASSES = ["Collision_N", "Collision_Y"]
AUTHORS_VERIFIERS = [
    {"name": "gloro", "thresholds": 0.05, "options": {"unproven_bound": 32.994}},
    {"name": "confidence", "thresholds": 0.8, "options": {"temperature": 1 / 1.1019514139744566}},
]


def changed_study(folder, example, **sections):
    """With all of the example's files."""
    shutil.copytree(CONFIG / example, folder, dirs_exist_ok=True)
    return workbench.changed_study(CONFIG / example / "study.yaml", folder, **sections)


def authors_study(folder, shared, **sections):
    data = shared / "data" / "robot"
    theirs = {
        "classes": CLASSES,
        "data": {"test": str(data / "test_set.csv")},
        "network": {"file": str(data / "model.h5"), "classes": CLASSES[::-1]},
        "verifiers": AUTHORS_VERIFIERS,
        "search": {"grid": 0.5, "reference": [0.75, 15]},
        "pick": {"best": "time", "at_least": {"no_collision": 0.96}},
        "simulation": {"collision_free": "no_collision", "leg_time": "time", "samples": 8000},
    }
    return changed_study(folder, "robot", **theirs | sections)
