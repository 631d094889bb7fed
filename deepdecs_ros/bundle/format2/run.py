"""What happened on a run of legs, from the robot's choices and the people's true paths."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.format2.driving import Looks
from deepdecs_ros.mobile.contacts import Moves, touches, true_classes
from deepdecs_ros.mobile.world import STOPPING_SECONDS
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.verdict import Tally

DRIVES_HEADER = (
    *("leg", "ready", "start", "end", "from_x", "from_y", "to_x", "to_y", "contact"),
    *("standing_contact", "given_up", "block"),
)


@dataclass(frozen=True, eq=False)
class IdealRun:
    """Unless it says otherwise, each property is (looks,)."""

    site: Site
    legs: Legs
    looks: Looks

    @functools.cached_property
    def is_first(self) -> Array:
        return np.asarray(np.diff(self.looks.leg, prepend=-1) > 0)

    @functools.cached_property
    def is_last(self) -> Array:
        return np.roll(self.is_first, -1)

    @functools.cached_property
    def was_driving(self) -> Array:
        return np.asarray(np.roll(self.looks.go, 1) & ~self.is_first)

    @property
    def gives_up(self) -> Array:
        return np.asarray(self.is_last & ~self.looks.go)

    @functools.cached_property
    def moves(self) -> Moves:
        """From each look to the next."""
        looks = self.looks
        velocities = looks.go * self.site.world.speed * self.legs.directions[looks.leg]
        return Moves(looks.time, looks.time + looks.seconds, looks.position, velocities)

    @functools.cached_property
    def ends(self) -> Array:
        """Where each choice takes the robot."""
        return np.asarray(self.looks.position + self.moves.velocity * self.looks.seconds)

    @functools.cached_property
    def true_classes(self) -> Array:
        looks, site = self.looks, self.site
        return true_classes(site.tracks, site.world, looks.time, looks.position, self.legs.directions[looks.leg])

    @functools.cached_property
    def driving_contact_times(self) -> Array:
        """When each choice led to a contact while driving; infinity if it did not.

        The moment after a stop counts, and so does that after the leg's end. A robot that gives up moves off.
        """
        moves, go = self.moves, self.looks.go
        stopping = ~go & self.was_driving
        return np.minimum.reduce(
            [
                self._contact_times(go, moves),
                self._contact_times(stopping, _standing(moves.start, moves.start + STOPPING_SECONDS, moves.origin)),
                self._contact_times(self.is_last, _standing(moves.end, moves.end + STOPPING_SECONDS, self.ends)),
            ]
        )

    @functools.cached_property
    def standing_contact_times(self) -> Array:
        """Likewise for waits, apart from the moment after a stop."""
        moves, go = self.moves, self.looks.go
        waiting_since = np.maximum.accumulate(np.where(self.was_driving | self.is_first, np.arange(len(go)), 0))
        at_rest = moves.start[waiting_since] + STOPPING_SECONDS * self.was_driving[waiting_since]
        start = np.maximum(moves.start, at_rest)
        return self._contact_times(~go & (start < moves.end - 1e-6), _standing(start, moves.end, moves.origin))

    def _contact_times(self, tested: Array, moves: Moves) -> Array:
        looks = np.flatnonzero(tested)
        found = touches(self.site.tracks, Moves(*(field[looks] for field in moves)), self.site.world.reach)
        times = np.full(len(tested), np.inf)
        np.minimum.at(times, looks[found.move], found.time)
        return times

    def per_leg(self, values: Array) -> Array:
        """(legs,): the sum of `values` over each leg's looks."""
        return np.bincount(self.looks.leg, values, minlength=self.legs.count)

    def block_sums(self) -> BlockSums:
        looks = self.looks
        of_each_leg = BlockSums(
            legs=np.ones(self.legs.count),
            contacts=self.per_leg(np.isfinite(self.driving_contact_times)) > 0,
            standing_contacts=self.per_leg(np.isfinite(self.standing_contact_times)) > 0,
            given_up=self.per_leg(self.gives_up),
            seconds_waited=self.per_leg(looks.seconds * ~looks.go),
            seconds_driven=self.per_leg(looks.seconds * looks.go),
        )
        return BlockSums.of_legs(self.legs.blocks, of_each_leg.measured)

    def tally(self) -> Tally:
        sums, seconds = self.block_sums(), self.per_leg(self.looks.seconds)
        blocks = {name: values.tolist() for name, values in sums.measured.items()}
        return Tally(self.legs.count, int(sums.contacts.sum()), float(seconds.sum()), float(seconds @ seconds), blocks)

    def drives(self) -> Iterator[list[float]]:
        """A row under `DRIVES_HEADER` for each stretch driven without stopping, and one of no length for giving up.

        `standing_contact` and `given_up` are about the whole leg.
        """
        looks, moves = self.looks, self.moves
        first, last = self._stretches()
        leg = looks.leg[first]
        ready = self.legs.ready[leg] * self.site.world.frame_seconds
        start = np.where(looks.go[first], moves.start[first], moves.end[first])
        origin, target = looks.position[first], self.ends[last]
        reals = np.column_stack([ready, start, moves.end[last], origin.real, origin.imag, target.real, target.imag])

        was_touched_standing = self.per_leg(np.isfinite(self.standing_contact_times)) > 0
        given_up = self.per_leg(self.gives_up)
        contact = self._has_driving_contact(first, last)
        flags = np.column_stack([contact, was_touched_standing[leg], given_up[leg], self.legs.blocks[leg]]).astype(int)
        for number, numbers, marks in zip(leg.tolist(), reals.round(6).tolist(), flags.tolist(), strict=True):
            yield [number, *numbers, *marks]

    def _stretches(self) -> tuple[Array, Array]:
        """(stretches,): the first and the last look of each. Giving up is a stretch of one look."""
        go = self.looks.go
        sets_off = go & ~self.was_driving
        drives_on_after = np.roll(go, -1) & ~self.is_last
        return np.flatnonzero(sets_off | self.gives_up), np.flatnonzero((go & ~drives_on_after) | self.gives_up)

    def _has_driving_contact(self, first: Array, last: Array) -> Array:
        """(stretches,). A contact in the moment after a stop is booked to the look that stopped, so that one counts."""
        last_counted = np.where(self.is_last[last], last, last + 1)
        contacts_before = np.concatenate([[0], np.cumsum(np.isfinite(self.driving_contact_times))])
        return np.asarray(contacts_before[last_counted + 1] > contacts_before[first])


def _standing(start: Array, end: Array, position: Array) -> Moves:
    return Moves(start, end, position, np.zeros_like(position))
