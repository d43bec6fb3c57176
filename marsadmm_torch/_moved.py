"""A pickle names each class by the module that it was in at the time."""

import sys

from . import _options, _penalties
from ._step import evaluator

_MODULES = {
    "_closure": evaluator,
    "_penalties.convex": _penalties,
    "_plumbing": evaluator,  # only as the parent of the next two
    "_plumbing.closure": evaluator,
    "_plumbing.options": _options,
}
sys.modules.update({f"{__package__}.{name}": module for name, module in _MODULES.items()})
