"""The paper's single-date study, on the SPX chain of 24 January 2011."""

import lvgp
from benchmarks.common import begin, data, show


def _figures(posterior):
    summary, fitted = posterior.summary(), posterior.fitted
    error = fitted["model_implied_vol"] - fitted["implied_vol"]
    later = error[fitted["maturity"] > fitted["maturity"].min()]
    return {
        **{name: summary[name] for name in ("converged", "draws", "max_rhat", "log_evidence")},
        "implied-vol error": f"{error.mean():.4f} ± {error.std():.4f}",
        "without the first expiry": f"{later.mean():.4f} ± {later.std():.4f}",
        **{
            n: f"{x:.3f} ± {summary['hyperparameters_sd'][n]:.3f}"
            for n, x in summary["hyperparameters"].items()
        },
    }


def kernels(scratch):
    quotes = lvgp.read_quotes(data("chains/cboe-2011-01-24.csv"))
    show(
        {"kernel": k, **_figures(lvgp.calibrate(quotes, preset="paper", kernel=k, progress=False))}
        for k in ("se", "matern32")
    )


if __name__ == "__main__":
    begin({"kernels": kernels})
