"""Choose between kernels by their Laplace evidence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from lvgp.calibration.preparation import prepare
from lvgp.errors import InputError, require_choice
from lvgp.files.sources import Source
from lvgp.inference.laplace.fit import fit_laplace
from lvgp.market.reader import read_quotes
from lvgp.options.fit import Options
from lvgp.options.keywords import FitKeywords, warn_of_unused, with_keywords
from lvgp.options.model import KERNELS, ModelSettings
from lvgp.options.reading import ReadOptions
from lvgp.options.sampling import SamplingSettings
from lvgp.runtime import computing, progress_bar


@with_keywords(ModelSettings, ReadOptions, SamplingSettings)
def compare(
    quotes: Source,
    *,
    kernels: Sequence[str | Callable] | Mapping[str, str | Callable] = KERNELS,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[FitKeywords],
) -> pd.DataFrame:
    """Compare kernels by their Laplace evidence, from equal prior probabilities.

    `kernel` and the sampling options have no effect here, and give a warning.

    Args:
        quotes: From `read_quotes`, or anything that it takes.
        kernels: Names of lvgp's kernels, or functions of the distance in length scales. A mapping
            gives each its label.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        One row a kernel, the most probable first. `log_evidence` is the sum of the best-fit log
        likelihood and the log Occam factors of the surface and the hyperparameters, whose modes
        follow.

    Raises:
        InputError: If the quotes or an option cannot be used.
    """
    chosen = Options.sort(options)
    unused = [*SamplingSettings.among(options), *{"kernel"} & set(options)]
    warn_of_unused("compare", unused, "It finds the mode of each of `kernels`, and draws nothing.")
    settings = _candidates(kernels, chosen.model)
    if not settings:
        raise InputError(f"Name at least one kernel of {', '.join(KERNELS)}.")
    quotes = read_quotes(quotes, **chosen.reading)
    rows = []
    with computing(device), threadpool_limits(1, "blas"), progress_bar(progress) as report:
        for done, (label, candidate) in enumerate(settings.items()):
            report(f"fitting {label}", done / len(settings))
            prepared = prepare(quotes, candidate)
            fit = fit_laplace(prepared.model, z=prepared.first_z)
            values = prepared.model.hyperprior.values(fit.mode.z, np)
            mode = {name: float(x) for name, x in values.items()}
            rows.append({"kernel": label, **fit.evidence()._asdict(), **mode})
    table = pd.DataFrame(rows).sort_values("log_evidence", ascending=False, ignore_index=True)
    table.insert(2, "probability", softmax(table["log_evidence"].to_numpy()))
    return table


def _candidates(kernels: Sequence | Mapping, model: ModelSettings) -> dict[str, ModelSettings]:
    """Label each kernel. One that is repeated counts once, and namesakes are numbered."""
    is_labelled = isinstance(kernels, Mapping)
    found: dict[str, ModelSettings] = {}
    for key in kernels:
        kernel = kernels[key] if is_labelled else key
        if isinstance(kernel, str):
            require_choice("An entry of --kernels", kernel, KERNELS)
        candidate = replace(model, kernel=kernel)
        name = str(key if is_labelled else candidate.kernel)
        if is_labelled or candidate not in found.values():
            found[f"{name} ({len(found) + 1})" if name in found else name] = candidate
    return found
