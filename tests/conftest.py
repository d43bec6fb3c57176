import pytest
import torch
from hypothesis import HealthCheck, settings
from torch.overrides import TorchFunctionMode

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
_DRAWS = (torch.randn, torch.rand, torch.randint, torch.randperm, torch.randn_like, torch.rand_like)


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.delenv("MARSADMM_DATA", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


class _DrawsOnCpu(TorchFunctionMode):
    """A GPU has other random numbers, which would give a test another problem there."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func not in _DRAWS or "generator" in kwargs:
            return func(*args, **kwargs)
        usual = args[0].device if torch.is_tensor(args[0]) else torch.get_default_device()
        drawn = func(*args, **kwargs | {"device": "cpu"})
        moved = drawn.detach().to(kwargs.get("device") or usual)
        return moved.requires_grad_(drawn.requires_grad)


@pytest.fixture(params=DEVICES)
def device(request):
    """Runs the test with each available device as torch's default."""
    if request.param == "cpu":
        yield request.param
        return
    with torch.device(request.param), _DrawsOnCpu():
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


@pytest.fixture
def double_on_cpu():
    """For the compiled kernel and for several ranks, which the tests run only on a CPU."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
