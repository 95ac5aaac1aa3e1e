"""PyTensor's settings while we build and compile, and the mode that needs no compiler."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numba
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import node_rewriter, out2in
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.vm import VMLinker

_TURN = threading.RLock()


def compiled(function: Any) -> Any:
    """By Numba, free of Python's lock, and kept on disk if there is a place to write."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")


@contextmanager
def settings(**flags: Any) -> Iterator[None]:
    """PyTensor's settings belong to the process, and it changes some itself as it builds a graph.

    Threads that overlapped would restore each other's, so here they take turns.
    """
    with _TURN, pytensor.config.change_flags(**flags):
        yield


@contextmanager
def without_compiler() -> Iterator[None]:
    """Keep PyMC from compiling its small helpers, such as the initial point, and from using C."""
    with settings(mode="FAST_COMPILE", cxx=""):
        yield


@contextmanager
def engine_settings() -> Iterator[None]:
    """Double precision, whatever the user's floatX: bright data make single precision diverge.

    Numba's fast math is off: with it, freshly compiled and cached code round differently. No C is
    compiled, but `cxx` stays: without it PyTensor fuses no loop of over 32 operands, for Numba too.
    """
    flags = {"floatX": "float64", "warn_float64": "ignore", "numba__fastmath": False}
    with settings(mode="FAST_COMPILE", **flags), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is faster on contiguous arrays")  # they are
        warnings.filterwarnings("ignore", "Loop fusion failed")  # it only costs a little time
        yield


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
