"""`torch.compile`, set up so that runs of one shape share the work.

Blocks are compiled one by one, for any batch size. So one compilation serves every depth and every
run of a sweep, and PyTorch's cache on disk passes it on to other processes.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_MAX_VARIANTS = 256


def _call(module: nn.Module, *inputs: Tensor) -> Tensor:
    return module(*inputs)


@functools.cache
def _compiled_call() -> Callable[..., Any]:
    config = torch._dynamo.config
    config.cache_size_limit = config.accumulated_cache_size_limit = _MAX_VARIANTS
    # Runs already fill the cores, so a pool of compiler processes would only add start-up time.
    return torch.compile(_call, dynamic=False, options={"compile_threads": 1})


@functools.cache
def _fixed_hint() -> dict[str, Any]:
    """Kernels are tuned to the first batch size seen, which must not decide a run's last bits."""
    takes_hint = "hint_override" in inspect.signature(torch._dynamo.mark_dynamic).parameters
    return {"hint_override": 16} if takes_hint else {}


def compiled(module: nn.Module, x: Tensor, *more: Tensor) -> Tensor:
    call = _compiled_call()
    if len(x) > 1 and x.is_floating_point():
        torch._dynamo.mark_dynamic(x, 0, **_fixed_hint())
    return call(module, x, *more)


def is_compile_error(error: Exception) -> bool:
    """Says so if it is one, since the caller then goes on without the compiler."""
    if not type(error).__module__.startswith(("torch._dynamo", "torch._inductor", "torch.fx")):
        return False
    reason = str(error).strip().splitlines()[0][:120]
    print(f"Training without torch.compile, which failed here: {reason}", file=sys.stderr)
    return True
