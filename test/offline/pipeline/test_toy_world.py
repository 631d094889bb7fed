"""A world of the test's own goes through every stage, with nothing changed but a line in each registry.

It is the sorter's conveyor, simulated by drawing parts. docs/architecture.md walks through it.
"""

import dataclasses
import json
from dataclasses import dataclass

import numpy as np
import pytest

from deepdecs import InputError, Pipeline, validate_bundle
from deepdecs.cli.registry import WORLDS, Entry
from deepdecs.pipeline.application import Checked, SimulatedWorld
from deepdecs.pipeline.generic import GenericWorld
from deepdecs.synthesis.search.strategy import SearchOptions
from deepdecs_ros.bundle import kind as interface
from deepdecs_ros.bundle.kind import Claim, WorldKind
from support.studies import changed_study


class BeltKind(WorldKind):
    name = "belt"
    top_speed = 0.3

    @classmethod
    def quantities(cls):
        return ("escape_rate",)


@dataclass
class Escapes:
    parts: int
    predicted: float
    seen: float

    @property
    def agrees(self):
        return abs(self.seen - self.predicted) < 4 * (self.predicted / self.parts) ** 0.5

    def describe(self):
        return f"{self.seen:.2%} of the parts escaped"

    def pack(self):
        return dataclasses.asdict(self)


def run_the_belt(bundle, parts):
    random = np.random.default_rng(0)
    faulty = random.binomial(parts, 0.1)
    by_prediction = random.multinomial(faulty, bundle.counts[0, 1] / bundle.counts[0, 1].sum())
    shipping = {situation.predicted: row.get("ship", 0) for situation, row in bundle.policy.table.items()}
    escaped = sum(random.binomial(count, shipping[predicted]) for predicted, count in enumerate(by_prediction))
    return Checked(Escapes(parts, bundle.simulated_predictions["escape_rate"].value, escaped / parts))


class BeltWorld(GenericWorld, SimulatedWorld):
    kind = BeltKind
    size_within_a_run = 100_000

    def adapted(self, model):
        """This belt's diverter can take every part, every other one, or none."""

        def on_a_grid(one, *_):
            return dataclasses.replace(one, own_search=None).front(SearchOptions(grid=0.5))

        return dataclasses.replace(model, own_search=on_a_grid)

    def validation_size(self, *, journeys, legs):
        return legs or self.size_within_a_run

    def validate(self, bundle, size, cores):
        return run_the_belt(bundle, size)

    def unpack_validation(self, stored):
        return Escapes(**stored), stored["parts"]

    @classmethod
    def validate_alone(cls, trial):
        return run_the_belt(trial.bundle, trial.legs)


@pytest.fixture
def belt_study(tmp_path, write, monkeypatch):
    claims_study = Entry(f"{__name__}:BeltWorld", lambda study: "escape_rate" in study.simulation.compared)
    claims_bundle = Claim(f"{__name__}:BeltKind", lambda bundle: "escape_rate" in bundle.simulated)
    monkeypatch.setattr("deepdecs.cli.registry.WORLDS", {"belt": claims_study, **WORLDS})
    monkeypatch.setattr(interface, "KINDS", [claims_bundle, *interface.KINDS])
    given = {"data": None, "network": None, "verifiers": [], "matrices": str(write("counts.txt", "900 100\n50 450\n"))}
    return lambda **simulation: changed_study(tmp_path, "sorter", **given, search={"grid": 0.1}, simulation=simulation)


def test_a_toy_world_goes_from_its_study_to_a_checked_bundle_and_a_report(belt_study, tmp_path):
    pipeline = Pipeline(belt_study(escape_rate="escapes"), tmp_path / "out")
    assert {value for one in pipeline.synthesise().controllers for value in one.values()} == {0, 0.5, 1}
    assert pipeline.select().kind.top_speed == 0.3

    result = pipeline.validate()
    assert (result.agrees, result.predicted) == (True, pytest.approx(0.01))
    assert validate_bundle(tmp_path / "out" / "controller.bundle", legs=result.parts) == result
    assert pipeline.report().is_file()
    assert json.loads((tmp_path / "out" / "numbers" / "report.json").read_text())["validation"] == result.pack()


def test_its_quantities_are_the_keys_of_the_simulation_section(belt_study, tmp_path):
    with pytest.raises(InputError, match=r"line \d+: simulation.contact: unknown key 'contact'"):
        Pipeline(belt_study(escape_rate="escapes", contact="time"), tmp_path / "out")
