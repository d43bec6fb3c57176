"""The format's version, and the keys that each version added.

To save one more number, put it in a parameter's state or in its group, and list its key here.
"""

FORMAT_VERSION = 6

_ADDED_IN = {
    3: {"adamw", "decoupled_weight_decay"},
    5: {"streak", "fall"},
    6: {"ceiling", "last", "spread", "visits", "fingerprint"}
    | {"gradient_square", "force_square"}
    | {"has_previous", "has_iterate", "has_visits", "has_fingerprint"}
    | {"lr_per_point", "stepped_weight", "has_state"},
}


def added_after(version: int) -> set[str]:
    """The keys that a checkpoint of this version cannot have."""
    return {key for since, keys in _ADDED_IN.items() if since > version for key in keys}
