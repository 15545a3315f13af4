"""A stand-in for the little of CuPy that gpuvol uses, with kernels run by the CPU harness.

It is as unforgiving as CuPy where CuPy is, and more so where CuPy would corrupt memory: host
and device arrays do not mix, nor do devices, and launches are checked against the C signature.
Like CuPy it says nothing about NaN or indices out of range, nor about bad matrices unless
`cupyx.errstate` asks it to.

`counts` tallies the device "calls", the "syncs" that make the host wait, the "launches" and their
"thread blocks", the "multiply-adds" of cuBLAS, and the entries "downloaded".
`memory` has a limit, and the bytes in use now and at their peak. As in CuPy's pool, freed
bytes stay `cached`, and out of other libraries' reach, until `free_all_blocks`.
"""

import operator
import threading
import weakref
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from tests.support import harness

__version__ = "stand-in"
_MOST_ROWS_REDUCED = 1000
counts = Counter()
memory = SimpleNamespace(limit=8 << 30, used=0, peak=0, cached=0)
_thread_state = threading.local()  # As in CUDA, each thread has its own current device.


class OutOfMemoryError(MemoryError):
    pass


class PooledMemory:
    """Marks an array that CuPy allocated, and that is not a view of another library's."""


def _free_all_blocks():
    memory.cached = 0


class _MemoryPool(SimpleNamespace):
    def malloc(self, size):
        raise NotImplementedError("this only names the default allocator")


_pool = _MemoryPool(
    free_bytes=lambda: memory.cached,
    used_bytes=lambda: memory.used,
    get_limit=lambda: 0,
    free_all_blocks=_free_all_blocks,
)


@contextmanager
def _using_allocator(allocator):
    """Bypass the pool, which is what None means. What is allocated so is never cached."""
    assert allocator is None
    _thread_state.bypasses_pool = True
    try:
        yield
    finally:
        _thread_state.bypasses_pool = False


def _current():
    return getattr(_thread_state, "device", 0)


class Device:
    def __init__(self, device):
        self.id = device

    def __enter__(self):
        self._previous = _current()
        _thread_state.device = self.id

    def __exit__(self, *_):
        _thread_state.device = self._previous


def _data(value):
    """Return the NumPy array behind an array on the current device, or a scalar as it is."""
    if isinstance(value, ndarray):
        if value.device.id != _current():
            raise ValueError(f"the array is on device {value.device.id}, not {_current()}")
        return value._data
    if isinstance(value, int | float | np.generic):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def _free(n_bytes, is_pooled):
    memory.used -= n_bytes
    if is_pooled:
        memory.cached += n_bytes


def _allocated(data):
    """Make a new NumPy array a device array, and count its memory for as long as it lives."""
    counts["calls"] += 1
    is_pooled = not getattr(_thread_state, "bypasses_pool", False)
    out_of_reach = memory.used if is_pooled else memory.used + memory.cached
    if out_of_reach + data.nbytes > memory.limit:
        raise OutOfMemoryError(f"Out of memory allocating {data.nbytes:,} bytes")
    memory.used += data.nbytes
    if is_pooled:
        memory.cached = max(memory.cached - data.nbytes, 0)
    memory.peak = max(memory.peak, memory.used)
    owner = data if data.base is None else data.base
    weakref.finalize(owner, _free, data.nbytes, is_pooled)
    return ndarray(data, _current(), is_pooled=is_pooled)


def _compute(function, *operands):
    """Apply a NumPy function to device arrays, as one call that allocates its result."""
    arguments = [_data(operand) for operand in operands]
    with np.errstate(all="ignore"):
        return _allocated(np.asarray(function(*arguments)))


def _reduce(function, array, axis):
    """Refuse to reduce many rows, since CuPy sizes the grid by the result and not by the input."""
    if axis == 0 and len(array) > _MOST_ROWS_REDUCED:
        raise ValueError("CuPy would reduce these rows on a few thread blocks")
    return _compute(lambda data: function(data, axis=axis), array)


def _in_place(function):
    """Make a method such as `__iadd__`, which is a call that allocates nothing."""

    def method(self, other):
        counts["calls"] += 1
        with np.errstate(all="ignore"):
            function(_data(self), _data(other))
        return self

    return method


def _forwarded(name):
    return property(lambda self: getattr(self._data, name))


class ndarray:
    """A NumPy array that claims to be on a device, and has only the methods that gpuvol needs."""

    __array_ufunc__ = None  # NumPy's operators then refuse it.

    def __init__(self, data, device, *, is_pooled=True):
        self._data = data
        self._is_pooled = is_pooled
        self.device = Device(device)

    def _view_of(self, data):
        return ndarray(data, self.device.id, is_pooled=self._is_pooled)

    @property
    def data(self):
        return SimpleNamespace(mem=PooledMemory() if self._is_pooled else object())

    shape = _forwarded("shape")
    dtype = _forwarded("dtype")
    strides = _forwarded("strides")
    size = _forwarded("size")
    itemsize = _forwarded("itemsize")
    flags = _forwarded("flags")

    __iadd__ = _in_place(operator.iadd)
    __isub__ = _in_place(operator.isub)
    __imul__ = _in_place(operator.imul)

    @property
    def T(self):
        return self._view_of(self._data.T)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        return bool(self.get())

    def __dlpack_device__(self):
        return 2, self.device.id  # In DLPack, 2 stands for CUDA.

    def __len__(self):
        return len(self._data)

    def __matmul__(self, other):
        product = _compute(operator.matmul, self, other)
        counts["multiply-adds"] += product.size * self.shape[-1]
        return product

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
        """Unwrap an index array. As in CuPy, a mask makes the host wait, and positions wrap."""
        if _data(index).dtype == bool:
            counts["syncs"] += 1
            return index._data
        return index._data % max(len(self), 1)

    def __getitem__(self, index):
        if isinstance(index, tuple) and index[1:] == (...,):  # So scikit-learn picks a fold's rows.
            return _allocated(_data(self)[index])
        if isinstance(index, ndarray | np.ndarray):
            return _allocated(_data(self)[self._index(index)])
        return self._view_of(self._data[index])

    def __setitem__(self, index, value):
        counts["calls"] += 1
        _data(self)[self._index(index)] = _data(value)

    def astype(self, dtype, order="K"):
        return _allocated(_data(self).astype(dtype, order=order))

    def clip(self, min, max):
        return _allocated(_data(self).clip(min, max))

    def copy(self):
        return _allocated(_data(self).copy())

    def reshape(self, shape):
        return self._view_of(self._data.reshape(shape))

    def view(self, dtype=None, type=None):
        if type is not None:
            return type(self._data, self.device.id, is_pooled=self._is_pooled)
        return self._view_of(self._data.view(dtype))

    def max(self, axis):
        return _reduce(np.max, self, axis)

    def cumsum(self, axis):
        return _allocated(_data(self).cumsum(axis=axis))

    def diagonal(self):
        return self._view_of(self._data.diagonal())

    def min(self, axis):
        return _reduce(np.min, self, axis)

    def sum(self, axis):
        return _reduce(np.sum, self, axis)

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
        owner = a.owner  # The tests' foreign tensors keep one of our arrays there.
        if owner.device.id == _current():
            return _borrowed(owner)
        return _allocated(owner._data.copy())
    return _allocated(np.array(a, order="K"))


def from_dlpack(array):
    return _borrowed(array.__dlpack__())


def _borrowed(owner):
    """View an array as though its memory were another library's."""
    return ndarray(owner._data, owner.device.id, is_pooled=False)


def empty(shape, dtype):
    """Fill the array with values that will show if they are read before they are written."""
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


def stack(tup, axis):
    return _compute(lambda *arrays: np.stack(arrays, axis=axis), *tup)


def ascontiguousarray(a):
    return a if a.flags.c_contiguous else _compute(np.ascontiguousarray, a)


def sqrt(x, /):
    return _compute(np.sqrt, x)


def exp(x, /):
    return _compute(np.exp, x)


def interp(x, xp, fp):
    if not x.flags.c_contiguous:
        raise NotImplementedError("Non-C-contiguous x is currently not supported")
    return _compute(np.interp, x, xp, fp)


def argsort(a):
    return _compute(lambda values: np.argsort(values, kind="stable"), a)


def searchsorted(a, v, side="left"):
    return _compute(lambda a, v: np.searchsorted(a, v, side), a, v)


def _cholesky(stack):
    """Factor each matrix. As in LAPACK, a failure leaves it half done, and finite."""
    if stack.ndim > 2:
        return np.array([_cholesky(matrix) for matrix in stack])
    root, failed_pivot = scipy.linalg.lapack.dpotrf(stack, lower=True)
    if failed_pivot and _linalg_errors() == "raise":
        raise np.linalg.LinAlgError("Error reported by potrfBatched in cuSOLVER")
    return root.copy()


def _linalg_errors():
    return getattr(_thread_state, "linalg", "ignore")


@contextmanager
def _errstate(*, linalg):
    if linalg not in ("ignore", "raise"):
        raise NotImplementedError
    previous = _linalg_errors()
    _thread_state.linalg = linalg
    try:
        yield
    finally:
        _thread_state.linalg = previous


cupyx = SimpleNamespace(errstate=_errstate)  # This stands in for the package of that name.


class RawModule:
    """CUDA source, which the harness compiles when a kernel is first asked for."""

    def __init__(self, *, code, options, name_expressions):
        self._code = code
        self._names = list(name_expressions)
        self._library = None

    def get_function(self, name):
        if self._library is None:
            self._library = harness.build(self._code, self._names)
        kernel = harness.Kernel(self._library, self._names.index(name))
        return lambda grid, block, args: _launch(kernel, grid, block, args)


def _launch(kernel, grid, block, arguments):
    (n_blocks,) = grid
    (n_threads,) = block
    if n_blocks >= 1 << 31 or n_threads > 1024 or n_threads % 32:
        raise ValueError("invalid launch configuration")
    _check_arguments(arguments, kernel.parameters)
    values = [_c_value(argument) for argument in arguments]
    counts.update({"calls": 1, "launches": 1, "thread blocks": n_blocks})
    kernel(max(n_blocks, 1), n_threads, values)  # CuPy runs an empty grid as one block.


def _check_arguments(arguments, parameters):
    """Refuse what CuPy would pass on, and the kernel would then misread."""
    if len(arguments) != len(parameters) or not all(map(_suits, arguments, parameters)):
        types = [_c_type(argument) for argument in arguments]
        raise TypeError(f"the kernel takes {parameters}, but was given {types}")
    # X comes first and is followed by its strides, so no kernel's first argument is checked.
    for argument in arguments[1:]:
        if isinstance(argument, ndarray) and not argument.flags.c_contiguous:
            raise ValueError("a kernel ignores strides, so this array would be misread")


def _suits(argument, parameter):
    is_null = isinstance(argument, np.uintp) and argument == 0
    if is_null:
        return parameter.startswith("*")
    if parameter == "*void":
        return isinstance(argument, ndarray)
    return _c_type(argument) == parameter


def _c_type(argument):
    """Name an argument's type as `harness.Kernel.parameters` would."""
    if isinstance(argument, ndarray):
        return f"*{argument.dtype.type.__name__}"
    return type(argument).__name__


def _c_value(argument):
    if isinstance(argument, ndarray):
        return np.uintp(_data(argument).ctypes.data)
    return argument


def get_default_memory_pool():
    return _pool


linalg = SimpleNamespace(cholesky=lambda a: _compute(_cholesky, a))
cuda = SimpleNamespace(
    Device=Device,
    driver=SimpleNamespace(get_build_version=lambda: 13000),
    get_allocator=lambda: _pool.malloc,
    using_allocator=_using_allocator,
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError, PooledMemory=PooledMemory),
    runtime=SimpleNamespace(
        getDevice=_current,
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda device: {
            "name": b"CPU harness",
            "major": 9,
            "minor": 0,
            "multiProcessorCount": 100,
        },
        memGetInfo=lambda: (memory.limit - memory.used - memory.cached, memory.limit),
        pointerGetAttributes=lambda pointer: SimpleNamespace(device=pointer.device.id),
    ),
)
