"""A study's walls, and the routes that a planner would take between them."""

import dataclasses

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.maps import read_map
from deepdecs.mobile.recordings.coverage import seen_floor
from deepdecs.mobile.study import WorldConfig
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.tracks import Area, Tracks
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import World

_ROUTES = 120
#: Of the recorded positions, this share must lie on the floor, and usually the second does.
_LEAST_SHARE, _USUAL_SHARE = 0.6, 0.9
_SAMPLES = 4000


def walls_of(plan: WorldConfig) -> Walls:
    """Of the map or the generated building; none for an open site."""
    if plan.map is None and plan.building is None:
        return Walls()
    from deepdecs.mobile.building import generate_building  # Shapely is slow to import
    from deepdecs.mobile.occupancy import walls_of_grid

    if plan.map is None:
        return generate_building([plan.building or 0], float(np.ptp(plan.settings.shape.outline.points.imag)))
    grid = read_map(plan.map)
    with naming(plan.map):
        return walls_of_grid(grid)


def between_walls(world: World, walls: Walls, people: Tracks | None) -> World:
    """With the walls. A route without via points is planned round them.

    Without any routes, random ones of about `world.leg` metres are drawn, with their ends as dense as the `people`
    are. Where nobody was recorded, any controller looks safe.
    """
    from deepdecs_ros.sim.roadmap import Roadmap

    walked = people.positions[:: len(people.positions) // _SAMPLES + 1] if people else None
    if walked is not None:
        _check_frame(walls, walked)
    roadmap = Roadmap(walls, world.radius, world.footprint)
    if not world.routes:
        paths = roadmap.random_paths(_ROUTES, world.leg, [0], near=walked)
        if people and people.recorded:
            floor, driven = (
                people.recorded.floor or seen_floor(people, Area.of(people)),
                Paths.through([path.tolist() for path in paths]),
            )
            paths = [path for number, path in enumerate(paths) if floor.holds(driven.points(number)).all()]
            if not paths:
                raise InputError(
                    f"no leg of {world.leg:g} m stays where the recording saw; give shorter ones, or routes"
                )
    else:
        paths = []
        for number, (route, vias) in enumerate(zip(world.routes, world.vias or [()] * len(world.routes), strict=True)):
            given = np.array([route[:2], *vias, route[2:]]) @ [1, 1j]
            checked = world.paths.points(number) if vias else given
            is_clear = walls.encloses(checked) & (walls.distance(checked) > world.shape.inscribed_radius)
            path = None if not is_clear.all() else given if vias else roadmap.path(*given)
            if path is None:
                raise InputError(
                    f"the robot does not fit between the walls on route {number + 1}, from {route[:2]} to {route[2:]}"
                )
            paths.append(path)
    routes = tuple((*_pairs(path)[0], *_pairs(path)[-1]) for path in paths)
    return dataclasses.replace(world, walls=walls, routes=routes, vias=tuple(_pairs(path)[1:-1] for path in paths))


def _pairs(points: Array) -> tuple[tuple[float, float], ...]:
    return tuple((point.real, point.imag) for point in points.tolist())


def _check_frame(walls: Walls, walked: Array) -> None:
    share = walls.encloses(walked).mean()
    message = f"{1 - share:.0%} of the recorded positions lie off the free space; both must be in the same frame"
    if share < _LEAST_SHARE:
        raise InputError(message)
    if share < _USUAL_SHARE:
        log.warning(message)
