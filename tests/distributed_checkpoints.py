"""A run's way through torch.distributed.checkpoint, in one process."""

import released
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_state_dict


def hand_over(source, target, folder, flatten):
    """From one pair of a model and its optimizer to another."""
    dcp.save(released.state_of(*source, flatten), checkpoint_id=folder)
    dcp.load(saved := released.state_of(*target, flatten), checkpoint_id=folder)
    set_state_dict(
        *target,
        model_state_dict=saved["model"],
        optim_state_dict=saved["optimizer"],
        options=StateDictOptions(flatten_optimizer_state_dict=flatten),
    )
