"""The parts of a search. Of two with the same claim to a turn, the earlier gets it."""

from .bounding.linear import LinearProgramme
from .bounding.positive import Logarithms
from .bounding.tightening import BoundTightening
from .bounding.tuning import LinearMultipliers, QuadraticMultipliers
from .dead_end import DeadEnd
from .finding.parts import Beams, Coolings, FirstRelaxation, FromIncumbent, Restarts, SimpleControls
from .finding.warm_start import WarmStart
from .merging.part import Diagrams
from .merging.quadratic import QuadraticValueFunctions
from .part import Part
from .tree.part import Tree

PARTS: tuple[type[Part], ...] = (
    SimpleControls,
    DeadEnd,
    WarmStart,
    FirstRelaxation,
    BoundTightening,
    LinearProgramme,
    QuadraticValueFunctions,
    QuadraticMultipliers,
    LinearMultipliers,
    Logarithms,
    Diagrams,
    Beams,
    Tree,
    Coolings,
    FromIncumbent,
    Restarts,
)
