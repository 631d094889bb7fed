"""The deployed nodes' own code, wired by calls in place of topics and run on a bag's clock."""

import dataclasses
from typing import Any

from deepdecs.mobile.shadow.recording import RecordedDrive
from deepdecs.mobile.shadow.tally import Tally
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.gate import Gate, Limits, Output
from deepdecs_ros.control.records import PERCEPTION, Decision, Now, Report
from deepdecs_ros.control.supervisor import Supervisor
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.commanded_arc import Command, CommandedArc, Look
from deepdecs_ros.mobile.intake import Intake, Placed, Sender
from deepdecs_ros.mobile.observer import Observation, Observer, StudyChecks
from deepdecs_ros.mobile.odometry import Motion, Speedometer
from deepdecs_ros.stamps import SECOND, stamp_in

#: The controller's heartbeat, by which the gate notices silence.
_HEARTBEAT = 60_000_000
#: By then every timeout has passed, and the rest of a gap in the bag is skipped.
_LONGEST_GAP = 5 * SECOND
#: Odometry stands in for commands at about a planner's rate.
_COMMAND_PERIOD = 45_000_000


class Replay:
    """The features node, perception, the verifiers, the controller and the gate. They take no time to compute."""

    def __init__(self, bundle: Bundle, drive: RecordedDrive, limits: Limits, seed: int) -> None:
        assert bundle.world, "only a mobile robot's bundle is replayed"
        self._drive, self._bundle, world = drive, bundle, bundle.world
        self._intake, self._arc = Intake(world, drive.frames.locate, self), CommandedArc(world)
        self._observer, self._checks = Observer(world, self._arc), StudyChecks(world, bundle.crowding)
        self._perceiver = bundle.perceiver()
        self._supervisor = Supervisor(
            bundle.policy, bundle.id, seed=seed, data_timeout=0.0, verdict_timeout=0.2, period=world.frame_seconds
        )
        self._gate, self._tally = Gate(bundle, limits), Tally(world)
        self._speedometer = Speedometer()
        self._now = Now(0, 0.0)
        self._stamp = self._decided_at = self._commanded_at = self._checked_at = 0

    def run(self) -> Tally:
        topics = self._drive.topics
        for time, topic, message in self._drive.messages():
            self._advance(time)
            if topic == topics.odometry:
                self._on_odometry(message)
            elif topic == topics.commands:
                stamp = stamp_in(message.header) if hasattr(message, "header") else 0
                self._on_command(Command.of(message), (self._now.ros - stamp) / SECOND if stamp else 0.0)
            else:
                self._on_detections(topic, message)
        self._tally.finish(self._intake.waiting_for)
        return self._tally

    def _advance(self, time: int) -> None:
        since = time - self._now.ros
        if not self._now.ros or since < -SECOND:  # the start, or a simulation that was restarted
            self._now, self._decided_at = self._now._replace(ros=time), time
            return
        last_beat = min(time, self._now.ros + _LONGEST_GAP)
        while (beat := self._decided_at + _HEARTBEAT) < last_beat:
            self._set_clock(beat)
            self._decide(self._supervisor.tick(self._now))
        self._set_clock(time)

    def _set_clock(self, time: int) -> None:
        if (seconds := (time - self._now.ros) / SECOND) > 0:
            self._tally.elapse(seconds, self._gate.command)
            self._now = Now(time, self._now.steady + seconds)

    def _on_odometry(self, message: Any) -> None:
        if fault := self._drive.frames.take_names(message):
            self._intake.on_new_fixed_frame()
            self.on_fault(fault)
        motion = Motion.of(message)
        self._checks.braking.on_odometry(abs(motion.velocity), motion.stamp)
        self._intake.on_odometry(motion)
        motion = self._speedometer.with_twist(motion)
        self._tally.on_odometry(motion)
        topics = self._drive.topics
        if topics.commands == topics.odometry and abs(self._now.ros - self._commanded_at) >= _COMMAND_PERIOD:
            self._on_command(Command(motion.velocity, motion.turn_rate))

    def _on_command(self, command: Command, age: float = 0.0) -> None:
        self._commanded_at = self._now.ros
        self._arc.ask(command, self._now.ros)
        if command.is_finite:  # the wheels followed this one, and not the gate's
            self._checks.braking.on_order(command.speed, self._now.ros)
        output = self._gate.on_command(command, self._now, age)
        self._tally.on_command(command)
        self._send(output)

    def _on_detections(self, topic: str, message: Any) -> None:
        source = self._drive.sources[topic]
        try:
            detections = source.read(message)
        except InputError as error:
            self._intake.on_unreadable(source, str(error))
        else:
            self._intake.on_detections(source, detections, self._now.ros, Sender())

    def on_frame(self, placed: Placed) -> None:
        self._tally.on_frame(placed)
        observation = self._observer.observe(placed, self._now.ros)
        if observation is None:
            return
        self._tally.on_observation(observation)
        self._stamp = observation.stamp
        self._gate.on_surroundings(observation.surroundings)
        for report in self._perceive(observation):
            self._report(report)
        self._checks.add(placed._replace(robot=observation.surroundings.robot), observation.people, self._arc.command)
        if abs(self._stamp - self._checked_at) >= SECOND:
            self._checked_at, sources = self._stamp, set(self._drive.sources.values())
            of_sources = [breach for source in sources for breach in source.breaches()]
            self._tally.on_breaches([*self._checks.breaches(), *of_sources])

    def on_fault(self, cause: str) -> None:
        self._report(Report(PERCEPTION, self._bundle.id, self._stamp, unobserved=cause))

    def forget(self, sensor: str) -> None:
        self._observer.forget(sensor)

    def on_time_back(self) -> None:
        """The recorded transforms serve for any time."""

    def _perceive(self, observation: Observation) -> list[Report]:
        """The prediction, and each verifier's verdict."""
        report = Report(PERCEPTION, self._bundle.id, observation.stamp, encounter=observation.encounter)
        try:
            inputs, logits = self._perceiver.infer(observation.seen.observation[None])
        except InputError as error:
            return [dataclasses.replace(report, fault=str(error))]
        state = self._perceiver.state_of(observation.seen.observation)
        prediction = dataclasses.replace(report, predicted=int(self._perceiver.classify(logits)[0]), state=state)
        grades = {name: int(verifier.grade(inputs, logits)[0]) for name, verifier in self._perceiver.verifiers.items()}
        return [prediction, *(dataclasses.replace(prediction, source=name, grade=grades[name]) for name in grades)]

    def _report(self, report: Report) -> None:
        if decision := self._supervisor.on_report(report, self._now):
            self._decide(decision)

    def _decide(self, decision: Decision) -> None:
        self._decided_at = self._now.ros
        self._gate.on_decision(dataclasses.replace(decision, look=Look.named(decision.encounter)), self._now.steady)
        if self._gate.update(self._now) is not None:
            self._send(self._gate.output)

    def _send(self, output: Output) -> None:
        self._observer.on_output(self._gate.sent, self._now.ros)
        self._tally.on_output(output._replace(command=self._gate.sent))
