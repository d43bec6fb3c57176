from contextlib import nullcontext

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=20,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")
torch.set_num_threads(1)

DEVICES = ["cpu"]
DEVICES += ["cuda"] if torch.cuda.is_available() else []
DEVICES += ["mps"] if torch.backends.mps.is_available() else []


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.delenv("MARSADMM_DATA", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


@pytest.fixture(params=DEVICES)
def device(request):
    """Runs the test with each available device as torch's default."""
    with nullcontext() if request.param == "cpu" else torch.device(request.param):
        yield request.param


@pytest.fixture(params=[None, False], ids=["compiled", "tensor"])
def fused(request):
    return request.param


@pytest.fixture
def double(device):
    """As `device`, with float64 as the default dtype."""
    if device == "mps":
        pytest.skip("MPS has no float64")
    torch.set_default_dtype(torch.float64)
    yield device
    torch.set_default_dtype(torch.float32)
