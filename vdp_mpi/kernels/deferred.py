"""The C back end for a search, which works in NumPy until the compiler is done. Both lay nodes out alike.

It is first built without the unrolled last stages, which take most of the time to write and to compile. They are added
once a subtree is swept, which a short search never does.
"""

import copy
import threading
import weakref

from .. import clock
from ..arrays import Floats, Ints
from ..discrete.layout import Layout
from ..errors import RunError, Stopped
from . import build
from .compiled import CompiledKernel
from .generate import CSource
from .kernel import Kernel
from .vectorised import NumpyKernel

PATIENCE = 1.0  # seconds after a kernel's last use, for which a process that is ending waits for its compiler

_one_at_a_time = threading.Lock()


def _build(wanted: "weakref.ref[DeferredKernel]") -> None:
    """Build the kernel's C, unless it is no longer wanted.

    This thread is no daemon. A process that ends waits a little for it, or short runs would never fill the cache.
    """
    with _one_at_a_time:
        if (kernel := wanted()) and threading.main_thread().is_alive():
            kernel.build()


class DeferredKernel(Kernel):
    SECONDS_PER_OPERATION = CompiledKernel.SECONDS_PER_OPERATION

    def __init__(self, layout: Layout, plan: CSource, stop: Ints) -> None:
        super().__init__(layout, plan, stop)
        self._last_use, self._awaits_sweep = clock.now(), layout.unrolls
        self.failure: RunError | None = None
        """The error that keeps this kernel on NumPy, if its C could not be built."""
        self._current: Kernel
        if not self._ask_for(plan):
            self._current = NumpyKernel(layout, None, stop)
            self._build_soon()

    @staticmethod
    def prepare(layout: Layout) -> CSource:
        rolled = copy.copy(layout)
        rolled.unrolls = False
        return CompiledKernel.prepare(rolled)

    def _ask_for(self, source: CSource) -> bool:
        """Make this the source to be built. Returns whether it was in the cache, and so is in use already."""
        self._source = source
        if is_cached := build.is_cached(source.text, fuse=not self.discrete.delicate):
            self._current = CompiledKernel(self.layout, source, self.stop)
        return is_cached

    def _build_soon(self) -> None:
        threading.Thread(target=_build, args=[weakref.ref(self)]).start()

    def build(self) -> None:
        """Compile the source and switch to it.

        The library is loaded before the kernel is made, because the kernel's `stop` ends one task and must not end the
        build.
        """
        source = self._source
        try:
            with clock.limit(stop=self._is_given_up):
                build.load(source.text, fuse=not self.discrete.delicate)
                if source is self._source or isinstance(self._current, NumpyKernel):
                    self._current = CompiledKernel(self.layout, source, self.stop)
        except Stopped:
            pass
        except RunError as error:
            if isinstance(self._current, NumpyKernel):
                self.failure = error

    def _is_given_up(self) -> bool:
        return not threading.main_thread().is_alive() and clock.now() > self._last_use + PATIENCE

    def advance(self, stage: int, nodes: Floats, so_far: Floats, parents: Ints, levels: Ints) -> tuple[Floats, Floats]:
        current, self._last_use = self._current, clock.now()
        found = current.advance(stage, nodes, so_far, parents, levels)
        self.met_non_finite |= current.met_non_finite
        return found

    def to_go(self, stage: int, nodes: Floats, modes: Ints, chosen: Ints) -> tuple[Floats, Ints]:
        if self._awaits_sweep and stage < self.discrete.steps and not self.failure:
            with clock.uncounted():
                source = CompiledKernel.prepare(self.layout)
            if not self._ask_for(source):
                self._build_soon()
            self._awaits_sweep = False
        current, self._last_use = self._current, clock.now()
        found = current.to_go(stage, nodes, modes, chosen)
        self.met_non_finite |= current.met_non_finite
        return found
