from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_limits

import cvxnear  # noqa: F401  (loads the BLAS libraries that are limited below)

pytest.register_assert_rewrite("support")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """Test processes run side by side, where BLAS threads only get in each other's way.

    The limit is set from a thread that ends, so that tests of thread limits can still change it.
    """
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, 1).result()
