"""What differs between PyMC 5 and 6, and between the PyTensors that come with them."""

from contextlib import AbstractContextManager
from typing import Any

import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.op import Op
from pytensor.link.vm import VMLinker


class DifferentiableOp(Op):
    """PyTensor 3 asks an Op for its `pullback`, PyTensor 2 for its `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)  # type: ignore[attr-defined]


def numpy_mode() -> Mode:
    """Run a graph as NumPy calls. The defaults, C in PyMC 5 and Numba in 6, compile for longer
    than a graph of large arrays, or one that runs only once, can gain from them."""
    rewrites = get_mode("FAST_RUN").provided_optimizer
    unwanted = ("cxx_only", "numba", "fusion", "inplace", "BlasOpt")
    return Mode(VMLinker(use_cloop=False, c_thunks=False), rewrites.excluding(*unwanted))


def without_compiler() -> AbstractContextManager[Any]:
    """Keep PyMC from compiling its small helper functions, such as the initial point."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", numba__fastmath=False)
