"""A user's own kernel and priors, against closed forms and lvgp's own."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lvgp
from lvgp.gp.covariance import correlation
from lvgp.options.model import KERNELS, ModelSettings
from tests.references.small import SMALL, small_quotes
from tests.support import LAPLACE, QUICK, SERIES, chain, weekly_chains

FAR = {"maturity": [0.5, 3.0], "strike": 3800, "type": "put"}


def matern52(r):
    s = jnp.sqrt(5.0) * r
    return (1 + s + s**2 / 3) * jnp.exp(-s)


def rational_quadratic(r):
    return 1 / (1 + r**2 / 2)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.floats(0.3, 2.0), st.floats(0.0, 3.0))
def test_a_table_follows_a_kernel_with_a_cusp_or_with_waves(power, frequency):
    def kernel(r):
        return np.exp(-(np.asarray(r) ** power)) * np.cos(frequency * np.asarray(r))

    table, r = ModelSettings(kernel=kernel).kernel.table, np.r_[0, np.geomspace(1e-9, 500, 2000)]
    np.testing.assert_allclose(table.at(r), kernel(r), atol=1e-9)


def test_a_kernel_may_be_written_for_one_distance():
    def triangle(r):
        return jax.lax.cond(r < 2, lambda: 1 - r / 2, lambda: 0 * r)

    table, r = ModelSettings(kernel=triangle).kernel.table, np.linspace(0, 5, 101)
    np.testing.assert_allclose(table.at(r), np.maximum(1 - r / 2, 0), atol=1e-9)


def test_a_table_has_the_kernels_derivative(x64):
    kernel, x = ModelSettings(kernel=matern52).kernel, np.linspace(0, 3, 7)
    own, named = (
        jax.jit(jax.jacfwd(lambda length, k=k: correlation(k, x, x, length, jnp)))(0.7)
        for k in (kernel, "matern52")
    )
    np.testing.assert_allclose(own, named, atol=1e-8)


def test_each_kernel_is_its_own_and_no_other_name_is_taken():
    x = np.arange(2.0)
    assert len({correlation(name, x, x, 1.0)[0, 1] for name in KERNELS}) == len(KERNELS)
    with pytest.raises(KeyError):
        correlation("matern12", x, x, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (lambda r: 2 * jnp.exp(-r), "must be 1"),
        (lambda r: jnp.exp(-(r**3)), "not positive definite"),
        (lambda r: jnp.sin(r) / r, "not finite at the distance 0"),
        (lambda r: jnp.stack([r, r]), "one correlation for each"),
        (lambda r, alpha: r, "function of one distance"),
        (lambda r: jnp.exp(-r.astype(jnp.float32)), "float64"),
        (3, "a kernel's name, or a function"),
    ],
)
def test_what_is_no_kernel_is_refused(kernel, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        lvgp.calibrate(chain(), kernel=kernel)


@pytest.mark.slow
def test_a_users_copy_of_a_kernel_gives_its_fit_and_keeps_it_in_a_file(tmp_path):
    # Its name is that of another of lvgp's kernels, which must not be taken in its place.
    def se(r):
        return matern52(r)

    own, named = (lvgp.calibrate(chain(), kernel=k, **LAPLACE) for k in (se, "matern52"))
    own.save(tmp_path / "run.nc")
    stored = lvgp.load(tmp_path / "run.nc")
    assert stored.price(FAR).equals(own.price(FAR))
    for column in ("price", "price_sd"):
        np.testing.assert_allclose(stored.price(FAR)[column], named.price(FAR)[column], rtol=1e-4)

    kernels = ["matern52", se, lambda r: rational_quadratic(r), lambda r: jnp.exp(-r)]
    table = lvgp.compare(chain(), kernels=kernels, **QUICK).set_index("kernel")["log_evidence"]
    assert table["se"] == pytest.approx(table["matern52"], abs=1e-3)
    assert abs(table["<lambda>"] - table["<lambda> (4)"]) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.LogNormal(-2.0, 0.5), stats.lognorm(0.5, scale=np.exp(-2))),
        ("Gamma(2, 30)", stats.gamma(2, scale=1 / 30)),
        (dist.HalfCauchy(0.1), stats.halfcauchy(scale=0.1)),
        (dist.Uniform(0.05, 0.25), stats.uniform(0.05, 0.2)),
        (dist.InverseGamma(3.0, 0.2), stats.invgamma(3, scale=0.2)),
        (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
        (dist.TruncatedNormal(0.1, 0.1, low=0.0), stats.truncnorm(-1, np.inf, 0.1, 0.1)),
        (dist.Normal(0.2, 1e-4), stats.norm(0.2, 1e-4)),
    ],
)
@pytest.mark.filterwarnings("error:Out-of-support")
def test_a_hyperparameter_has_the_quantiles_of_its_distribution(ours, theirs):
    options = SMALL | {"ranges": {}, "priors": {"amplitude": ours, "noise": 0.7}}
    hyperprior = lvgp.build_model(small_quotes(), **options).hyperprior
    scores = np.linspace(-4, 4, 33)
    values = hyperprior.values(np.outer(scores, np.ones(10)), np)
    np.testing.assert_allclose(values["amplitude"], theirs.ppf(stats.norm.cdf(scores)), rtol=1e-5)
    assert (values["noise"] == 0.7).all()
    back = hyperprior.standardised({name: x[20] for name, x in values.items()})
    np.testing.assert_allclose(back, [scores[20]] * 9 + [0], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"priors": {"nose": 0.7}}, "A name in `priors`"),
        ({"priors": {"noise": 0}}, "a positive number"),
        ({"priors": {"noise": (1, 2)}}, "a positive number"),
        ({"priors": {"noise": "LogNormal(1,-1)"}}, "parameters in order"),
        ({"priors": {"noise": "__import__(1)"}}, "parameters in order"),
        ({"priors": {"noise": dist.Normal(0.5, 1.0)}}, r"30.9% of its mass below zero"),
        ({"priors": {"noise": dist.Poisson(3.0)}}, "continuous"),
        ({"priors": {"noise": dist.LogNormal(np.zeros(2), 1.0)}}, "of one number"),
        ({"priors": {"noise": 0.7}, "ranges": {"noise": (1, 2)}}, "keep one"),
    ],
)
def test_bad_priors_are_refused(options, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        lvgp.calibrate(chain(), progress=False, **options)


@pytest.mark.slow
def test_a_fixed_value_is_the_limit_of_a_narrow_range():
    fixed = lvgp.calibrate(chain(), priors={"noise": 0.7, "nugget": 0}, **QUICK)
    narrow = {"noise": (0.7, 0.70001), "nugget": (0, 1e-5)}
    expected = lvgp.calibrate(chain(), ranges=narrow, **LAPLACE).record["log_evidence"]
    assert fixed.record["converged"] and (fixed.draws["noise"] == 0.7).all()
    assert fixed.record["log_evidence"] == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_a_users_prior_gives_the_default_posterior_reweighted(tmp_path):
    """The ratio of the two priors' densities turns the one posterior into the other."""
    options = {"draws": 1500, **QUICK}
    usual = lvgp.calibrate(chain(), **options)
    own = lvgp.calibrate(chain(), priors={"amplitude": dist.LogNormal(-2.6, 0.3)}, **options)
    own.save(tmp_path / "run.nc")
    found = lvgp.load(tmp_path / "run.nc").draws["amplitude"]

    (low, high), x = (
        usual.record["ranges"]["amplitude"],
        usual.draws["amplitude"].to_numpy().ravel(),
    )
    share = (x - low) / (high - low)
    sigmoid = stats.norm.pdf(np.log(share / (1 - share))) / (share * (1 - share) * (high - low))
    weights = stats.lognorm(0.3, scale=np.exp(-2.6)).pdf(x) / sigmoid
    expected = np.average(x, weights=weights)
    assert abs(found.mean() - expected) < 0.15 * found.std() < abs(x.mean() - expected) / 3
    gain = own.record["log_evidence"] - usual.record["log_evidence"]
    assert gain == pytest.approx(np.log(weights.mean()), abs=0.4)


@pytest.mark.slow
def test_a_series_goes_on_without_the_function_and_its_page_names_it(tmp_path):
    weeks, priors = weekly_chains(2), {"drift": 0.5, "amplitude": dist.LogNormal(-3.0, 0.3)}
    lvgp.track(weeks[0], tmp_path / "series", kernel=rational_quadratic, priors=priors, **SERIES)
    series = lvgp.track(weeks, tmp_path / "series", progress=False)
    assert series[1].settings == series[0].settings and (series[1].draws["drift"] == 0.5).all()
    with pytest.raises(lvgp.InputError, match="= rational_quadratic, not matern52;"):
        lvgp.track(weeks, tmp_path / "series", kernel=matern52)
    lvgp.write_report(series, tmp_path / "page.html", progress=False)
    page = (tmp_path / "page.html").read_text()
    assert "rational_quadratic" in page and "LogNormal" in page and "coefficients" not in page


def test_the_command_line_fixes_a_hyperparameter(call):
    words = "--method=laplace", "--strike-knots=12", "--prior", "noise=0.7"
    call("fit", "chain.csv", "-o", "run.nc", *words)
    assert lvgp.load("run.nc").summary()["hyperparameters"]["noise"] == pytest.approx(0.7)
