"""A NumPy array that behaves as a JAX array does: it never changes, has `.at`, and can be mapped over."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np


class EagerArray:
    """An array of an eager run.

    Inside `depth` nested calls of `vmap`, the first `depth` axes of `values` are the mapped ones, or lanes. They are
    hidden: `shape`, indexing and reductions speak only of the axes after them, the array's own.
    """

    __slots__ = ("depth", "values")
    __array_priority__ = 100  # so that NumPy's operators hand over to these
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, values: Any, depth: int = 0) -> None:
        self.values, self.depth = values, depth

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[self.depth :]

    @property
    def lanes(self) -> tuple[int, ...]:
        return self.values.shape[: self.depth]

    @property
    def ndim(self) -> int:
        return self.values.ndim - self.depth

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def T(self) -> "EagerArray":
        return self.transpose(range(self.ndim)[::-1])

    @property
    def at(self) -> "_Update":
        return _Update(self)

    def axis(self, axis: int) -> int:
        """The position in `values` of one of the array's own axes."""
        return axis if axis < 0 else axis + self.depth

    def padded(self, depth: int, ndim: int) -> Any:
        """`values` with axes of length 1 added, so that it has `depth` lanes and `ndim` axes of its own."""
        missing = depth + ndim - self.values.ndim
        if not missing:
            return self.values
        shape = self.values.shape
        return self.values.reshape(shape[: self.depth] + (1,) * missing + shape[self.depth :])

    def transpose(self, order: Sequence[int]) -> "EagerArray":
        return EagerArray(self.values.transpose(*range(self.depth), *map(self.axis, order)), self.depth)

    def swapaxes(self, first: int, second: int) -> "EagerArray":
        return EagerArray(self.values.swapaxes(self.axis(first), self.axis(second)), self.depth)

    def reshape(self, *shape: Any) -> "EagerArray":
        shape = tuple(shape[0]) if isinstance(shape[0], tuple | list) else shape
        return EagerArray(self.values.reshape(self.lanes + shape), self.depth)

    def ravel(self) -> "EagerArray":
        return EagerArray(self.values.reshape(*self.lanes, self.size), self.depth)

    def astype(self, dtype: Any) -> "EagerArray":
        return EagerArray(converted(self.values, dtype), self.depth)

    def _reduce(self, ufunc: np.ufunc, axis: Any, keepdims: bool = False, **initial: Any) -> "EagerArray":
        if axis is None:
            axis = tuple(range(self.depth, self.values.ndim))
        else:
            axis = tuple(map(self.axis, axis)) if isinstance(axis, tuple) else self.axis(axis)
        return EagerArray(ufunc.reduce(self.values, axis, keepdims=keepdims, **initial), self.depth)

    def sum(self, axis: Any = None, keepdims: bool = False) -> "EagerArray":
        return self._reduce(np.add, axis, keepdims)

    def max(self, axis: Any = None, keepdims: bool = False, **initial: Any) -> "EagerArray":
        return self._reduce(np.maximum, axis, keepdims, **initial)

    def min(self, axis: Any = None, keepdims: bool = False, **initial: Any) -> "EagerArray":
        return self._reduce(np.minimum, axis, keepdims, **initial)

    def any(self, axis: Any = None, keepdims: bool = False) -> "EagerArray":
        return self._reduce(np.logical_or, axis, keepdims)

    def all(self, axis: Any = None, keepdims: bool = False) -> "EagerArray":
        return self._reduce(np.logical_and, axis, keepdims)

    def mean(self, axis: int | None = None) -> "EagerArray":
        return elementwise(np.divide, self.sum(axis), self.size if axis is None else self.shape[axis])

    def __getitem__(self, index: Any) -> "EagerArray":
        index = index if type(index) is tuple else (index,)
        if any(type(part) is EagerArray for part in index):
            return _gather(self, index)
        return EagerArray(self.values[(slice(None),) * self.depth + index], self.depth)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["EagerArray"]:
        return (self[index] for index in range(len(self)))

    def __matmul__(self, other: Any) -> "EagerArray":
        return NotImplemented if getattr(other, "__array_ufunc__", True) is None else matmul(self, other)

    def __rmatmul__(self, other: Any) -> "EagerArray":
        return matmul(other, self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.depth:
            raise TypeError("A mapped array was handed to NumPy, or to JAX outside a traced function.")
        return np.asarray(self.values, dtype)

    def __bool__(self) -> bool:
        return bool(self.__array__())

    def __repr__(self) -> str:
        return f"EagerArray({self.values!r}, depth={self.depth})"


def as_eager(value: Any) -> EagerArray:
    """A number, a NumPy array or a concrete JAX array as an `EagerArray`."""
    return value if type(value) is EagerArray else EagerArray(np.asarray(value))


def elementwise(function: Callable[..., Any], *operands: Any) -> EagerArray:
    """Apply a NumPy function that broadcasts, with lanes matched to lanes and own axes to own axes."""
    depth = ndim = 0
    for x in operands:  # Calls of `max` would double the time of this loop, which is the innermost of an eager run.
        lanes, own = (x.depth, x.values.ndim - x.depth) if type(x) is EagerArray else (0, getattr(x, "ndim", 0))
        depth, ndim = lanes if lanes > depth else depth, own if own > ndim else ndim
    if not depth:
        return EagerArray(function(*[x.values if type(x) is EagerArray else x for x in operands]))
    return EagerArray(function(*[x.padded(depth, ndim) if type(x) is EagerArray else x for x in operands]), depth)


def lane_by_lane(function: Callable[..., Any], *operands: Any) -> EagerArray:
    """Apply a NumPy function to the arrays of each lane in turn. It is the slow way, for what does not broadcast."""
    arrays = list(map(as_eager, operands))
    depth = max(x.depth for x in arrays)
    lanes = np.broadcast_shapes(*(x.padded(depth, x.ndim).shape[:depth] for x in arrays))
    spread = [np.broadcast_to(x.padded(depth, x.ndim), lanes + x.shape) for x in arrays]
    results = np.stack([function(*(x[lane] for x in spread)) for lane in np.ndindex(lanes)])
    return EagerArray(results.reshape(lanes + results.shape[1:]), depth)


def converted(values: Any, dtype: Any) -> np.ndarray:
    """Plain values in another type. As in XLA, a float beyond the integers becomes the nearest, and NaN becomes 0."""
    values, dtype = np.asarray(values), np.dtype(dtype)
    if values.dtype.kind != "f" or dtype.kind not in "iu":
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    above, below = values >= float(limits.max), values <= float(limits.min)
    whole = np.where(above | below | np.isnan(values), 0, values).astype(dtype)
    return np.where(above, dtype.type(limits.max), np.where(below, dtype.type(limits.min), whole))


def _operator(ufunc: np.ufunc, reflected: bool) -> Callable[[EagerArray, Any], EagerArray]:
    def apply(self: EagerArray, other: Any) -> EagerArray:
        # The common cases need no padding, and this is the innermost call of every eager run.
        depth = self.depth
        if type(other) is EagerArray and other.depth == depth and (not depth or other.values.ndim == self.values.ndim):
            other = other.values
        elif not isinstance(other, int | float):
            return elementwise(ufunc, other, self) if reflected else elementwise(ufunc, self, other)
        return EagerArray(ufunc(other, self.values) if reflected else ufunc(self.values, other), depth)

    return apply


_BINARY = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "floordiv": np.floor_divide,
    "mod": np.mod, "pow": np.power, "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
    "lshift": np.left_shift, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip
for _name, _ufunc in _BINARY.items():
    setattr(EagerArray, f"__{_name}__", _operator(_ufunc, reflected=False))
    setattr(EagerArray, f"__r{_name}__", _operator(_ufunc, reflected=True))
for _name, _unary in (("neg", np.negative), ("abs", np.abs), ("invert", np.invert)):
    setattr(EagerArray, f"__{_name}__", lambda self, ufunc=_unary: EagerArray(ufunc(self.values), self.depth))


def matmul(left: Any, right: Any) -> EagerArray:
    """The matrix product, lane by lane."""
    left, right = as_eager(left), as_eager(right)
    if not right.depth and right.ndim <= 2:
        values = left.values.reshape(-1, left.shape[-1]) if left.depth and left.size else left.values
        return EagerArray((values @ right.values).reshape(left.values.shape[:-1] + right.shape[1:]), left.depth)
    if left.ndim == 1:
        product = matmul(left[None], right)
        return product[0] if right.ndim == 1 else product[..., 0, :]
    return matmul(left, right[:, None])[..., 0] if right.ndim == 1 else elementwise(np.matmul, left, right)


def _within(index: np.ndarray, length: int) -> np.ndarray:
    return np.maximum(np.minimum(index, np.intp(length - 1)), np.intp(-length))


def _gather(array: EagerArray, index: tuple[Any, ...]) -> EagerArray:
    """Index with adjacent arrays of integers, after any slices. As in JAX, an index past an end reads that end."""
    first = next(position for position, part in enumerate(index) if not isinstance(part, slice))
    arrays = {axis: as_eager(part) for axis, part in enumerate(index) if not (part is None or isinstance(part, slice))}
    depth, ndim = max(array.depth, *(x.depth for x in arrays.values())), max(x.ndim for x in arrays.values())
    values = array.padded(depth, array.ndim)
    own = [
        _within(arrays[axis].padded(depth, ndim), array.shape[axis]) if axis in arrays else part
        for axis, part in enumerate(index)
    ]
    if not depth:
        return EagerArray(values[tuple(own)])
    lanes = np.indices(values.shape[:depth] + (1,) * ndim, sparse=True)[:depth]
    found = values[(*lanes, *own)]
    # NumPy puts the axes of the indices first, ahead of those that were sliced.
    return EagerArray(np.moveaxis(found, range(depth, depth + ndim), range(depth + first, depth + first + ndim)), depth)


class _Update:
    """What `array.at[index]` gives. As in JAX, a write past the end is dropped."""

    def __init__(self, array: EagerArray, index: Any = None) -> None:
        self._array, self._index = array, index

    def __getitem__(self, index: Any) -> "_Update":
        return _Update(self._array, index)

    def get(self, mode: str | None = None) -> EagerArray:
        return self._array[self._index]

    def add(self, value: Any) -> EagerArray:
        return self._combined(np.add, value)

    def multiply(self, value: Any) -> EagerArray:
        return self._combined(np.multiply, value)

    def set(self, value: Any, mode: str | None = None, unique_indices: bool = False) -> EagerArray:
        array, index, value = self._array, self._index, as_eager(value).astype(self._array.dtype)
        if type(index) is EagerArray and not index.ndim:
            places = np.arange(len(array)).reshape((-1,) + (1,) * (array.ndim - 1))
            place = elementwise(lambda at: np.where(at < 0, at + len(array), at), index)
            return elementwise(np.where, elementwise(np.equal, places, place), value, array)
        if any(type(part) is EagerArray for part in self._parts):
            return self._scattered(np.ndarray.__setitem__, value)
        depth, ndim = max(array.depth, value.depth), array[index].ndim
        old, new = array.padded(depth, array.ndim), value.padded(depth, ndim)
        values = np.empty(np.broadcast_shapes(old.shape[:depth], new.shape[:depth]) + array.shape, array.dtype)
        values[...] = old
        values[(slice(None),) * depth + self._parts] = new
        return EagerArray(values, depth)

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self._index if type(self._index) is tuple else (self._index,)

    def _combined(self, ufunc: np.ufunc, value: Any) -> EagerArray:
        if any(getattr(part, "ndim", 0) for part in self._parts):  # A place may then come more than once.
            return self._scattered(ufunc.at, as_eager(value).astype(self._array.dtype))
        return self.set(elementwise(ufunc, self.get(), value))

    def _scattered(self, write: Callable[..., None], value: EagerArray) -> EagerArray:
        """Write at arrays of indices. Their axes gain a spare place, which takes what is out of range."""
        array, parts = self._array, self._parts
        axes = [axis for axis, part in enumerate(parts) if not isinstance(part, slice | int)]
        room = tuple(length + (axis in axes) for axis, length in enumerate(array.shape))
        kept = tuple(map(slice, array.shape))

        def in_one_lane(old: np.ndarray, new: np.ndarray, *indices: np.ndarray) -> np.ndarray:
            index = list(parts)
            for axis, places in zip(axes, indices):
                length = old.shape[axis]
                index[axis] = np.where((places >= -length) & (places < length), places % max(length, 1), length)
            values = np.zeros(room, old.dtype)
            values[kept] = old
            write(values, tuple(index), new)
            return values[kept]

        return lane_by_lane(in_one_lane, array, value, *(parts[axis] for axis in axes))
