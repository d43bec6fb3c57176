"""The step with fused=True as CUDA code.

With `--device cuda` it runs there, beside the eager kernel and the rivals. Otherwise Inductor
writes its code for an A100, Triton assembles it, and Triton's interpreter runs it on the CPU. That
shows results, launches and registers, and never time. It leans on private names of torch 2.14.
"""

import contextlib
import copy
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import geoopt
import torch
from torch import Tensor, nn
from tqdm import tqdm

from marsadmm_torch import L1, MARSADMM, GroupLasso, Sparsity, orthogonal, unit_norm
from marsadmm_torch._kernels import iterate, traced

from ..data import DataError
from ..harness import report
from ..harness.meters import Traffic
from ..harness.models import SHARES, step_at
from ..harness.options import Options
from ..harness.runner import now
from ..harness.store import Row
from ..problems import shapes

TOLERANCE = 1e-5
RULES: dict[str, Callable[..., MARSADMM]] = {
    "defaults": MARSADMM,
    "adamw": MARSADMM.adamw,
    "given lr": partial(MARSADMM, lr=0.01),
    "paper": MARSADMM.paper,
}
PENALTIES = {"L1": L1(0.01), "GroupLasso": GroupLasso(0.01), "Sparsity": Sparsity(0.5, ramp=20)}
_ROTATION = "no penalty and a rotation"
_A100 = {"name": "A100", "gcnArchName": "A100", "major": 8, "minor": 0, "warp_size": 32}
_A100 |= {"multi_processor_count": 108, "regs_per_multiprocessor": 2**16, "total_memory": 40 << 30}
_A100 |= {"max_threads_per_multi_processor": 2048, "max_threads_per_block": 1024}
_A100 |= {"shared_memory_per_block": 48 << 10, "shared_memory_per_block_optin": 163 << 10}
_A100 |= {"shared_memory_per_multiprocessor": 164 << 10, "L2_cache_size": 40 << 20}


class Program(NamedTuple):
    """The module that Inductor wrote for one graph."""

    source: str

    def body(self) -> str:
        return self.source[self.source.index("def call(") : self.source.index("def get_args")]

    def launches(self) -> int:
        """Of Triton's kernels, or of loops on a CPU, and of library calls."""
        own = r"triton_\w+\.run\(|cpp_fused\w*\("
        library = r"(?:extern_kernels|aten)\.(?!view|as_strided|reshape)[\w.]+\("
        return len(re.findall(f"{own}|{library}", self.body()))

    def allocated(self) -> int:
        """The bytes of all its buffers, as if none were freed before the end."""
        shapes = re.findall(r"empty_strided_\w+\(\(([\d, ]*)\)", self.body())
        return sum(4 * torch.Size(map(int, re.findall(r"\d+", s))).numel() for s in shapes)


@contextlib.contextmanager
def _pretending() -> Iterator[None]:
    """Answers Inductor's questions about the device."""
    from torch._dynamo.device_interface import CudaInterface

    card = SimpleNamespace(**_A100)
    patches = [
        mock.patch("torch.cuda.current_device", return_value=0),
        mock.patch("torch.cuda.get_device_capability", return_value=(8, 0)),
        mock.patch("torch.cuda.get_device_properties", return_value=card),
        mock.patch.object(CudaInterface, "is_bf16_supported", return_value=True),
        mock.patch.object(CudaInterface, "get_compute_capability", return_value=80),
        mock.patch.object(CudaInterface, "get_device_properties", return_value=card),
        mock.patch.object(CudaInterface.Worker, "get_device_properties", return_value=card),
        mock.patch("torch._inductor.runtime.triton_helpers.set_driver_to_gpu"),
        mock.patch("torch._inductor.scheduler.has_triton", return_value=True),
        mock.patch("torch.utils._triton.triton_hash_with_backend", return_value=""),
    ]
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        yield


class _Written(BaseException):
    """Stops Inductor before it loads its code."""


def _written(graph: torch.fx.GraphModule, inputs: list[Tensor], device: str) -> Program:
    from torch._inductor import compile_fx, config
    from torch._inductor.graph import GraphLowering
    from torch._subclasses.fake_tensor import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx

    def stop(lowering: Any) -> None:
        raise _Written(lowering.codegen()[0].value)

    def on_device(value: Any) -> Any:
        return torch.device(device) if isinstance(value, torch.device) else value

    own = torch.fx.GraphModule(graph, copy.deepcopy(graph.graph))
    for node in own.graph.nodes:
        node.args, node.kwargs = torch.fx.node.map_aggregate((node.args, node.kwargs), on_device)
    own.recompile()
    # The first two passes would put constants on the device.
    off = ("joint_graph_constant_folding", "pattern_matcher", "fx_graph_cache")
    settings = config.patch(dict.fromkeys(off, False) | {"compile_threads": 1})
    stopping = mock.patch.object(GraphLowering, "compile_to_module", stop)
    with torch._guards.tracing(None), _pretending(), settings, stopping, FakeTensorMode():
        fakes = [
            torch.empty_strided(t.shape, t.stride(), dtype=t.dtype, device=device) for t in inputs
        ]
        try:
            compile_fx.compile_fx(make_fx(own)(*fakes), fakes)
        except _Written as found:
            return Program(found.args[0])
    raise DataError("Inductor wrote no code for the step")


class _DeviceMaths:
    """CUDA's maths library, which the interpreter lacks, from torch's functions."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        import triton.language as tl
        from triton.runtime.interpreter import TensorHandle

        def apply(*blocks: Any) -> Any:
            function = getattr(torch, name.removesuffix("_rn"))
            values = function(*(torch.tensor(block.handle.data) for block in blocks)).numpy()
            widest = max(blocks, key=lambda block: len(block.shape))
            scalar = tl.int1 if values.dtype == bool else widest.dtype
            kind = tl.block_type(scalar, widest.shape) if widest.shape else scalar
            return tl.tensor(TensorHandle(values, scalar), kind)

        return apply


def _interpreted(program: Program) -> Callable[..., Any]:
    from torch._inductor.codecache import PyCodeCache

    source = program.source.replace("._empty_strided_cuda", "._empty_strided_cpu")
    source = re.sub(r"torch\.cuda\._DeviceGuard\(0\)", "torch.no_grad()", source)
    source = re.sub(r"torch\.cuda\.set_device\(0\)|get_raw_stream\(0\)", "0", source)
    source = source.replace("device(type='cuda', index=0)", "device('cpu')")
    maths = mock.patch("torch._inductor.runtime.triton_helpers.libdevice", _DeviceMaths())
    with _pretending(), maths:
        call = PyCodeCache.load(source).call
    return lambda *tensors: call(list(tensors))


class Backend:
    """Takes the place of Inductor in the fused step, and keeps what Inductor would have run."""

    def __init__(self, device: str = "cuda:0", interpret: bool = True) -> None:
        self.device, self.interpret = device, interpret
        self.programs: list[Program] = []
        self.launches = 0

    def __call__(self, graph: torch.fx.GraphModule, inputs: list[Tensor]) -> Callable[..., Any]:
        self.programs.append(program := _written(graph, inputs, self.device))
        call, launches = _interpreted(program) if self.interpret else None, program.launches()

        def run(*tensors: Tensor) -> Any:
            self.launches += launches
            return call(*tensors) if call else ()

        return run

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        torch._dynamo.reset()
        step = torch.compile(iterate.iterate, backend=self, dynamic=False, fullgraph=True)
        without_cpp = mock.patch("marsadmm_torch._kernels.compiled.takes", return_value=False)
        with mock.patch.object(traced, "_compiled", lambda: step), without_cpp:
            yield


def _run(rule: str, penalty: str, dtype: torch.dtype, device: torch.device, fused: bool) -> Tensor:
    """Twelve steps on plain, unit-norm and orthonormal weights. Gives them in float32."""
    torch.manual_seed(0)
    layers = [nn.Linear(12, 4), nn.Linear(6, 4), unit_norm(nn.Linear(12, 4))]
    layers += [orthogonal(nn.Linear(12, 4)) for _ in range(2)]
    layers += [orthogonal(nn.Linear(4, 4))] if penalty == _ROTATION else []
    xs = [layer.to(device, dtype).weight for layer in layers]
    optimizer = RULES[rule](xs, penalty=PENALTIES.get(penalty), fused=fused)

    def closure() -> None:
        for x, gradient in zip(xs, gradients):
            x.grad = gradient + (0.1 * x.detach() if dtype is torch.float32 else 0)

    for _ in range(12):
        gradients = [(0.1 + torch.randn(x.shape)).to(x) for x in xs]
        optimizer.step(closure if rule == "paper" else closure())  # type: ignore[func-returns-value]
    if optimizer.kernels() != {"torch.compile" if fused else "tensor"}:
        raise DataError(f"{rule} with {penalty} ran on {optimizer.kernels()}")
    return torch.cat([optimizer.state[x].get("master", x.detach()).flatten() for x in xs])


def _agreement(options: Options, programs: list[Program]) -> list[Row]:
    cases = [("defaults", "L1", torch.bfloat16), ("adamw", "Sparsity", torch.bfloat16)]
    cases += [(rule, penalty, torch.float32) for rule in RULES for penalty in PENALTIES]
    cases += [("defaults", _ROTATION, torch.float32)]
    rows = []
    for rule, penalty, dtype in tqdm(
        cases[:1] if options.quick else cases, leave=False, disable=None
    ):
        if not options.wants(name := f"{rule}, {penalty}, {str(dtype)[6:]}"):
            continue
        backend = Backend()
        with backend.installed() if options.device.type == "cpu" else contextlib.nullcontext():
            fused = _run(rule, penalty, dtype, options.device, fused=True)
        error = float((fused - _run(rule, penalty, dtype, options.device, fused=False)).abs().max())
        programs += backend.programs
        tqdm.write(f"{name}: {error:.1e}")
        rows.append(
            {
                "case": name,
                "from the eager kernel": f"{error:.1e}",
                "within 1e-5": error <= TOLERANCE,
            }
        )
    return rows


def _with_gradients(options: Options) -> list[Tensor]:
    torch.manual_seed(0)
    params = shapes.encoder(1, 16) if options.quick else shapes.encoder()
    for param in params:
        param.data = param.data.to(options.device)
        param.grad = torch.randn_like(param)
    return params


def _counted(rule: str, code: str, options: Options, programs: list[Program]) -> Row:
    """Graphs are written and not run. The mean is over the first steps of a run."""
    backend, params = Backend("cpu" if code == "C++" else "cuda:0", False), _with_gradients(options)
    optimizer, launches, peak = RULES[rule](params, fused=code != "eager"), 0.0, 0
    with backend.installed():
        optimizer.step()
        for number, share in SHARES.items():
            backend.launches = 0
            with Traffic() as traffic, _unseen_by_dynamo():
                step_at(optimizer, number)()
            launches += share * (backend.launches + traffic.operators)
            peak = max(peak, traffic.peak)
    programs += backend.programs if code == "CUDA" else []
    size, inside = (
        sum(p.nbytes for p in params),
        max([0, *map(Program.allocated, backend.programs)]),
    )
    return {
        "rule": rule,
        "code": code,
        "graphs": len(backend.programs),
        "launches a step": f"{launches:.1f}",
        "of those, in graphs": backend.launches,
        "temporaries / parameters": f"{max(peak, inside) / size:.2f}",
        "in graphs": f"{inside / size:.2f}",
    }


@contextlib.contextmanager
def _unseen_by_dynamo() -> Iterator[None]:
    """Dynamo does not run its graphs under a dispatch mode, so they are run outside it."""
    from torch.utils._python_dispatch import _disable_current_modes

    step = traced._compiled()

    def outside(*arguments: Any) -> None:
        with _disable_current_modes():
            step(*arguments)

    with mock.patch.object(traced, "_compiled", lambda: outside):
        yield


def _assemble(sources: list[str]) -> list[dict[str, int]]:
    """The registers and spills of each kernel, for sm_80. Triton must not be interpreting."""
    import triton
    from torch._inductor.codecache import PyCodeCache
    from triton.backends.compiler import GPUTarget

    pattern = re.compile(r"async_compile\.triton\('(\w+)', '''(.*?)'''", re.DOTALL)
    found = []
    for name, text in dict.fromkeys(pair for source in sources for pair in pattern.findall(source)):
        with _pretending():
            kernel = getattr(PyCodeCache.load(text), name)
            meta = kernel._create_compile_meta(kernel.configs[0])
        ast = triton.compiler.ASTSource(
            kernel.fn, meta["signature"], meta["constants"], meta["configs"][0]
        )
        warps = {"num_warps": kernel.configs[0].num_warps}
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(triton.compile(ast, GPUTarget("cuda", 80, 32), warps).asm["cubin"])
            file.flush()
            tool = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
            usage = subprocess.run(tool, capture_output=True, text=True, check=True).stdout
        found.append({key: int(value) for key, value in re.findall(r"(REG|STACK):(\d+)", usage)})
    return found


def _assembled(programs: list[Program]) -> Row:
    done = subprocess.run(
        [sys.executable, "-m", __name__],
        input=json.dumps([program.source for program in programs]),
        env=os.environ | {"TRITON_INTERPRET": "0"},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise DataError(f"a kernel does not assemble:\n{done.stderr}")
    usage = json.loads(done.stdout.splitlines()[-1])
    return {
        "kernels assembled": len(usage),
        "most registers": max(own["REG"] for own in usage),
        "kernels that spill": sum(own["STACK"] > 0 for own in usage),
    }


def _timed(options: Options) -> list[Row]:
    entrants: dict[str, Callable[..., Any]] = {
        "AdamW, fused": partial(torch.optim.AdamW, fused=True),
        "RiemannianAdam": geoopt.optim.RiemannianAdam,
        "defaults, eager": partial(MARSADMM, fused=False),
        "defaults, fused": partial(MARSADMM, fused=True),
        "adamw, fused": partial(MARSADMM.adamw, fused=True),
    }
    rows = []
    for name, make in entrants.items():
        optimizer, times = make(_with_gradients(options)), []
        for _ in range(options.evaluations(200) + 2):
            began = now(options.device)
            optimizer.step()
            times.append(now(options.device) - began)
        rows.append({"optimizer": name, "ms a step": f"{1e3 * statistics.fmean(times[2:]):.3g}"})
    return rows


def _check_installation() -> None:
    if not (torch.__version__.startswith("2.14.") and torch.version.cuda):
        raise DataError(
            f"without a GPU this needs the CUDA build of torch 2.14, whose private names it uses "
            f"and which brings Triton, and not torch {torch.__version__}"
        )
    if os.environ.get("TRITON_INTERPRET") != "1":  # Triton reads it when it is imported
        os.execve(sys.executable, sys.orig_argv, os.environ | {"TRITON_INTERPRET": "1"})


def main(options: Options) -> None:
    warnings.filterwarnings("error", "torch.compile failed")
    warnings.filterwarnings("ignore", module="triton")  # lanes that are masked divide by 0
    programs: list[Program] = []
    if options.device.type == "cpu":
        _check_installation()
    rows = _agreement(options, programs)
    report.show(rows, options, "cuda-agreement", seeds=1)
    if options.device.type != "cpu":
        report.show(_timed(options), options, "cuda-times", seeds=1)
    else:
        cases = [(rule, code) for rule in ("defaults", "adamw") for code in ("eager", "CUDA")]
        counts = [_counted(*case, options, programs) for case in [*cases, ("defaults", "C++")]]
        report.show(counts, options, "cuda", seeds=1)
        report.show([_assembled(programs)], options, "cuda-registers", seeds=1)
    if not all(row["within 1e-5"] for row in rows):
        raise DataError("the fused step does not agree with the eager kernel")


if __name__ == "__main__":
    print(json.dumps(_assemble(json.load(sys.stdin))))
