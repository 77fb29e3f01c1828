"""Steps that threads share within one kernel, when a step is too short to hand out from Python.

Each step has the same shares. A thread claims its own share first and then any that is left, so no
step waits for a thread that has not started, and one thread alone can finish them all.
"""

import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sysmat._engine.simd import intrinsic
from sysmat._runtime.jit import inline

_LINE = 16  # counters lie in separate cache lines


def new_counters(shares: int) -> np.ndarray:
    """The number of finished shares, and for each share the next step to be claimed."""
    return np.zeros(_LINE * (shares + 1), np.int64)


def _counter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def _raise_to(_: Any, counters: Any, index: Any, value: Any) -> Any:
    """Atomically raise a counter to a value, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw(
            "max", _counter(context, builder, signature, arguments), arguments[2], "seq_cst"
        )

    return types.int64(counters, types.int64, types.int64), generate


@intrinsic
def _add(_: Any, counters: Any, index: Any, value: Any) -> Any:
    """Atomically add to a counter, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw(
            "add", _counter(context, builder, signature, arguments), arguments[2], "seq_cst"
        )

    return types.int64(counters, types.int64, types.int64), generate


@intrinsic
def _give_way(_: Any) -> Any:
    """Let another thread have the core, in case it is the one that we wait for."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if os.name == "posix":
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])

    return types.void(), generate


@inline
def claim(counters: np.ndarray, share: int, step: int) -> bool:
    return _raise_to(counters, _LINE * (share + 1), step + 1) == step


@inline
def finish(counters: np.ndarray) -> None:
    _add(counters, 0, 1)


@inline
def wait(counters: np.ndarray, finished: int) -> None:
    while _add(counters, 0, 0) < finished:
        _give_way()
