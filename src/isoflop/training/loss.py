"""The head and the loss in one pass over chunks of rows, so that all logits never exist at once."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

# Logits held at once. On a CPU they should stay in the cache, but with a large vocabulary a
# chunk needs enough rows to pay for reading the head.
CHUNK_LOGITS = {"cpu": 2**18, "cuda": 2**28}
MIN_CHUNK_ROWS = 256
_TINY = torch.finfo(torch.float32).tiny


def _softmax_chunks(
    features: Tensor, head: Tensor, targets: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Rows, their probabilities, and as columns their log losses and logsumexps."""
    size = min(len(features), max(MIN_CHUNK_ROWS, CHUNK_LOGITS[features.device.type] // len(head)))
    buffer = features.new_empty(size, len(head))
    for start in range(0, len(features), size):
        rows = slice(start, start + size)
        own = targets[rows, None]
        logits = torch.mm(features[rows], head.T, out=buffer[: len(own)]).float()
        target_logits = logits.gather(1, own)
        probabilities = torch.softmax(logits, dim=1, out=logits)
        # The floor caps one token's loss at 87 nats, far beyond where a run counts as diverged.
        losses = probabilities.gather(1, own).clamp_min_(_TINY).log_().neg_()
        yield rows, probabilities, losses, target_logits.add_(losses)


def _in_compute_type(features: Tensor, head: Tensor) -> tuple[Tensor, Tensor]:
    device = features.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else head.dtype
    return features.to(dtype), head.to(dtype)


@torch.no_grad()
def token_losses(features: Tensor, head: Tensor, targets: Tensor) -> Tensor:
    chunks = _softmax_chunks(*_in_compute_type(features, head), targets)
    return torch.cat([losses for _, _, losses, _ in chunks])[:, 0]


class HeadLoss(torch.autograd.Function):
    """Its value is the summed log loss; its gradient is that of Σ (log loss + z_loss · logsumexp²).

    For one row the gradient of the logits is (1 + 2 · z_loss · logsumexp) · softmax − one-hot,
    which is known as soon as the softmax is. So the forward pass makes the gradients too.
    """

    @staticmethod
    def forward(ctx: Any, features: Tensor, head: Tensor, targets: Tensor, z_loss: float) -> Tensor:
        # Both gradients are made transposed: a product whose result has long rows is several
        # times faster for narrow models.
        features_grad = features.new_empty(features.T.shape)
        head_grad = head.new_zeros(head.T.shape)
        features, head = _in_compute_type(features, head)
        total, transposed_head = head_grad.new_zeros(()), head.T.contiguous()
        for rows, probabilities, losses, log_z in _softmax_chunks(features, head, targets):
            total += losses.sum()
            # The row's factor goes on the narrow matrices, which spares a pass over the wide one.
            factor = log_z.mul_(2 * z_loss).add_(1)
            wide = probabilities.scatter_add_(1, targets[rows, None], -1 / factor).to(head.dtype)
            features_grad[:, rows] = (transposed_head @ wide.T) * factor.T
            scaled = (features[rows] * factor).to(head.dtype)
            if head.dtype == head_grad.dtype:
                head_grad.addmm_(scaled.T, wide)
            else:
                head_grad += scaled.T @ wide
        ctx.gradients = features_grad.T.contiguous(), head_grad.T.contiguous()
        return total

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return *(gradient.mul_(scale) for gradient in ctx.gradients), None, None
