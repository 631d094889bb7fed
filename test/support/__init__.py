from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
CONFIG = ROOT / "config"
#: A small robot study with its results, as format 1 stored them.
STORED = ROOT / "test" / "format1"
ROBOT_BUNDLE = STORED / "out" / "controller.bundle"
#: Likewise a small crowd study, as format 2 stored it.
STORED_CROWD = ROOT / "test" / "format2"
CROWD_BUNDLE = STORED_CROWD / "out" / "controller.bundle"
