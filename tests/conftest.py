import pytest
from hypothesis import HealthCheck, settings

from rglm.engine import native

settings.register_profile(
    "rglm", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("rglm")


def pytest_report_header():
    return f"rglm from {native.__file__}, kernels: {', '.join(native.available_kernels())}"


@pytest.fixture(params=["native", "numpy"])
def kernel(request):
    """Runs a test on both kernels. tests/engine/test_native.py fails, in CI, if the native one is absent."""
    if request.param == "native" and native.extension is None:
        pytest.skip("the extension is not built")
    before = native.kernel
    native.use_kernel(request.param)
    yield request.param
    native.use_kernel(before)
