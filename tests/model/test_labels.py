"""A start whose parts have labels is matched with the names by those labels."""

import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

import diffusions as df

P, NAMES = df.create("dirichlet", omega=[5, 2, 3]), ["sand", "silt", "clay"]
SHUFFLED = {"clay": 0.1, "sand": 0.6, "silt": 0.3}


def first_mean(start, names=NAMES):
    return df.simulate(P, start, t_end=1e-3, dt=1e-3, names=names, rng=1).mean[0]


@pytest.mark.parametrize(
    "start",
    [
        SHUFFLED,
        pd.Series(SHUFFLED),
        pd.Series({"silt": 0.3, "sand": 0.6}),
        pd.Series({"clay": 0.1, "silt": 0.3}),
        pd.Series({" Silt": 0.3, "SAND": 0.6}),
        pd.Series([0.6, 0.3]),
        pd.DataFrame([SHUFFLED] * 4),
        xarray.DataArray(pd.Series(SHUFFLED)),
        xarray.DataArray(pd.DataFrame([SHUFFLED] * 3)).T,
    ],
)
def test_labels_put_the_parts_in_order(start):
    assert_allclose(first_mean(start), [0.6, 0.3])


def test_default_names_are_labels_too():
    assert_allclose(first_mean(pd.Series(SHUFFLED), NAMES[:2]), [0.6, 0.3])
    start = pd.Series({"y2": 0.3, "y1": 0.6})
    assert_allclose(first_mean(start, None), [0.6, 0.3])
    assert_allclose(df.moments_at(P, start, [0]).mean, [[0.6, 0.3]])


def test_labels_that_only_resemble_names_change_no_order():
    assert_allclose(first_mean(pd.Series([0.6, 0.3]), ["1", "2", "3"]), [0.6, 0.3])
    assert_allclose(first_mean(pd.Series({"y0": 0.6, "y1": 0.3}), None), [0.6, 0.3])


def test_a_check_and_its_exact_curves_start_there_too(default_sizes):
    start = pd.Series(SHUFFLED)
    report = df.check(P, start=start, names=NAMES, t_end=0.1, dt=0.01, particles=50, rng=1)
    for found in (report.settings.start, report.run.mean[0], report.exact_moments.mean[0]):
        assert_allclose(found, [0.6, 0.3])


def test_labels_that_do_not_fit_are_not_passed_over():
    for labels in (["sand", "loam"], ["sand", "sand"], ["sand"]):
        with pytest.raises(df.InputError, match="has the labels"):
            first_mean(pd.Series(0.2, labels))
    with pytest.warns(df.DiffusionsWarning, match="in the order in which they stand"):
        assert_allclose(first_mean(pd.Series({"a": 0.6, "b": 0.3})), [0.6, 0.3])
