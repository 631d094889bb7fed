"""The register machine's programs as machine code, for searches long enough to repay a compilation."""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from deepdecs.synthesis.evaluation import machine as m
from deepdecs_ros.arrays import Array

LANES = m.NATIVE_LANES
_MAX_INSTRUCTIONS = 5000  # compiling takes more than linear time
_VECTOR, _INDEX, _ADDRESS = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(64), ir.DoubleType().as_pointer()
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_LOCK = threading.Lock()


def can_compile(code: Array) -> bool:
    return len(code) <= _MAX_INSTRUCTIONS and not np.isin(code[:, 0], (m.POWER, m.LOGARITHM)).any()


def run(code: Array, immediates: Array, inputs: Array, outputs: Array) -> None:
    """As `machine.run`, for contiguous arrays whose width is a positive multiple of `LANES`."""
    with _LOCK:
        _, function = _compiled(code.tobytes(), immediates.tobytes())
    function(inputs.ctypes.data, outputs.ctypes.data, inputs.shape[1])


@functools.lru_cache(maxsize=32)
def _compiled(code: bytes, immediates: bytes) -> tuple[Any, Callable[..., None]]:
    """The engine owns the function's memory, and so is kept with it."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
    target = llvm.Target.from_default_triple().create_target_machine(opt=2, jit=True, **processor)
    module = _module(np.frombuffer(code, np.uint32).reshape(-1, 5).tolist(), np.frombuffer(immediates).tolist())
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), target)
    engine.finalize_object()
    return engine, _SIGNATURE(engine.get_function_address("run"))


def _module(code: list[list[int]], immediates: list[float]) -> Any:
    """One loop over the columns, `LANES` at a time."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_ADDRESS, _ADDRESS, _INDEX]), "run")
    inputs, outputs, width = function.args
    entry, loop, end = (function.append_basic_block() for _ in range(3))
    ir.IRBuilder(entry).branch(loop)
    builder = ir.IRBuilder(loop)
    column = builder.phi(_INDEX)

    def cell(array: Any, row: float) -> Any:
        offset = builder.add(builder.mul(width, _INDEX(int(row))), column)
        return builder.bitcast(builder.gep(array, [offset]), _VECTOR.as_pointer())

    registers: dict[int, Any] = {}
    for (operation, target, *sources), number in zip(code, immediates, strict=True):
        operands = [registers.get(source) for source in sources]
        if operation == m.INPUT:
            registers[target] = builder.load(cell(inputs, number), align=8)
        elif operation == m.OUTPUT:
            builder.store(operands[0], cell(outputs, number), align=8)
        else:
            registers[target] = _value(builder, operation, _splat(number), *operands)
    following = builder.add(column, _INDEX(LANES))
    column.add_incoming(_INDEX(0), entry)
    column.add_incoming(following, loop)
    builder.cbranch(builder.icmp_signed("<", following, width), loop, end)
    ir.IRBuilder(end).ret_void()
    return module


def _splat(number: float) -> Any:
    return ir.Constant(_VECTOR, [number] * LANES)


def _value(builder: Any, operation: int, number: Any, a: Any, b: Any, c: Any) -> Any:
    zero, one = _splat(0.0), _splat(1.0)

    def call(name: str, *arguments: Any) -> Any:
        name, module = f"llvm.{name}.v{LANES}f64", builder.module
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        return builder.call(module.globals.get(name) or ir.Function(module, kind, name), arguments)

    def choose(left: Any, relation: str, right: Any, chosen: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(relation, left, right), chosen, otherwise)

    def rounding() -> Any:
        return builder.fmul(_splat(m.CANCELLED), call("fabs", a))

    def subtract() -> Any:
        difference = builder.fsub(a, b)
        return choose(call("fabs", difference), "<", rounding(), zero, difference)

    return {
        m.MULTIPLY_ADD: lambda: call("fmuladd", a, b, c),
        m.SCALE_ADD: lambda: call("fmuladd", a, number, b),
        m.MULTIPLY: lambda: builder.fmul(a, b),
        m.SCALE: lambda: builder.fmul(a, number),
        m.ADD: lambda: builder.fadd(a, b),
        m.CONSTANT: lambda: number,
        m.EQUALS: lambda: choose(a, "==", number, one, zero),
        m.DIVIDE: lambda: choose(b, "==", zero, zero, builder.fdiv(a, b)),
        m.SUBTRACT: subtract,
        m.POSITIVE: lambda: choose(a, ">", zero, one, zero),
        m.SELECT: lambda: choose(a, "==", zero, c, b),
        m.MINIMUM: lambda: choose(b, "<", a, b, a),
        m.FLOOR: lambda: call("floor", builder.fadd(a, rounding())),
    }[operation]()
