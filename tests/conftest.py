import os

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
pytest.register_assert_rewrite("helpers")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(params=["slepc", "scipy"])
def engine(request):
    return request.param


@pytest.fixture(params=["root", "direct"])
def method(request):
    return request.param
