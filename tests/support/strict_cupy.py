"""A stand-in for the little of CuPy that gpuvol uses, with kernels run by the CPU harness.

It is as unforgiving as CuPy where CuPy is, and more so where CuPy would corrupt memory: host
and device arrays do not mix, nor do devices, and launches are checked against the C signature.
Like CuPy it says nothing about NaN, bad matrices or indices out of range. `counts` tallies the
device calls, and the ones among them that make the host wait. `memory` has a limit, and the
bytes in use now and at their peak.
"""

import operator
import threading
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from tests.support import harness

__version__ = "stand-in"
counts = Counter()
_pool = SimpleNamespace(
    free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0, free_all_blocks=lambda: None
)
memory = SimpleNamespace(limit=8 << 30, used=0, peak=0)
_state = SimpleNamespace(threads=threading.local())


class OutOfMemoryError(MemoryError):
    pass


def _current():
    return getattr(_state.threads, "device", 0)


class Device:
    def __init__(self, device):
        self.id = device

    def __enter__(self):
        self._previous, _state.threads.device = _current(), self.id

    def __exit__(self, *_):
        _state.threads.device = self._previous


def _data(value):
    """The memory behind a device array, or a scalar as it is."""
    if isinstance(value, ndarray):
        if value.device.id != _current():
            raise ValueError(f"the array is on device {value.device.id}, not {_current()}")
        return value._data
    if isinstance(value, int | float | np.generic):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def _free(n_bytes):
    memory.used -= n_bytes


def _allocated(data):
    counts["calls"] += 1
    if memory.used + data.nbytes > memory.limit:
        raise OutOfMemoryError(f"Out of memory allocating {data.nbytes:,} bytes")
    memory.used += data.nbytes
    memory.peak = max(memory.peak, memory.used)
    weakref.finalize(data if data.base is None else data.base, _free, data.nbytes)
    return ndarray(data, _current())


def _compute(function, *operands):
    with np.errstate(all="ignore"):
        return _allocated(np.asarray(function(*map(_data, operands))))


def _in_place(function):
    def method(self, other):
        counts["calls"] += 1
        with np.errstate(all="ignore"):
            function(_data(self), _data(other))
        return self

    return method


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data, device):
        self._data, self.device = data, Device(device)

    shape, dtype, strides, size, itemsize, flags = (
        property(operator.attrgetter(f"_data.{name}"))
        for name in ("shape", "dtype", "strides", "size", "itemsize", "flags")
    )
    T = property(lambda self: ndarray(self._data.T, self.device.id))
    __iadd__, __isub__, __imul__ = map(_in_place, (operator.iadd, operator.isub, operator.imul))

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        return bool(self.get())

    def __dlpack_device__(self):
        return 2, self.device.id

    def __len__(self):
        return len(self._data)

    def __matmul__(self, other):
        return _compute(operator.matmul, self, other)

    def __mul__(self, other):
        return _compute(operator.mul, self, other)

    def __add__(self, other):
        return _compute(operator.add, self, other)

    def __sub__(self, other):
        return _compute(operator.sub, self, other)

    def __truediv__(self, other):
        return _compute(operator.truediv, self, other)

    def __rsub__(self, other):
        return _compute(operator.sub, other, self)

    def _index(self, index):
        if _data(index).dtype == bool:
            counts["syncs"] += 1
            return index._data
        return index._data % max(len(self), 1)

    def __getitem__(self, index):
        if isinstance(index, ndarray | np.ndarray):
            return _allocated(_data(self)[self._index(index)])
        return ndarray(self._data[index], self.device.id)

    def __setitem__(self, index, value):
        counts["calls"] += 1
        _data(self)[self._index(index)] = _data(value)

    def astype(self, dtype, order="K"):
        return _allocated(_data(self).astype(dtype, order=order))

    def copy(self):
        return _allocated(_data(self).copy())

    def reshape(self, shape):
        return ndarray(self._data.reshape(shape), self.device.id)

    def view(self, dtype):
        return ndarray(self._data.view(dtype), self.device.id)

    def max(self, axis):
        return _allocated(_data(self).max(axis=axis))

    def cumsum(self, axis):
        return _allocated(_data(self).cumsum(axis=axis))

    def diagonal(self):
        return ndarray(self._data.diagonal(), self.device.id)

    def min(self, axis):
        return _allocated(_data(self).min(axis=axis))

    def sum(self, axis):
        return _allocated(_data(self).sum(axis=axis))

    def get(self):
        counts.update(calls=1, syncs=1, downloaded=self.size)
        return _data(self).copy()

    def set(self, arr):
        if (type(arr), arr.dtype, arr.shape) != (np.ndarray, self.dtype, self.shape):
            raise TypeError("set needs a NumPy array of the same dtype and shape")
        counts["calls"] += 1
        _data(self)[...] = arr


def asarray(a):
    if hasattr(a, "__cuda_array_interface__"):
        owner = a.owner
        return owner if owner.device.id == _current() else _allocated(owner._data.copy())
    return _allocated(np.array(a, order="K"))


def from_dlpack(array):
    return array.__dlpack__()


def empty(shape, dtype):
    garbage = {"f": np.nan, "i": -(1 << 30), "b": True}[np.dtype(dtype).kind]
    return _allocated(np.full(shape, garbage, dtype))


def zeros(shape, dtype):
    return _allocated(np.zeros(shape, dtype))


def arange(start, stop=None, *, dtype):
    return _allocated(np.arange(start, stop, dtype=dtype))


def abs(x, /):
    return _compute(np.abs, x)


def isnan(x, /):
    return _compute(np.isnan, x)


def where(condition, x, y):
    return _compute(np.where, condition, x, y)


def concatenate(tup, axis):
    return _compute(lambda *arrays: np.concatenate(arrays, axis=axis), *tup)


def argsort(a):
    return _compute(lambda values: np.argsort(values, kind="stable"), a)


def searchsorted(a, v, side="left"):
    return _compute(lambda a, v: np.searchsorted(a, v, side), a, v)


def _cholesky(stack):
    """As in LAPACK, a failure leaves the matrix half done, and finite."""
    if stack.ndim > 2:
        return np.array(list(map(_cholesky, stack)))
    return scipy.linalg.lapack.dpotrf(stack, lower=True)[0].copy()


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        self._code, self._names, self._library = code, list(name_expressions), None

    def get_function(self, name):
        self._library = self._library or harness.build(self._code, self._names)
        kernel = harness.Kernel(self._library, self._names.index(name))
        return lambda grid, block, args: _launch(kernel, grid, block, args)


def _launch(kernel, grid, block, arguments):
    (n_blocks,), (n_threads,) = grid, block
    if n_blocks >= 1 << 31 or n_threads > 1024 or n_threads % 32:
        raise ValueError("invalid launch configuration")
    found = [_c_type(argument) for argument in arguments]
    if len(found) != len(kernel.parameters) or not all(map(_suits, arguments, kernel.parameters)):
        raise TypeError(f"the kernel takes {kernel.parameters}, but was given {found}")
    # Only a matrix that comes first is followed by its strides.
    if not all(a.flags.c_contiguous for a in arguments[1:] if isinstance(a, ndarray)):
        raise ValueError("a kernel ignores strides, so this array would be misread")
    values = [np.uintp(_data(a).ctypes.data) if isinstance(a, ndarray) else a for a in arguments]
    counts.update(["calls", "launches"])
    kernel(max(n_blocks, 1), n_threads, values)


def _suits(argument, parameter):
    if isinstance(argument, np.uintp) and not argument:
        return parameter.startswith("*")
    return _c_type(argument) == parameter or (
        parameter == "*void" and isinstance(argument, ndarray)
    )


def _c_type(argument):
    if isinstance(argument, ndarray):
        return f"*{argument.dtype.type.__name__}"
    return (
        argument.dtype.type.__name__
        if isinstance(argument, np.generic)
        else type(argument).__name__
    )


def get_default_memory_pool():
    return _pool


linalg = SimpleNamespace(cholesky=lambda a: _compute(_cholesky, a))
cuda = SimpleNamespace(
    Device=Device,
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    runtime=SimpleNamespace(
        getDevice=_current,
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda device: {
            "name": b"CPU harness",
            "major": 9,
            "minor": 0,
            "multiProcessorCount": 100,
        },
        memGetInfo=lambda: (memory.limit - memory.used, memory.limit),
        pointerGetAttributes=lambda pointer: SimpleNamespace(device=pointer.device.id),
    ),
)
