"""Unpickling that admits arrays and containers only, and so runs no code from the file."""

import collections
import pickle
from typing import IO, Any, NoReturn

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError


class _Dtype:
    """Stands in for `numpy.dtype`, whose own state can describe raw bytes as object pointers."""

    def __init__(self, code: str, *_: Any) -> None:
        self.dtype = np.dtype(str(code))
        if self.dtype.kind not in "fiubOUS":
            raise CoilError(f"holds an array of type {self.dtype}; save plain arrays of numbers")

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if state[1] in ("<", ">"):
            self.dtype = self.dtype.newbyteorder(state[1])


def _from_bytes(content: Any, dtype: _Dtype, shape: Any = (), order: Any = "C", axes: Any = None) -> np.ndarray:
    raw = content.encode("latin-1") if isinstance(content, str) else content
    values = np.frombuffer(raw, dtype.dtype)  # refuses object arrays
    return values.reshape(shape).transpose(axes) if order == "K" else values.reshape(shape, order=order)


class _Array:
    """Stands in for an array until its state arrives."""

    def __init__(self, *_: Any) -> None:
        self.array: Any = None

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, fortran, content = state[-4:]
        if dtype.dtype == object:
            self.array = list(content) if shape else content[0]
        else:
            self.array = _from_bytes(content, dtype, shape, "F" if fortran else "C")


class _Buffered(_Array):
    def __init__(self, *arguments: Any) -> None:
        self.array = _from_bytes(*arguments)

    def __setstate__(self, state: tuple[Any, ...]) -> NoReturn:
        raise ValueError("an array has two states")


ALLOWED: dict[tuple[str, str], Any] = {
    ("numpy", "dtype"): _Dtype,
    ("numpy", "ndarray"): _Array,
    ("_codecs", "encode"): lambda text, _: str(text).encode("latin-1"),
    ("collections", "OrderedDict"): collections.OrderedDict,
    ("collections", "defaultdict"): lambda *_: {},
    ("collections", "deque"): lambda items=(), _=None: list(items),
    ("builtins", "list"): list,
    ("__builtin__", "list"): list,
    ("__builtin__", "bytes"): lambda: b"",
    ("ray.cloudpickle.cloudpickle_fast", "_numpy_frombuffer"): _Buffered,
}
for _core in ("numpy.core", "numpy._core"):
    ALLOWED[f"{_core}.multiarray", "_reconstruct"] = _Array
    ALLOWED[f"{_core}.multiarray", "scalar"] = lambda dtype, content: _from_bytes(content, dtype).item()
    ALLOWED[f"{_core}.numeric", "_frombuffer"] = _Buffered


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in ALLOWED:
            raise CoilError(
                f"is a pickle that needs {module}.{name}, and loading that could run code; "
                "save it again as lists and dicts of NumPy arrays"
            )
        allowed = ALLOWED[module, name]
        return lambda *arguments: allowed(*arguments)  # a pickle can set attributes on whatever it is given


def load(file: IO[bytes]) -> Any:
    try:
        return _resolved(_Unpickler(file, encoding="latin-1").load(), 0, {})
    except pickle.UnpicklingError as error:
        raise ValueError(str(error)) from error


def _resolved(value: Any, depth: int, seen: dict[int, Any]) -> Any:
    limits.check_nesting(depth)
    if isinstance(value, _Array):
        return _resolved(value.array, depth, seen) if not isinstance(value.array, _Array) else None
    if isinstance(value, dict | list | tuple) and id(value) not in seen:  # shared parts are resolved once
        if isinstance(value, dict):
            seen[id(value)] = {key: _resolved(item, depth + 1, seen) for key, item in value.items()}
        else:
            seen[id(value)] = type(value)(_resolved(item, depth + 1, seen) for item in value)
    return seen.get(id(value), value)
