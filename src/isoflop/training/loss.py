"""The head and the loss in one pass over chunks of rows, so that all logits never exist at once."""

import torch
from torch import Tensor

# Logits held at once. On a CPU, chunks that stay in the cache are fastest.
CHUNK_LOGITS = {"cpu": 2**18, "cuda": 2**28}
MIN_CHUNK_ROWS = 128


def _chunks(features: Tensor, head: Tensor) -> list[slice]:
    rows = max(MIN_CHUNK_ROWS, CHUNK_LOGITS[features.device.type] // len(head))
    return [slice(start, start + rows) for start in range(0, len(features), rows)]


def _softmax(features: Tensor, head: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Probabilities, and as columns each row's log loss and logsumexp."""
    logits = (features @ head.T).float()
    target_logits = logits.gather(1, targets)
    probabilities = torch.softmax(logits, dim=1, out=logits)
    # The floor caps one token's loss at 87 nats, far beyond where a run counts as diverged.
    losses = -probabilities.gather(1, targets).clamp_min(torch.finfo(torch.float32).tiny).log()
    return probabilities, losses, target_logits + losses


@torch.no_grad()
def token_losses(features: Tensor, head: Tensor, targets: Tensor) -> Tensor:
    chunks = _chunks(features, head)
    return torch.cat([_softmax(features[rows], head, targets[rows, None])[1] for rows in chunks])[
        :, 0
    ]


@torch.no_grad()
def loss_and_gradients(
    features: Tensor, head: Tensor, targets: Tensor, z_loss: float, scale: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The summed log loss, and the gradients of scale · Σ (log loss + z_loss · logsumexp²).

    For one row the gradient of the logits is (1 + 2 · z_loss · logsumexp) · softmax − one-hot.
    """
    total = features.new_zeros((), dtype=torch.float32)
    features_grad, head_grad = torch.empty_like(features), torch.zeros_like(head)
    for rows in _chunks(features, head):
        probabilities, losses, log_z = _softmax(features[rows], head, targets[rows, None])
        total += losses.sum()
        # The row's factor goes on the narrow matrices, which spares a pass over the wide one.
        factor = 1 + 2 * z_loss * log_z
        probabilities.scatter_add_(1, targets[rows, None], -1 / factor)
        features_grad[rows] = (probabilities @ head) * (scale * factor)
        head_grad += probabilities.T @ (features[rows] * (scale * factor))
    return total, features_grad, head_grad
