"""The inner loops, behind the protocol of `Kernel`. To add a back end, subclass it and add a row to BACKENDS."""

from ..discrete.layout import Layout
from .compiled import CompiledKernel
from .deferred import DeferredKernel
from .kernel import Kernel
from .tree import NodeBlock, Span, Walk, costs_of
from .vectorised import NumpyKernel

BACKENDS: dict[str, type[Kernel]] = {"c": CompiledKernel, "numpy": NumpyKernel}  # `auto` takes the first that works

__all__ = ["BACKENDS", "DeferredKernel", "Kernel", "Layout", "NodeBlock", "Span", "Walk", "costs_of"]
