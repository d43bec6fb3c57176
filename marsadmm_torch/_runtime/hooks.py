"""torch's wrappers around step, which run hooks, label profiles and stop tracing.

They are used only when they have work: they cost as much as a small parameter's kernel.
"""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch.compiler import is_compiling
from torch.optim import Optimizer

Step = TypeVar("Step", bound=Callable[..., Any])


def untraced(method: Step) -> Step:
    """The optimizer reads numbers and decides, so torch.compile could only cut it into pieces."""
    return cast(Step, torch._disable_dynamo(method))


def with_step_hooks(step: Step) -> Step:
    try:
        module = sys.modules[Optimizer.__module__]
        before, after = module._global_optimizer_pre_hooks, module._global_optimizer_post_hooks
        is_profiling = torch.autograd._profiler_enabled
        tracer = torch._C._dynamo.eval_frame.get_eval_frame_callback
    except AttributeError:  # another torch: it wraps the step itself
        return untraced(step)
    wrapped = Optimizer.profile_hook_step(untraced(step))

    @wraps(step)
    def choose(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
        # Where torch.compile gives up on this function, it still traces those that it calls.
        if is_compiling() or tracer() is not None:
            return wrapped(self, *args, **kwargs)
        own = self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
        return (wrapped if own or before or after or is_profiling() else step)(
            self, *args, **kwargs
        )

    choose.hooked = True  # type: ignore[attr-defined]
    return cast(Step, choose)
