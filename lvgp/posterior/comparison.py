"""Choose between kernels by their Laplace evidence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from lvgp.errors import InputError
from lvgp.gp.kernels import KERNELS
from lvgp.inference.laplace import fit_laplace
from lvgp.market.quotes import Source
from lvgp.market.reader import as_quotes
from lvgp.model.assembly import assemble, capacity_of
from lvgp.model.presets import design
from lvgp.posterior.calibration import Options
from lvgp.runtime import computing, progress_bar


def compare(
    quotes: Source,
    *,
    kernels: Sequence[str] = KERNELS,
    device: str | None = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """One row a kernel, the most probable first, from equal prior probabilities.

    `log_evidence` is the sum of the best-fit log likelihood and the log Occam factors of the
    surface and the hyperparameters, whose modes follow. The options are `calibrate`'s.
    """
    chosen = Options.sort(options)
    settings = [replace(chosen.model, kernel=kernel) for kernel in dict.fromkeys(kernels)]
    if not settings:
        raise InputError(f"Name at least one kernel of {', '.join(KERNELS)}.")
    quotes, rows = as_quotes(quotes, **chosen.reading), []
    with computing(device), threadpool_limits(1, "blas"), progress_bar(progress) as report:
        for done, candidate in enumerate(settings):
            report(f"fitting {candidate.kernel}", done / len(settings))
            plan = design(quotes, candidate)
            model = assemble(plan, capacity_of(plan).rounded())
            fit = fit_laplace(model)
            mode = {name: float(x) for name, x in model.hyperprior.values(fit.mode.z, np).items()}
            rows.append({"kernel": candidate.kernel, **fit.evidence()._asdict(), **mode})
    table = pd.DataFrame(rows).sort_values("log_evidence", ascending=False, ignore_index=True)
    table.insert(2, "probability", softmax(table["log_evidence"].to_numpy()))
    return table
