"""The permutation test, against statsmodels and nilearn."""

import numpy as np
import pytest
import statsmodels.api as sm
from nilearn.mass_univariate import permuted_ols
from numpy.testing import assert_allclose
from scipy import stats

from plds_cli.model.population.contrast import Model, permutation_test


def test_one_column_agrees_with_least_squares_and_with_nilearn(rng):
    effect, covariates, values = (rng.standard_normal((30, k)) for k in (1, 2, 40))
    effect += covariates[:, :1]
    values += effect * np.linspace(0, 0.8, 40) + covariates[:, 1:]
    found = permutation_test(Model(effect, covariates, np.zeros(30, int)), [values[:, :15], values[:, 15:]], 5000, 0)
    fits = [sm.OLS(column, np.hstack([effect, sm.add_constant(covariates)])).fit() for column in values.T]
    assert_allclose(found.weight, [fit.params[0] for fit in fits])
    assert_allclose(np.column_stack([found.low, found.high]), [fit.conf_int()[0] for fit in fits])
    assert_allclose(2 * stats.norm.sf(np.abs(found.z)), [fit.pvalues[0] for fit in fits])
    assert_allclose(found.p, [fit.pvalues[0] for fit in fits], atol=0.015)
    theirs = permuted_ols(effect, values, covariates, n_perm=5000, random_state=0, verbose=0)["logp_max_t"][0]
    assert_allclose(found.p_fwe, 10**-theirs, atol=0.04)


def test_several_levels_agree_with_the_analysis_of_variance(rng):
    levels, values = np.arange(30) % 3, rng.standard_normal((30, 8))
    values[levels == 1] += np.linspace(0, 1.5, 8)
    found = permutation_test(Model(np.eye(3)[levels, 1:], np.zeros((30, 0)), np.zeros(30, int)), [values], 5000, 0)
    groups = [values[levels == level] for level in range(3)]
    assert_allclose(2 * stats.norm.sf(found.z), stats.f_oneway(*groups).pvalue)
    assert_allclose(found.p, stats.f_oneway(*groups).pvalue, atol=0.02)
    assert_allclose(found.weight, np.ptp([group.mean(axis=0) for group in groups], axis=0))


def test_within_subjects_it_is_the_paired_t_test(rng):
    values = rng.standard_normal((14, 2, 8)) + 10 * rng.standard_normal((14, 1, 8))
    values[:, 1] += np.linspace(0, 1.2, 8)
    model = Model(np.tile([[0.0], [1]], (14, 1)), np.zeros((28, 0)), np.repeat(np.arange(14), 2))
    found, expected = (
        permutation_test(model, [values.reshape(28, 8)], 5000, 0),
        stats.ttest_rel(values[:, 1], values[:, 0]),
    )
    assert_allclose(2 * stats.norm.sf(np.abs(found.z)), expected.pvalue)
    assert_allclose(found.p, expected.pvalue, atol=0.03)


def test_the_family_wise_error_holds_on_heavy_tails_and_a_column_without_values_is_passed_over(rng):
    model, errors = Model((np.arange(16) < 6)[:, None] * 1.0, rng.standard_normal((16, 1)), np.zeros(16, int)), []
    for seed in range(300):
        values = rng.standard_t(3, (16, 20)) + rng.standard_normal((16, 1))
        values[3, 0], values[:, 1] = np.nan, 4
        found = permutation_test(model, [values], 199, seed)
        assert np.isnan(found.p).tolist() == [True, True] + [False] * 18
        errors.append([(found.p_fwe <= 0.05).any(), (found.q <= 0.05).any()])
    assert np.mean(errors, axis=0) == pytest.approx(0.045, abs=0.03)
