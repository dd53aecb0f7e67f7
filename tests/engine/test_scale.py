import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import diffusions as df
from diffusions.engine.execution.blas import single_threaded_blas
from support import BACKENDS, long_and_quick, typical

P = typical("dirichlet", 2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_streamed_histograms_and_higher_moments_are_those_of_the_paths(backend):
    options = {"histograms": {1: 20, (0, 1): [0, 0.1, 0.2, 0.5]}, "higher_moments": True}
    options |= {"t_end": 0.1, "dt": 0.01, "particles": 25_000, "backend": backend, "rng": 1}
    run = df.simulate(P, [0.3, 0.3], keep_final=False, **options)
    paths = df.simulate(P, [0.3, 0.3], keep_paths=True, **options).paths
    assert run.final is None
    for order in (3, 4):
        assert_allclose(run.central_moments[order][1:], stats.moment(paths[1:], order, axis=1))
    for t, y in enumerate(paths):
        assert_array_equal(run.histograms[1].counts[t], np.histogram(y[:, 1], 20, (0, 1))[0])
        assert_array_equal(
            run.histograms[0, 1].counts[t], np.histogram2d(*y.T, [0, 0.1, 0.2, 0.5])[0]
        )


@pytest.mark.parametrize("start", long_and_quick([[0.5, 0.2]], ["invariant"]))
def test_without_the_final_states_memory_does_not_grow_with_the_particles(start):
    def run(particles):
        options = {"t_end": 0.001, "dt": 0.001, "keep_final": False, "threads": 1, "rng": 1}
        df.simulate(P, start, particles=particles, **options)

    def peak(particles):
        tracemalloc.start()
        try:
            run(particles)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Python keeps up to 2,000 spare tuples of each size. This many blocks fill those lists.
    run(4_400_000)
    assert peak(4_400_000) < 1.1 * peak(1_100_000) < 1e7


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"particles": 10**12}, r"16,000\.\d GB, mostly for the final states.*keep_final=False"),
        ({"particles": 10**10, "keep_paths": True}, "mostly for the paths.*keep_paths=False"),
        ({"histograms": {(0, 1): 10**6}}, "histograms of 1,000,000,000,000 bins"),
        ({"histograms": {2: 10}}, "from 0 to 1"),
        ({"histograms": {0: [1, 0]}}, "increasing edges"),
        ({"client": "localhost"}, "dask.distributed.Client"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(options, cause):
    with pytest.raises(df.InputError, match=cause):
        df.simulate(P, [0.3, 0.3], t_end=1, dt=0.01, **options)


def test_blas_gets_its_threads_back_when_the_last_of_overlapping_runs_ends():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    if not threads():
        pytest.skip("The threads of this BLAS cannot be set.")
    with threadpool_limits(2, "blas"):
        with single_threaded_blas():
            df.simulate(typical("dirichlet", 5), "invariant", t_end=0.002, dt=0.001, rng=1)
            assert 1 in threads()
        assert threads() == {2}
