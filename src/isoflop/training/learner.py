"""A model with its optimizer: one update, one validation, and its state."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from isoflop.corpus.order import draw
from isoflop.study.run import Run
from isoflop.training.loss import loss_and_gradients, token_losses
from isoflop.training.model import Transformer

ADAM_EPSILON = 1e-8
# Tokens × width × depth of one forward pass, which bounds memory whatever the batch size.
MAX_ACTIVATIONS = {"cpu": 2**20, "cuda": 2**27}


class Learner:
    def __init__(self, run: Run, device: torch.device) -> None:
        self.run, self.device = run, device
        self.model = Transformer(run.shape, run.seed).to(device)
        self.optimizer = torch.optim.AdamW(
            self.model.parameters(),
            betas=(run.beta1, run.beta2),
            eps=ADAM_EPSILON,
            # PyTorch multiplies the decay by the rate; the paper's is independent of the peak rate.
            weight_decay=run.weight_decay / run.lr,
            fused=True,
        )
        per_sequence = run.shape.seq_len * run.shape.width * run.shape.depth
        self.micro_batch_size = max(1, MAX_ACTIVATIONS[device.type] // per_sequence)

    def _autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, torch.bfloat16, enabled=self.device.type == "cuda")

    def update(self, batch: NDArray[np.int64], lr: float) -> float:
        """Take one step, and return the batch's log loss before it."""
        run, head, total = self.run, self.model.output.weight, 0.0
        for sequences in torch.from_numpy(batch).to(self.device).split(self.micro_batch_size):
            with self._autocast():
                features = self.model.features(sequences[:, :-1]).flatten(0, 1)
                loss, *gradients = loss_and_gradients(
                    features, head, sequences[:, 1:].flatten(), run.z_loss, 1 / run.batch_tokens
                )
            torch.autograd.backward([features, head], gradients)
            total += loss.item()
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), run.max_grad_norm, foreach=True)
        self.optimizer.param_groups[0]["lr"] = lr
        self.optimizer.step()
        self.optimizer.zero_grad()
        return total / run.batch_tokens

    @torch.no_grad()
    def validate(self, holdout: NDArray[np.unsignedinteger]) -> tuple[float, float]:
        """The log loss on the same holdout sequences for every run, and its standard error."""
        seq_len = self.run.shape.seq_len
        count = self.run.validation_tokens // seq_len
        total = squares = 0.0
        for start in range(0, count, self.micro_batch_size):
            batch = draw(holdout, seq_len, 0, start, min(start + self.micro_batch_size, count))
            sequences = torch.from_numpy(batch).to(self.device)
            with self._autocast():
                features = self.model.features(sequences[:, :-1]).flatten(0, 1)
                losses = token_losses(
                    features, self.model.output.weight, sequences[:, 1:].flatten()
                )
            means = losses.view(-1, seq_len).double().mean(dim=1)
            total += means.sum().item()
            squares += means.square().sum().item()
        mean = total / count
        return mean, math.sqrt(max(squares / count - mean**2, 0) / max(count - 1, 1))

    def state(self) -> dict[str, Tensor]:
        state = {f"model.{name}": value for name, value in self.model.state_dict().items()}
        for name, weight in self.model.named_parameters():
            state |= {f"optimizer.{name}.{k}": v for k, v in self.optimizer.state[weight].items()}
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        def under(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}

        self.model.load_state_dict(under("model."))
        names = [name for name, _ in self.model.named_parameters()]
        moments = {index: under(f"optimizer.{name}.") for index, name in enumerate(names)}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
