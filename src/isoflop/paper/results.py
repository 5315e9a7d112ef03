"""The paper's table 1, recomputed and as published."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from isoflop.analyses.fit.result import Fit
from isoflop.api import questions
from isoflop.laws.estimate import Estimate
from isoflop.laws.published import CHINCHILLA_FLOPS
from isoflop.messages.layout import Printable, columns, wrap

# The released code takes the low end of the paper's ramp at every loss.
NOISE = {"refinedweb": 0.002, "openwebtext2": 0.01}
# The exponent with its interval, R², and the range of tokens per parameter.
TABLE_1 = {
    ("openwebtext2", "kaplan"): (0.864, 0.82, 0.90, 0.998, 5, 2617),
    ("refinedweb", "kaplan"): (0.835, 0.82, 0.85, 0.999, 8, 1536),
    ("openwebtext2", "head-flops"): (0.699, 0.66, 0.72, 0.998, 8, 262),
    ("refinedweb", "head-flops"): (0.706, 0.69, 0.72, 0.998, 9, 232),
    ("openwebtext2", "short-warmup"): (0.603, 0.57, 0.63, 0.994, 7, 55),
    ("refinedweb", "short-warmup"): (0.602, 0.59, 0.62, 0.993, 7, 50),
    ("openwebtext2", "cosine"): (0.574, 0.54, 0.61, 0.999, 7, 42),
    ("refinedweb", "cosine"): (0.571, 0.56, 0.59, 0.998, 10, 39),
    ("openwebtext2", "tuned"): (0.518, 0.49, 0.54, 0.998, 11, 22),
    ("refinedweb", "tuned"): (0.497, 0.49, 0.50, 0.997, 14, 16),
    ("refinedweb", "kaplan-adjusted"): (0.717, 0.71, 0.72, 0.992, 12, 345),
}
FLOPS_RANGE = (1.25e16, 2.56e19)
RELEASED_KAPLAN_ADJUSTED = 0.7115
# The 901M model of section 4.1.
LARGER_RUN_FLOPS, LARGER_RUN_LOSS = 8e19, 2.943


@dataclass(frozen=True, repr=False)
class Results(Printable):
    points: pd.DataFrame
    fits: dict[tuple[str, str], Fit]

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for (dataset, experiment), (value, low, high, r2, *ratios) in TABLE_1.items():
            fit = self.fits[dataset, experiment]
            ends = [fit.predict(flops).tokens_per_param for flops in FLOPS_RANGE]
            own = [min(end.low for end in ends), max(end.high for end in ends)]
            published = {
                "exponent": asdict(Estimate(value, low, high)),
                "r2": r2,
                "tokens_per_param": ratios,
            }
            rows.append(
                {
                    "dataset": dataset,
                    "experiment": experiment,
                    "exponent": asdict(fit.exponent),
                    "r2": fit.r2,
                    "tokens_per_param": own,
                    "params_at_chinchilla": asdict(fit.predict(CHINCHILLA_FLOPS).params),
                    "published": published,
                }
            )
        return rows

    def to_dict(self) -> dict[str, Any]:
        return {"table": self._rows(), "released_kaplan_adjusted": RELEASED_KAPLAN_ADJUSTED}

    def __str__(self) -> str:
        def cells(row: dict[str, Any]) -> tuple[str, ...]:
            return (
                "{value:.3f} ({low:.2f}, {high:.2f})".format(**row["exponent"]),
                f"{row['r2']:.3f}",
                "{:.0f} to {:.0f}".format(*row["tokens_per_param"]),
            )

        table: list[tuple[str, ...]] = [
            ("experiment", "data set", "", "exponent", "R²", "tokens/param")
        ]
        for row in self._rows():
            table += [
                (row["experiment"], row["dataset"], "ours", *cells(row)),
                ("", "", "paper", *cells(row["published"])),
            ]
        note = (
            "For kaplan-adjusted the paper prints 0.717, and the authors' release has "
            f"{RELEASED_KAPLAN_ADJUSTED}."
        )
        return f"{columns(table)}\n\n{wrap(note)}"


def fit_as_published(
    points: pd.DataFrame, dataset: str, experiment: str, max_flops: float = 1e30
) -> Fit:
    where = [f"dataset={dataset}", f"experiment={experiment}", f"flops<={max_flops}"]
    return questions.fit(
        points, where=where, method="akima", interval="paper", noise=NOISE[dataset]
    )


def recompute(points: pd.DataFrame) -> Results:
    keys = dict.fromkeys(zip(points["dataset"], points["experiment"], strict=True))
    return Results(points, {key: fit_as_published(points, *key) for key in keys})
