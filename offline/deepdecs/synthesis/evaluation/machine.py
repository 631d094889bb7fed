"""A register machine that runs one straight-line program on many controllers at once.

It is compiled once and cached, so a new model costs no compilation. Each instruction is a SIMD loop over the lanes.
"""

import numpy as np

from deepdecs.compiled import arithmetic_kernel
from deepdecs_ros.arrays import Array

(
    MULTIPLY_ADD, SCALE_ADD, MULTIPLY, SCALE, ADD, INPUT, OUTPUT, CONSTANT, EQUALS, DIVIDE,
    SUBTRACT, POSITIVE, SELECT, MINIMUM, FLOOR, POWER, LOGARITHM,
) = range(17)  # fmt: skip

LANES = 128
# A difference this small beside its terms is rounding: 1 - (0.7 + 0.3) must be exactly 0.
CANCELLED = 4e-15


@arithmetic_kernel
def run(code: Array, immediates: Array, register_count: int, inputs: Array, outputs: Array) -> None:
    """`code` rows are (operation, target, a, b, c). Inputs and outputs have a column per controller."""
    storage = np.zeros(register_count * LANES + 8)
    aligned = (-(storage.ctypes.data // 8)) % 8
    r = storage[np.int64(aligned) :][: register_count * LANES].reshape(register_count, LANES)
    for first in range(0, inputs.shape[1], LANES):
        start, lanes = np.uint64(first), np.uint64(min(LANES, inputs.shape[1] - first))
        for step in range(code.shape[0]):
            operation, t, a, b, c = code[step, 0], code[step, 1], code[step, 2], code[step, 3], code[step, 4]
            number = immediates[step]
            if operation == MULTIPLY_ADD:
                for i in range(lanes):
                    r[t, i] = r[a, i] * r[b, i] + r[c, i]
            elif operation == SCALE_ADD:
                for i in range(lanes):
                    r[t, i] = r[a, i] * number + r[b, i]
            elif operation == MULTIPLY:
                for i in range(lanes):
                    r[t, i] = r[a, i] * r[b, i]
            elif operation == SCALE:
                for i in range(lanes):
                    r[t, i] = r[a, i] * number
            elif operation == ADD:
                for i in range(lanes):
                    r[t, i] = r[a, i] + r[b, i]
            elif operation == INPUT:
                row = np.uint64(number)
                for i in range(lanes):
                    r[t, i] = inputs[row, start + np.uint64(i)]
            elif operation == OUTPUT:
                row = np.uint64(number)
                for i in range(lanes):
                    outputs[row, start + np.uint64(i)] = r[a, i]
            elif operation == CONSTANT:
                for i in range(lanes):
                    r[t, i] = number
            elif operation == EQUALS:
                for i in range(lanes):
                    r[t, i] = 1.0 if r[a, i] == number else 0.0
            elif operation == DIVIDE:
                # Zero, so that a state which is never reached cannot spoil a sum.
                for i in range(lanes):
                    r[t, i] = r[a, i] / r[b, i] if r[b, i] != 0 else 0.0
            elif operation == SUBTRACT:
                for i in range(lanes):
                    difference = r[a, i] - r[b, i]
                    r[t, i] = 0.0 if abs(difference) < CANCELLED * abs(r[a, i]) else difference
            elif operation == POSITIVE:
                for i in range(lanes):
                    r[t, i] = 1.0 if r[a, i] > 0 else 0.0
            elif operation == SELECT:
                for i in range(lanes):
                    chosen, otherwise = r[b, i], r[c, i]
                    r[t, i] = chosen if r[a, i] != 0 else otherwise
            elif operation == MINIMUM:
                for i in range(lanes):
                    r[t, i] = min(r[a, i], r[b, i])
            elif operation == FLOOR:
                for i in range(lanes):
                    r[t, i] = np.floor(r[a, i] + CANCELLED * abs(r[a, i]))
            else:
                for i in range(lanes):
                    value = r[a, i] ** r[b, i] if operation == POWER else np.log2(r[a, i]) / np.log2(r[b, i])
                    r[t, i] = value if np.isfinite(value) else 0.0
