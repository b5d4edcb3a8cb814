"""Compiled programs that can be made ready in another thread, and are traced only once a machine.

`jax.jit` compiles on the first call, while the caller waits. Its cache on disk skips compiling, but
not tracing, which takes as long as a small fit does. A `Program` mends both.
"""

import hashlib
import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache, partial, update_wrapper
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from lvgp import cache as disk
from lvgp.runtime import release
from lvgp.untyped import JsonObject

_KEPT = 32
"""The executables that a program keeps in memory, each for one set of shapes."""
_CPU_OPTIONS: JsonObject = {
    # The solver's loops become single kernels, which makes a solve several times as fast.
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=1000000000",
    # The older emitters compile lvgp's many small kernels in two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
}


class Program:
    """A function of arrays, compiled for each set of shapes. Under a trace it is just called.

    The arguments at the positions `static` are constants, which must be hashable.
    """

    def __init__(self, function: Callable, static: tuple[int, ...] = ()) -> None:
        update_wrapper(self, function)
        self.function = function
        self._static = static
        self._executables: OrderedDict[tuple, Future] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = self._flattened(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self.function(*arguments)
        return self._executable(arguments, leaves, tree)(*leaves)

    def prepare(self, *arguments: Any) -> None:
        """Compile for arguments like these. A call from another thread meanwhile waits for it."""
        self._executable(arguments, *self._flattened(arguments))

    def _flattened(self, arguments: tuple) -> tuple[list, Any]:
        """Flatten the arguments as a pytree, with None in place of the constants."""
        return jax.tree.flatten([None if i in self._static else x for i, x in enumerate(arguments)])

    def _executable(self, arguments: tuple, leaves: list, tree: Any) -> Callable:
        """Return the compiled code for these shapes. Only the first thread to ask compiles."""
        constants = {position: arguments[position] for position in self._static}
        types = tuple((x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves)
        settings = jax.enable_x64.value, jax.default_device.value
        key = tree, tuple(constants.values()), types, settings
        with self._lock:
            is_new = key not in self._executables
            future = self._executables.setdefault(key, Future())
            if len(self._executables) > _KEPT:
                self._executables.popitem(last=False)
        if is_new:
            try:
                future.set_result(self._compile(tree, constants, leaves, key))
            except BaseException as error:  # Whoever waits must hear of it, Ctrl-C included.
                self._executables.pop(key, None)
                future.set_exception(error)
        return future.result()

    def _compile(self, tree: Any, constants: dict, leaves: list, key: tuple) -> Callable:
        def flat(*leaves: Any) -> Any:
            arguments = tree.unflatten(leaves)
            return self.function(*(constants.get(i, x) for i, x in enumerate(arguments)))

        flat.__name__ = self.function.__name__
        traced = _traced_once(flat, leaves, self._name_on_disk(key))
        return jax.jit(traced).lower(*leaves).compile(_compiler_options() or None)

    def _name_on_disk(self, key: tuple) -> str | None:
        """Name the trace after all that it depends on. None if that cannot be known.

        lvgp's source is known by its digest, but a caller's own classes and functions are not.
        """
        if self._static or not _is_lvgps_own(key[0]):
            return None
        platform = jax.default_backend()
        digest = hashlib.sha256(repr((key, platform, _versions())).encode()).hexdigest()
        return f"lvgp_{self.function.__name__}-{digest}"


def program(function: Callable) -> Program:
    """Compile a function as a `Program`. Use it as a decorator, in place of `jax.jit`."""
    return Program(function)


def program_with_constants(*static: int) -> Callable[[Callable], Program]:
    """Return such a decorator, given the positions of the constant arguments."""
    return partial(Program, static=static)


def returned_by_programs(kind: Any) -> Any:
    """Let a stored trace return this named tuple. Use as a decorator."""
    name = f"{kind.__module__}.{kind.__qualname__}"
    return jax.export.register_namedtuple_serialization(kind, serialized_name=name)


def _traced_once(flat: Callable, leaves: list, name: str | None) -> Callable:
    """Return `flat` as a call of its stored trace, which is first made if need be."""
    if name is None or disk.folder() is None:
        return flat
    if content := disk.read(name):
        exported = jax.export.deserialize(bytearray(content))
    else:
        # Only this version of JAX reads the trace, so cuSPARSE's call need not be a stable one.
        unchecked = [jax.export.DisabledSafetyCheck.custom_call("cusparse_gtsv2_ffi")]
        shapes = (jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)) for x in leaves)
        exported = jax.export.export(jax.jit(flat), disabled_checks=unchecked)(*shapes)
        disk.write(name, exported.serialize())

    def stored(*leaves: Any) -> Any:
        return exported.call(*leaves)

    stored.__name__ = flat.__name__
    return stored


def _is_lvgps_own(tree: Any) -> bool:
    """Return whether a pytree's structure holds no class or function from outside lvgp."""
    if (node := tree.node_data()) is None:
        return True
    code = [x for x in (node[0], *jax.tree.leaves(node[1])) if callable(x)]
    homes = {getattr(x, "__module__", "").partition(".")[0] for x in code}
    return homes <= {"lvgp", "builtins"} and all(map(_is_lvgps_own, tree.children()))


@cache
def _versions() -> tuple[str, ...]:
    return release(), *(version(name) for name in ("jax", "jaxlib", "optax"))


def _compiler_options() -> JsonObject:
    """Return the options that this JAX knows, less any that `XLA_FLAGS` sets."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {n: x for n, x in _CPU_OPTIONS.items() if n not in flags and _is_known(n)}


@cache
def _is_known(option: str) -> bool:
    """Return whether this XLA has an option. The only way to ask is to compile with it."""
    try:
        jax.jit(lambda: None).lower().compile({option: _CPU_OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True
