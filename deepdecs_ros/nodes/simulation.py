"""A simulated robot in the place of a real one: decision, cmd_vel → /clock, odom, people, cmd_vel_in, markers."""

import time
from pathlib import Path
from typing import Any, ClassVar

from diagnostic_msgs.msg import DiagnosticArray

from deepdecs_ros.atomic import to_json, write_atomically
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.mobile.changes import LIMITS, SWITCHES, Changes
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, RELIABLE, ManagedNode, Setting
from deepdecs_ros.nodes.process import run
from deepdecs_ros.nodes.simulator import Scenario, Simulator
from deepdecs_ros.sim.bundles import check_simulable, default_legs
from deepdecs_ros.sim.csv_files import read_clean_tracks
from deepdecs_ros.sim.site import Site, fresh_site
from deepdecs_ros.sim.verdict import AGREES, CANNOT_TELL, DISAGREES, Verdict

_WATCH_SECONDS = 0.1
_NO_VERDICT = 2
_EXIT_CODES = {AGREES: 0, DISAGREES: 1, CANNOT_TELL: 3}
_AS_IN_THE_BUNDLE = -1.0


class SimulationNode(ManagedNode):
    NAME = "simulation"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "legs": Setting(0, "Legs to drive; 0: 5000, or among people enough for a verdict.", (0, 10**9)),
        "seed": Setting(0, "Seed of the situations.", (0, 2**31 - 1)),
        "real_time": Setting(False, "Let time pass by itself, instead of in lock-step with the nodes."),
        "speed": Setting(1.0, "Simulated seconds per second in real-time mode.", (0.01, 20.0)),
        "patience": Setting(60.0, "Seconds without a usable decision after which the run is given up.", (0.1, 1e6)),
        "allow_inconclusive": Setting(False, "End with 0, and not 3, if the run cannot tell."),
        "verdict_file": Setting("", "Where to write the verdict as JSON; empty for nowhere."),
        "tracks": Setting("", "For a crowd bundle: a CSV of time,id,x,y. Empty for a fresh synthetic crowd."),
        "drives_file": Setting("", "For a crowd bundle: where to write the segments driven; empty for nowhere."),
        **{
            name: Setting(_AS_IN_THE_BUNDLE, f"In a crowd: in place of the bundle's {name}; -1 keeps that.")
            for name in LIMITS
        },
        **{name: Setting(False, meaning) for name, meaning in SWITCHES.items()},
    }
    verdict: Verdict | None = None

    def __init__(self, name: str | None = None, *, scenario: Scenario | None = None, **options: Any) -> None:
        """`scenario` takes the place of the parameters for the legs, the tracks and the changes."""
        super().__init__(name, **options)
        self._given = scenario

    def start(self) -> None:
        super().start()
        if self.failure:
            self.exit_code = _NO_VERDICT

    def configure(self) -> None:
        self._bundle = self.load_bundle()
        check_simulable(self._bundle)
        self._refuse_to_overwrite()
        self._scenario = self._given or self._load_scenario()
        self._legs, site, _, changes = self._scenario
        with optional_imports():  # Box2D, and pyrvo for people who react
            from deepdecs_ros.nodes.encounter_simulator import EncounterSimulator
            from deepdecs_ros.nodes.mobile_simulator import MobileSimulator

            if changes.people_react:
                import deepdecs_ros.sim.robot.giving_way  # noqa: F401
        self._simulator_kind = MobileSimulator if site else EncounterSimulator

    def _load_scenario(self) -> Scenario:
        numbers = {name: self.setting(name) for name in LIMITS if self.setting(name) != _AS_IN_THE_BUNDLE}
        changes = Changes(**numbers, **{name: self.setting(name) for name in SWITCHES})
        changes.check_for(self._bundle.world)
        site, count = self._load_site(), self.setting("legs") or default_legs(self._bundle)
        return Scenario(count, site, site.legs(count) if site else None, changes)

    def _refuse_to_overwrite(self) -> None:
        for output, what in (("verdict_file", "verdict"), ("drives_file", "drives")):
            target = Path(self.setting(output))
            for source in ("bundle", "tracks"):
                if target.is_file() and Path(self.setting(source)).is_file() and target.samefile(self.setting(source)):
                    raise InputError(f"{target}: the {what} would overwrite the {source}")

    def _load_site(self) -> Site | None:
        world, tracks, seed = self._bundle.world, self.setting("tracks"), self.setting("seed")
        if world is None:
            if tracks or self.setting("drives_file"):
                raise InputError("'tracks' and 'drives_file' are for a crowd, and the bundle is for the paper's world")
            return None
        if not tracks:
            return fresh_site(self._bundle, seed)
        return Site.of_whole(world, read_clean_tracks(Path(tracks)), [seed])

    def activate(self) -> None:
        self.simulator: Simulator = self._simulator_kind(self, self._bundle, self._scenario)
        self._answered_at, self._fault = time.monotonic(), "no decision has come"
        self.listen(DiagnosticArray, "decision", self._on_decision, RELIABLE)
        self.every(_WATCH_SECONDS, self._watch)

    def _on_decision(self, message: DiagnosticArray) -> None:
        decision = messages.decision_from(message)
        foreign = "" if decision.bundle == self._bundle.id else "the controller loaded another bundle"
        self._fault = decision.fault or foreign
        if not (foreign or self._has_ended()) and self.simulator.on_decision(decision):
            self._answered_at = time.monotonic()
            self.report_health("", otherwise=f"{self.simulator.legs_done} of {self._legs} legs")

    def _watch(self) -> None:
        now = time.monotonic()
        if self._has_ended():
            return
        if now - self._answered_at > self.setting("patience"):
            cause = self._fault or self.simulator.stall_reason or "none has come"
            self._give_up(f"no usable decision for {self.setting('patience'):g} s: {cause}")
        elif not self.simulator.real_time:
            self.simulator.on_silence(now - self.simulator.sent_at)

    def _has_ended(self) -> bool:
        if self.exit_code is None and self.simulator.legs_done >= self._legs:
            self._conclude()
        return self.exit_code is not None

    def _conclude(self) -> None:
        self.verdict = self.simulator.judge()
        is_allowed = self.verdict.conclusion == CANNOT_TELL and self.setting("allow_inconclusive")
        self.exit_code = 0 if is_allowed else _EXIT_CODES[self.verdict.conclusion]
        self.get_logger().info(self.verdict.describe())
        try:
            if self.setting("drives_file"):
                write_atomically(Path(self.setting("drives_file")), self.simulator.record.drives_csv())
            if self.setting("verdict_file"):
                write_atomically(Path(self.setting("verdict_file")), to_json(self.verdict.pack()))
        except InputError as error:
            self._give_up(str(error))

    def _give_up(self, reason: str) -> None:
        self.failure, self.exit_code = reason, _NO_VERDICT
        self.get_logger().error(reason)


def main() -> int:
    # A run that was cut short has no verdict, and must not pass for one that agreed.
    return run(SimulationNode, interrupted=130)
