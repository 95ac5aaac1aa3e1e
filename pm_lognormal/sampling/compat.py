"""What differs between PyMC 5 and 6, and between the PyTensors that come with them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from importlib.metadata import version
from typing import Any
from unittest.mock import patch

import pytensor
import pytensor.tensor as pt
from packaging.version import Version
from pytensor.compile.mode import Mode
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter, out2in
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.vm import VMLinker
from pytensor.tensor.rewriting import elemwise


class DifferentiableOp(Op):
    """PyTensor 3 asks an Op for its `pullback`, PyTensor 2 for its `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)  # type: ignore[attr-defined]


def nutpie_options() -> dict[str, Any]:
    """Newer nutpies integrate the Gaussian part of a trajectory exactly."""
    newer = Version(version("nutpie")) >= Version("0.16.11")
    return {"exact_normal_trajectory": True} if newer else {}


def numpy_mode() -> Mode:
    """Run a graph as NumPy calls. The defaults, C in PyMC 5 and Numba in 6, compile for longer
    than a graph of large arrays, or one that runs only once, can gain from them."""
    unwanted = ["cxx_only", "fusion", "inplace", "BlasOpt", "c_blas"]
    rewrites = RewriteDatabaseQuery(include=["fast_run"], exclude=unwanted)
    linker = VMLinker(use_cloop=False, c_thunks=False, allow_gc=False)
    return Mode(linker, rewrites).register((out2in(_in_pairs), 1000))


@node_rewriter([pt.add, pt.mul])
def _in_pairs(graph: Any, node: Any) -> list[Any] | None:
    """PyTensor 2 loops in Python over the entries of a sum or product of three or more arrays."""
    if len(node.inputs) < 3:
        return None
    smallest_first = sorted(node.inputs, key=lambda x: -sum(x.type.broadcastable))
    return [reduce(node.op, smallest_first).astype(node.outputs[0].dtype)]


@contextmanager
def without_compiler() -> Iterator[None]:
    """Keep PyMC from compiling its small helpers, such as the initial point, and from using C.

    Numba's fast math is off: with it, freshly compiled and cached code round differently.
    """
    flags = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", numba__fastmath=False)
    # Without C, PyTensor fuses no loop of over 32 operands. Numba has no such limit.
    fusion = patch.object(elemwise, "elemwise_max_operands_fct", lambda _: 1024, create=True)
    with flags, fusion, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is faster on contiguous arrays")  # they are
        yield
