"""From sequences to a loss, for the paper's model or for one that a factory makes."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from isoflop.training.compiler import compiled
from isoflop.training.loss import HeadLoss, token_losses
from isoflop.training.model import Transformer


class Objective(nn.Module):
    """Calling it gives the summed log loss, with the z-loss in its gradient alone."""

    def __init__(self, model: nn.Module, z_loss: float, *, compile: bool, recompute: bool) -> None:
        super().__init__()
        self.model, self.z_loss = model, z_loss
        call: Callable[..., Tensor] = (
            compiled if compile else lambda module, *inputs: module(*inputs)
        )
        self.call = partial(checkpoint, call, use_reentrant=False) if recompute else call

    def forward(self, sequences: Tensor) -> Tensor:
        inputs = sequences[:, :-1]
        targets = sequences[:, 1:].flatten()
        if isinstance(self.model, Transformer):
            features = self.model.features(inputs, self.call).flatten(0, 1)
            return HeadLoss.apply(features, self.model.output.weight, targets, self.z_loss)
        logits = _logits(self.call(self.model, inputs.contiguous()))
        penalty = self.z_loss * logits.logsumexp(dim=1).square().sum()
        return functional.cross_entropy(logits, targets, reduction="sum") + (
            penalty - penalty.detach()
        )

    def token_losses(self, sequences: Tensor) -> Tensor:
        inputs = sequences[:, :-1]
        targets = sequences[:, 1:].flatten()
        if isinstance(self.model, Transformer):
            return token_losses(
                self.model.features(inputs).flatten(0, 1), self.model.output.weight, targets
            )
        return functional.cross_entropy(_logits(self.model(inputs)), targets, reduction="none")


def _logits(output: Tensor) -> Tensor:
    """Hugging Face models wrap theirs in an object."""
    return getattr(output, "logits", output).flatten(0, 1).float()
