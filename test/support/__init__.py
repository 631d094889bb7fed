from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
CONFIG = ROOT / "config"
#: A small robot study with its results, as format 1 stored them.
STORED = ROOT / "test" / "format1"
ROBOT_BUNDLE = STORED / "out" / "controller.bundle"
#: Likewise a small crowd study, as format 2 stored it.
STORED_CROWD = ROOT / "test" / "format2"
CROWD_BUNDLE = STORED_CROWD / "out" / "controller.bundle"


def released(section):
    """Of the list of all that is released."""
    return yaml.safe_load((ROOT / "test" / "released.yaml").read_text())[section]
