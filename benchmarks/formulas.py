"""Values derived by hand, apart from the toolkit. The tests and the benchmarks both check the toolkit against them."""


def robot_by_hand(wait_if_clear: float, wait_if_collision: float, course: float = 0.25) -> tuple[float, float]:
    """Both objectives of config/robot/model.pm, from the chance of waiting in each true class."""
    waits = 0.8 * ((1 - course) * wait_if_clear + course * wait_if_collision)
    collides = 0.8 * course * (1 - wait_if_collision) / (1 - waits)
    return 1 - collides, 9.95 + 2.57 * collides + 5 * waits / (1 - waits)
