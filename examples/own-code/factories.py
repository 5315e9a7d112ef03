"""A model and an optimizer of one's own, for model.toml and optimizer.toml."""

import torch
from torch import nn


class Recurrent(nn.Module):
    """Takes tokens of shape (batch, length) and returns logits."""

    def __init__(self, shape):
        super().__init__()
        self.embedding = nn.Embedding(shape.vocab_size, shape.width)
        self.layers = nn.GRU(shape.width, shape.width, shape.depth, batch_first=True)
        self.dropout = nn.Dropout(0.05)
        self.head = nn.Linear(shape.width, shape.vocab_size)

    def forward(self, tokens):
        return self.head(self.dropout(self.layers(self.embedding(tokens))[0]))


def nesterov_adam(model, *, lr, betas, weight_decay):
    """The schedule scales each group's rate. `weight_decay` is already in PyTorch's convention."""
    return torch.optim.NAdam(
        model.parameters(), lr, betas, weight_decay=weight_decay, decoupled_weight_decay=True
    )
