"""What a token costs at each size."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN
from isoflop.laws.engine.search import root
from isoflop.laws.estimate import Floats

# Logs of amounts are sought between these. What reaches one is unbounded.
LOG_LIMITS = (-3000.0, 3000.0)
# FLOPs that were rounded to two digits differ by this much (natural log).
_ROUNDING = 0.06
# The noise of a size's cost, over the size of a coefficient that is to be expected.
_RIDGE = 0.01
# The trend goes on for about this factor below the sizes that were run, and this one above.
_BELOW, _ABOVE = 4, 10
# Any steeper, and a larger model would hardly cost more.
_STEEPEST = 0.5


@dataclass(frozen=True)
class TokenCost:
    """FLOPs for one parameter and token: 6, unless a study counts in its own way.

    Attention adds a share that falls as N^−1/3, and embeddings among the parameters take away one
    that falls as N^−2/3. So the log of the cost is a parabola in N^−1/3, which keeps it smooth.
    """

    level: float = FLOPS_PER_PARAM_TOKEN
    linear: float = 0.0
    square: float = 0.0
    sizes: tuple[float, float] = (1.0, 1.0)
    """The smallest and the largest that were run."""

    @classmethod
    def of(cls, runs: pd.DataFrame) -> "TokenCost":
        flops, params, tokens = (
            runs[role].to_numpy(float) for role in ("flops", "params", "tokens")
        )
        by_size = pd.Series(np.log(flops / params / tokens)).groupby(params).median()
        sizes, logs = by_size.index.to_numpy(), by_size.to_numpy()
        if np.ptp(logs) < _ROUNDING:
            return cls(float(f"{np.exp(np.median(logs)):.4g}"))
        ends = float(sizes[0]), float(sizes[-1])
        powers = cls(sizes=ends)._place(np.log(sizes))[:, None] ** [1, 2]
        centred = powers - powers.mean(axis=0)
        bend = np.linalg.solve(centred.T @ centred + _RIDGE**2 * np.eye(2), centred.T @ logs)
        grid = np.linspace(np.log(ends[0]) - 5, np.log(ends[1]) + 5, 100)
        slopes = np.gradient(cls(1, bend[0], bend[1], ends).log_at(grid), grid)
        bend *= _STEEPEST / max(np.abs(slopes).max(), _STEEPEST)
        level = float(np.exp(np.mean(logs - powers @ bend)))
        return cls(level, float(bend[0]), float(bend[1]), ends)

    def _place(self, log_params: Floats) -> Floats:
        smallest, largest = self.sizes
        size = np.exp(np.clip(log_params, -200, 200)) + smallest / _BELOW
        return np.cbrt(smallest / size + smallest / (_ABOVE * largest))

    def log_at(self, log_params: Floats) -> Floats:
        if not (self.linear or self.square):
            return np.log(self.level)
        place = self._place(log_params)
        return np.log(self.level) + place * (self.linear + self.square * place)

    def log_flops(self, log_params: Floats, log_tokens: Floats) -> Floats:
        return self.log_at(log_params) + log_params + log_tokens

    def log_tokens(self, log_flops: Floats, log_params: Floats) -> Floats:
        return log_flops - self.log_flops(log_params, np.zeros(()))

    def log_params(
        self, log_flops: Floats, log_tokens: Floats, *, per_param: bool = False
    ) -> Floats:
        """The size that spends a budget on these tokens, or on so many `per_param`."""
        start = (log_flops - log_tokens - np.log(self.level)) / (1 + per_param)
        return root(
            lambda size: self.log_flops(size, log_tokens + per_param * size) - log_flops,
            start,
            *LOG_LIMITS,
        )

    def flops(self, params: float, tokens: float) -> float:
        return float(np.exp(self.log_at(np.log(params))) * params * tokens)

    def tokens(self, flops: float, params: float) -> float:
        return flops / self.flops(params, 1)

    def params(self, flops: float, tokens_per_param: float) -> float:
        logs = np.log(flops), np.log(tokens_per_param)
        return float(np.exp(self.log_params(*logs, per_param=True)))
