"""Fits in threads give the serial results, and leave the process as it was."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from shared.experiment import experiment
from threadpoolctl import threadpool_info, threadpool_limits

import poquim

DATA = experiment()


def test_fits_in_threads():
    def job(rows):
        return poquim.fit("y ~ a + (1|g) + (1|h)", DATA[:rows]).tidy()

    sizes = [240, 100, 200, 150] * 2
    serial = [job(rows) for rows in sizes[:4]] * 2
    with threadpool_limits(2):
        before = list(warnings.filters), threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(job, sizes))
        assert (warnings.filters, threadpool_info()) == before
    for ours, expected in zip(found, serial, strict=True):
        pd.testing.assert_frame_equal(ours, expected, rtol=1e-9)


def test_the_main_thread_keeps_control_of_blas_after_fits_in_others():
    code = """if True:
        import concurrent.futures, poquim, threadpoolctl as t, scipy.linalg
        limits = lambda: {pool["num_threads"] for pool in t.threadpool_info()}
        job = lambda _: poquim.fit("diameter ~ (1|plate)", poquim.datasets.load("Penicillin"))
        before = limits()
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            list(pool.map(job, range(12)))
        assert limits() == before
        with t.threadpool_limits(3):
            assert limits() == {3}
    """
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_each_response_keeps_its_cautions_on_any_backend(backend):
    rng = np.random.default_rng(0)
    responses = rng.normal(size=(240, 20)) + 3 * rng.normal(size=(24, 20))[DATA["g"]]
    job = ("~ x + (1|g) + (1|h)", DATA, responses)
    serial = poquim.fit_many(*job, cov="poquim", n_jobs=1)
    assert serial["message"].nunique() > 2
    with joblib.parallel_config(backend=backend):
        pd.testing.assert_frame_equal(poquim.fit_many(*job, cov="poquim", n_jobs=2), serial)
