"""Runs a function on several ranks, with gloo over loopback."""

import datetime
import multiprocessing
import os
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
import torch.multiprocessing

# Each rank is a fork of one process that has imported these, and so starts at once.
multiprocessing.set_forkserver_preload(
    [
        *("torch.distributed.fsdp", "torch.distributed.optim", "torch.distributed.checkpoint"),
        *("marsadmm_torch.lightning", "marsadmm_torch.huggingface", "transformers.trainer"),
        *("pytest", "pandas"),
    ]
)


def on_ranks(function, *arguments, size=2, dtype=torch.float64):
    """What each rank's call returns."""
    with tempfile.TemporaryDirectory() as folder:
        given = (size, Path(folder), dtype, function, arguments)
        torch.multiprocessing.start_processes(_run, given, size, start_method="forkserver")
        return [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(size)]


def _run(rank, size, folder, dtype, function, arguments):
    os.environ.update(
        RANK=str(rank), LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT="0"
    )
    os.environ.update(WORLD_SIZE=str(size), LOCAL_WORLD_SIZE=str(size))
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or the frameworks would give each rank its own GPU
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    torch.set_default_dtype(dtype)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    store, patience = (folder / "store").as_uri(), datetime.timedelta(minutes=3)
    dist.init_process_group("gloo", store, patience, size, rank)
    (folder / str(rank)).write_bytes(pickle.dumps(function(*arguments)))
    dist.barrier()
    dist.destroy_process_group()
