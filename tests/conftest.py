import os

import pytest
from support import METHODS
from threadpoolctl import threadpool_limits

# Workers share the cores, and BLAS threads that wait by spinning would slow all of them down.
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1, "blas")
    os.environ.setdefault("PYMC_GF_NUM_THREADS", "2")


@pytest.fixture(params=METHODS.values(), ids=METHODS)
def method(request):
    return request.param
