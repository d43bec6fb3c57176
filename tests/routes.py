"""The ways of saving a run, in one process. Each keeps any number of named runs in one place."""

import pickle
import warnings
from contextlib import contextmanager

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)
from torch.testing._internal.distributed.fake_pg import FakeStore

OPTIONS = {
    "folder": StateDictOptions(),
    "flattened": StateDictOptions(flatten_optimizer_state_dict=True),
    "full": StateDictOptions(full_state_dict=True),
    "broadcast": StateDictOptions(full_state_dict=True, broadcast_from_rank0=True),
}
ROUTES = ["state_dict", "pickle", *OPTIONS]


@contextmanager
def ranks_for(route):
    """A broadcast needs a process group. This one has one rank, and no socket."""
    needed = route == "broadcast" and not dist.is_initialized()
    if needed:
        dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*single process")
            yield
    finally:
        if needed:
            dist.destroy_process_group()


def state_of(route, model, optimizer):
    optimizer.zero_grad()
    if route == "state_dict":
        return {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
    with ranks_for(route):
        found = get_state_dict(model, optimizer, options=OPTIONS[route])
    return dict(zip(("model", "optimizer"), found))


def save(route, runs, path):
    """`runs` has a pair of a model and its optimizer for each name."""
    if route == "pickle":
        return path.write_bytes(pickle.dumps(runs))
    states = {name: state_of(route, *run) for name, run in runs.items()}
    if route in ("folder", "flattened"):
        with ranks_for(route):
            return dcp.save(states, checkpoint_id=path)
    return torch.save(states, path)


def load(route, runs, path):
    """Returns the runs. Only a pickle has other objects than those that were given."""
    if route == "pickle":
        return pickle.loads(path.read_bytes())
    if route in ("folder", "flattened"):
        states = {name: state_of(route, *run) for name, run in runs.items()}
        with ranks_for(route):
            dcp.load(states, checkpoint_id=path)
    else:
        states = torch.load(path, weights_only=True)
    for name, (model, optimizer) in runs.items():
        put(route, model, optimizer, states[name])
    return runs


def put(route, model, optimizer, saved):
    if route == "state_dict":
        model.load_state_dict(saved["model"])
        return optimizer.load_state_dict(saved["optimizer"])
    with ranks_for(route):
        # Under a broadcast the other ranks give empty dicts, which set_state_dict would skip.
        set_model_state_dict(model, saved["model"], options=OPTIONS[route])
        return set_optimizer_state_dict(
            model, optimizer, saved["optimizer"], options=OPTIONS[route]
        )


def hand_over(route, source, target, folder):
    """From one run to another, which is returned."""
    save(route, {"run": source}, folder / route)
    return load(route, {"run": target}, folder / route)["run"]
