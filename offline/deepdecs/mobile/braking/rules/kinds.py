"""Every rule that a controller is set against."""

from deepdecs.mobile.braking.rules.base import Rule
from deepdecs.mobile.braking.rules.nav2_approach import Nav2Approach
from deepdecs.mobile.braking.rules.nav2_slowdown import Nav2Slowdown
from deepdecs.mobile.braking.rules.nav2_stop import Nav2Stop
from deepdecs.mobile.braking.rules.protective_field import ProtectiveField
from deepdecs.mobile.braking.rules.yielding import Yielding

RULES: tuple[type[Rule], ...] = (Nav2Stop, Nav2Slowdown, Nav2Approach, ProtectiveField, Yielding)
