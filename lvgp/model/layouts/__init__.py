"""One class for each layout of knots that a run can be stored in.

A layout owns all that gives stored draws their meaning: where the knots lie, how they are
interpolated, and the prior that continues them. A released layout never changes. A new model is a
new class, under a new name.
"""

from lvgp.model.knots import Knots
from lvgp.model.layouts.box import BoxKnots
from lvgp.model.layouts.futures import FuturesKnots
from lvgp.model.layouts.levelled import LevelledKnots
from lvgp.model.layouts.rows import RowKnots
from lvgp.model.layouts.stationary import StationaryKnots
from lvgp.model.layouts.winged import WingedKnots

LAYOUTS: dict[str, type[Knots]] = {
    kind.layout: kind
    for kind in (RowKnots, BoxKnots, StationaryKnots, WingedKnots, LevelledKnots, FuturesKnots)
}
