"""From the jaxpr of one path to code that runs many, and calling that code from Python."""

import ctypes
import functools
import hashlib
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._batch_axes import BatchAxes
from .._scalars import Unfit
from ._emit import Emitter
from ._indexed import Indexed, unraveled, written
from ._ir import Module
from ._machine import Library, Target, compiler_version
from ._program import INDEX, Overwritten, Program, Scalar
from ._reader import PathReader, dtype_of
from ._refill import RefillingEmitter, analysed
from ._runtime import CANCELLED, BlockQueue, runtime
from ._threads import run_blocks

# Reading makes nodes that nothing needs in the end.
_NODES_PER_OPERATION = 6
_ALIGNMENT = 64

_libraries: "weakref.WeakValueDictionary[str, Library]" = weakref.WeakValueDictionary()


def header(paths: int, sampled: int, first: int = 0, batches: int = 1) -> np.ndarray:
    """A kernel's first input. Of each batch of `paths`, `sampled` give the last outputs."""
    numbers = batches * paths, paths, paths // sampled, sampled, first
    return np.array(numbers, np.int32)


class PathProgram:
    """A path's jaxpr, read as scalars. May raise `Unfit`.

    Attributes:
        inputs: The abstract values of its inputs, after the path's own index.
        rows: For each input, its length along the paths, or 0 if they share it.
        sampled: How many of the outputs, the last ones, are kept for a few paths alone.
        axes: Those of the inputs that vmap has added. Their entries are further paths.
        operations: How many a path has, counting each loop once.
        widest_operations: Those on vectors of its widest floats, of `float_bytes` each.
        is_mostly_narrow: Most are on narrower numbers, as in the walk of a tree.
    """

    def __init__(
        self,
        closed: Any,
        sampled: int,
        rows: Sequence[int] | None,
        axes: BatchAxes,
        budget: int,
    ):
        self.closed, self.sampled, self.axes = closed, sampled, axes
        self.inputs = closed.in_avals[1:]
        self.rows = rows or [0] * len(self.inputs)
        if closed.effects:
            raise Unfit("a callback or another side effect, such as jax.debug.print")
        try:
            stored = self._read(budget, in_place=True)
        except Overwritten:
            stored = self._read(budget, in_place=False)
        self.analysis = analysed(self.graph, [x.number for x in stored])
        self.operations = len(self.analysis.live)
        if self.operations > budget:
            raise Unfit(f"over {budget} operations on scalars")
        dtypes = [self.graph.nodes[x].dtype for x in self.analysis.varying]
        doubles = sum(x is not None and x == np.float64 for x in dtypes)
        self.float_bytes = 8 if doubles else 4
        self.widest_operations = doubles or len(dtypes)
        self.is_mostly_narrow = 0 < 5 * doubles < 2 * len(dtypes)

    def _read(self, budget: int, in_place: bool) -> list[Scalar]:
        """The buffers of the outputs, once they are filled."""
        closed, sampled, axes = self.closed, self.sampled, self.axes
        self.graph = graph = Program(
            _NODES_PER_OPERATION * budget, len(closed.in_avals)
        )
        reader = PathReader(graph, in_place=in_place)
        sizes = reader.input(0, jax.ShapeDtypeStruct((5,), INDEX))
        total, paths, stride, count, first = reader.scalars(sizes)
        # Spare lanes repeat the last path, so they cannot fail where no real path does.
        row = graph.node("path", dtype=INDEX).minimum(total - 1)
        batch, index = (row / paths, row % paths) if axes.sizes else (row.like(0), row)
        place, inputs = unraveled(batch, axes.sizes), []
        layouts = zip(self.inputs, axes.masks, self.rows, strict=True)
        for k, (aval, mask, length) in enumerate(layouts):
            own = [(place[d], axes.sizes[d]) for d in axes.of(mask)]
            inputs.append(
                reader.input(1 + k, aval, own + [(index, length)] * (length > 0))
            )
        results = reader.call(closed, [np.asarray((first + index).number), *inputs])
        back = paths - 1 - index
        is_sampled = (back % stride).equals(0) & (back / stride < count)
        sampled_row = is_sampled.select(batch * count + back / stride, -1)
        rows = [row] * (len(results) - sampled) + [sampled_row] * sampled
        outputs = zip(map(reader.indexed, results), closed.out_avals, rows, strict=True)
        return [self._output(k, *x) for k, x in enumerate(outputs)]

    def _output(self, k: int, x: Indexed, aval: Any, row: Scalar) -> Scalar:
        buffer = self.graph.node("output", (), dtype_of(aval), k, 1)
        return written(x, buffer, row.astype(np.int64) * x.size)


class Kernel:
    """A program's code for blocks of so many lanes. It is compiled when it is first used.

    Attributes:
        name: A hash of the code, the processor and the compiler.
        data: The inputs that follow the program's own.
    """

    def __init__(self, program: PathProgram, lanes: int, target: Target):
        graph, closed, module = program.graph, program.closed, Module(target.attributes)
        operands = len(closed.in_avals) + len(graph.tables) + 1
        # Each of Threefry's two words fills a quarter of the registers.
        noise_lanes = max(lanes, target.registers // 4 * target.vector_bytes // 4)
        self.refills = program.analysis.refilled is not None
        emitter = (RefillingEmitter if self.refills else Emitter)(
            module, graph, program.analysis, lanes, noise_lanes, operands - 1
        )
        emitter.emit()
        sizes = lanes, emitter.scratch_bytes, operands, len(closed.out_avals)
        self.ir = f"{module}\n{runtime(target.architecture, *sizes, self.refills)}"
        identity = "\n".join([self.ir, *target, compiler_version()])
        self.name = "diffrax_sig_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
        self.data = [*graph.tables, np.array([*emitter.constants, 0.0]).view(np.uint32)]
        self.lanes, self.target, self.messages = lanes, target, graph.messages
        self.operations = program.operations
        self._outputs = [(x.shape, x.dtype) for x in closed.out_avals]
        self._dtypes = [x.dtype for x in program.inputs]
        self._unsampled = len(self._outputs) - program.sampled

    @functools.cached_property
    def library(self) -> Library:
        library = _libraries.get(self.name) or Library(self.ir, self.name, self.target)
        return _libraries.setdefault(self.name, library)

    def shapes(self, sizes: np.ndarray) -> list[tuple[tuple[int, ...], np.dtype]]:
        """Of the outputs, given the header."""
        total, paths, _, sampled, _ = sizes.tolist()
        rows = total, total // paths * sampled
        return [
            ((rows[k >= self._unsampled], *shape), dtype)
            for k, (shape, dtype) in enumerate(self._outputs)
        ]

    def run(
        self,
        sizes: np.ndarray,
        inputs: Sequence[Any],
        steps: int = 1,
        report: Callable[[int], Any] = lambda paths: None,
        gives_up: Callable[[list[np.ndarray]], Any] = lambda outputs: False,
    ) -> tuple[list[np.ndarray], int]:
        """The outputs, and the code that stopped the run or 0. Ctrl-C stops it too.

        A long run shows `gives_up` its outputs, with zeros for the paths still to come.
        """
        inputs = list(map(_contiguous, inputs, self._dtypes))
        outputs = [_empty(*x) for x in self.shapes(sizes)]
        arrays = sizes, *inputs, *self.data, *outputs
        pointers = (ctypes.c_void_p * len(arrays))(*map(_address, arrays))
        queue = BlockQueue(paths=int(sizes[0]), buffers=ctypes.addressof(pointers))
        work = self.library.work
        # Whoever runs this holds all that the queue points to.
        task = lambda held=(self, arrays, pointers): work(ctypes.byref(queue))

        def watch(done: int) -> None:
            report(done)
            if gives_up(outputs):
                queue.stop = CANCELLED

        run_blocks(
            task, queue, self.lanes, steps * self.operations, self.refills, watch
        )
        return outputs, 0 if queue.stop == CANCELLED else queue.stop


def _contiguous(x: Any, dtype: Any) -> np.ndarray:
    if not isinstance(dtype, np.dtype):
        x, dtype = jax.random.key_data(x), np.uint32
    return np.asarray(x, dtype, order="C")


def _address(x: Any) -> int:
    if x.flags.writeable and x.size:  # Several times quicker.
        return ctypes.addressof(ctypes.c_char.from_buffer(x))
    return x.__array_interface__["data"][0]


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX copies an array that is not aligned."""
    size = math.prod(shape) * dtype.itemsize
    if size < 2**16:
        return np.zeros(shape, dtype)
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -_address(memory) % _ALIGNMENT)
