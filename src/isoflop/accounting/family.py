"""The shapes that a study's runs show, and the next one in their line."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import Shape, SizeConvention, shape_near, size_offset

# Over this factor in size a family's depth at most doubles. Further out, teams choose anew.
REACH = 10
# Runs whose sizes lie further than this factor from those of our blocks are built otherwise.
_ALIKE = 2


@dataclass(frozen=True)
class SuggestedShape:
    depth: int
    width: int
    params: int
    advised: bool = False
    """Whether it continues the runs' own shapes, within ten times their sizes."""


@dataclass(frozen=True)
class Family:
    sizes: tuple[float, float]
    """The smallest and the largest that were run."""
    deepening: float
    """The depth grows as this power of the width: 0 at one depth, 1 at a steady aspect ratio."""

    @classmethod
    def of(cls, runs: pd.DataFrame) -> "Family | None":
        """None unless the largest run states its depth and width."""
        shapes = runs.reindex(columns=["params", "depth", "width"])
        shapes = shapes.apply(pd.to_numeric, errors="coerce").drop_duplicates()
        params, depth, width = shapes[(shapes >= 1).all(axis=1)].to_numpy(float).T
        if not len(params) or params.max() < runs["params"].max():
            return None
        x = np.log(width) - np.log(width).mean()
        slope = x @ np.log(depth) / (x @ x) if np.ptp(width) else 1
        return cls((float(params.min()), float(params.max())), float(np.clip(slope, 0, 1)))


def suggested_shape(
    params: float, largest: Shape, family: Family | None, convention: SizeConvention
) -> SuggestedShape:
    """Out of the family's reach, or without one, it keeps the aspect ratio of `largest`."""
    aspect_ratio, scale, advised = largest.width / largest.depth, 1.0, False
    if family and family.sizes[0] / REACH <= params <= family.sizes[1] * REACH:
        own = family.sizes[1] / largest.size(convention)
        if advised := 1 / _ALIKE < own < _ALIKE:
            scale = own
            aspect_ratio = _aspect_ratio(params / scale, largest, family.deepening, convention)
    shape = shape_near(
        min(params / scale, 1e18), largest, aspect_ratio=aspect_ratio, convention=convention
    )
    return SuggestedShape(shape.depth, shape.width, round(scale * shape.size(convention)), advised)


def _aspect_ratio(
    params: float, like: Shape, deepening: float, convention: SizeConvention
) -> float:
    widths = like.width * np.geomspace(1e-3, 10, 200)
    depths = np.maximum(like.depth * (widths / like.width) ** deepening, 1)
    sizes = (4 + 3 * like.ffn_width / like.width) * depths * widths**2 + like.vocab_size * widths
    sizes += size_offset(convention, depths, widths, like.vocab_size, like.seq_len)  # type: ignore[arg-type]
    return float(np.interp(params, sizes, widths / depths))
