"""A user's own function of a path, as a contract."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from lvgp.arrays import NDArray
from lvgp.contracts.base import CashFlow, Contract
from lvgp.contracts.paths import Path, Paths
from lvgp.contracts.terms import Schedule, dates_to_come
from lvgp.errors import InputError
from lvgp.untyped import Given

if TYPE_CHECKING:
    from jaxtyping import Array


@dataclass(frozen=True, eq=False)
class OwnPayoff(Contract, method="paths"):
    """Pays at maturity what `function` gives for each `Path`, which has steps on `needed_dates`."""

    function: Given
    needed_dates: Schedule | None = None
    _compiled: dict = field(default_factory=dict)

    name = "your own payoff"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"The payoff is {self.function!r}; give one of lvgp's, such as "
                "`lvgp.Barrier(...)`, or a function of a path."
            )

    def dates(self, maturity: float) -> NDArray:
        # A subclass of one of lvgp's contracts has dates, and any other object may have fixings.
        if isinstance(self.function, Contract):
            # The subclass may have a field of this name, which hides the method.
            kinds: Given = (vars(kind).get("dates") for kind in type(self.function).__mro__)
            own = next(kind for kind in kinds if callable(kind))(self.function, maturity)
        else:
            own = dates_to_come(getattr(self.function, "fixings", None) or None, maturity)
        return np.union1d(own, dates_to_come(self.needed_dates, maturity))

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        last = paths.row(maturity)
        on_each_path = self._on_each_path(paths.time[: last + 1])
        paid = on_each_path(paths.spot[: last + 1], paths.variance[:last])
        if paid.shape != paths.spot.shape[1:]:
            raise InputError("The payoff must give one number for a path.")
        yield CashFlow(maturity, paths.xp.asarray(paid))

    def _on_each_path(self, time: NDArray) -> Callable[[Array, Array], Array]:
        """Compile the function. Its `time` is a plain array, so that it can use NumPy on that."""
        import jax

        def on_one(spot: Array, variance: Array) -> Array:
            return self.function(Path(time, spot, variance))  # type: ignore[arg-type]

        return self._compiled.setdefault(time.tobytes(), jax.jit(jax.vmap(on_one, in_axes=1)))
