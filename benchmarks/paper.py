"""The paper's single-date study, and its unregularised least-squares baseline."""

import numpy as np
from scipy.optimize import least_squares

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


def seeds(scratch):
    quotes = lvgp.read_quotes(data("authors-synthetic.csv"))

    def row(seed):
        posterior = lvgp.calibrate(quotes, preset="paper", kernel="se", seed=seed, progress=False)
        long = float((posterior.draws["length_scale_maturity"] > 0.2).mean())
        return {"seed": seed, **_figures(posterior), "share of length_scale_maturity > 0.2": long}

    show(map(row, range(4)))


def kernels(scratch):
    quotes = lvgp.read_quotes(data("chains/cboe-2011-01-24.csv"))
    show(
        {"kernel": k, **_figures(lvgp.calibrate(quotes, preset="paper", kernel=k, progress=False))}
        for k in ("se", "matern32")
    )


def baseline(scratch):
    """Least squares on the same knots with no prior: a closer fit, and a spiky surface."""
    import jax
    import matplotlib.pyplot as plt

    with jax.enable_x64(True):
        fit = lvgp.fit_laplace(lvgp.build_model(data("chains/cboe-2011-01-24.csv"), preset="paper"))
        residuals, jacobian = jax.jit(fit.model.residuals), jax.jit(jax.jacfwd(fit.model.residuals))
        flat = np.full(fit.mode.f.size, np.log(0.2))
        free = least_squares(residuals, flat, jacobian, np.log([0.01, 3.0]), max_nfev=200).x
        rows, (figure, axes) = (
            [],
            plt.subplots(1, 2, figsize=(10, 4), subplot_kw={"projection": "3d"}),
        )
        for ax, name, f in zip(axes, ("least squares", "MAP"), (free, fit.mode.f), strict=True):
            vol = np.asarray(fit.model.derived(f, fit.mode.z)["local_vol"])
            ax.plot_surface(*np.indices(vol.shape), vol, cmap="viridis")
            ax.set(title=name, xlabel="expiry number", ylabel="strike number")
            rows.append(
                {
                    "surface": name,
                    "price RMSE": float(np.sqrt(np.mean(residuals(f) ** 2))),
                    "lowest vol": vol.min(),
                    "highest vol": vol.max(),
                    "mean jump between strikes": np.abs(np.diff(vol)).mean(),
                }
            )
    figure.savefig("least-squares.png")
    show(rows)
    print("Both surfaces are drawn in least-squares.png.")


if __name__ == "__main__":
    begin({"seeds": seeds, "kernels": kernels, "baseline": baseline})
