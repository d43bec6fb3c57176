"""Imports geoopt without the warning that its own use of torch.jit.script gives.

The filter lasts only for this import, so a user's own calls still warn.
"""

import importlib
import warnings

importlib.import_module("torch")  # first, since the filters that it installs must outlive ours
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*torch.jit.script")
    importlib.import_module("geoopt")
