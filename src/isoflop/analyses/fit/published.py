"""Published laws as fits, for people with no runs yet."""

import numpy as np

from isoflop.accounting.shapes import PAPER_SHAPES, SizeConvention
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.hparams.published import PAPER
from isoflop.laws import published
from isoflop.laws.estimate import Floats
from isoflop.laws.flops import TokenCost
from isoflop.laws.porian.curve import IsoflopCurve
from isoflop.laws.porian.law import MinimaLaw
from isoflop.laws.power import LossLaw, PowerLaw
from isoflop.laws.surface import Surface, SurfaceLaw
from isoflop.messages.findings import Finding
from isoflop.points.noise import Noise

NAMES = ("kaplan", "kaplan-adjusted", "hoffmann", "porian")


def _exact(value: float) -> Floats:
    return np.full(2, float(value))


def _power(at: float, value: float, exponent: float) -> PowerLaw:
    return PowerLaw(float(np.log(at)), _exact(np.log(value)), _exact(exponent))


def published_fit(name: str) -> Fit:
    # Epoch's refit of Hoffmann et al.'s points (Besiroglu et al., 2024).
    chinchilla = Surface(*map(_exact, (1.817, np.log(482), np.log(2085), 0.348, 0.366)))
    curvature = chinchilla.curvature
    hparams = None
    convention: SizeConvention = "with-head"
    caution = ""
    if name == "hoffmann":
        law, flops_range = published.HOFFMANN, (6e18, 3e21)
        loss_law = SurfaceLaw(plain=chinchilla, cost=TokenCost(), flops_range=flops_range).loss_law
    elif name == "porian":
        # Its tuned RefinedWeb experiment. The loss law and curvature are this package's fit of it.
        law = published.PORIAN
        flops_range = (1.25e16, 2.56e19)
        curvature = _exact(1.9)
        loss_law = LossLaw(_exact(1.624), _power(8e19, 2.953 - 1.624, -0.090))
        hparams = PAPER
    else:
        law = published.KAPLAN if name == "kaplan" else published.KAPLAN_ADJUSTED
        # Kaplan et al. (2020), equation 1.3. The range is that of Porian et al.'s reproduction.
        loss_law = LossLaw(_exact(0), _power(3.1e8 * published.PETAFLOP_DAY, 1, -0.050))
        flops_range, convention = (1.25e16, 1.28e19), "no-head"
        caution = " Porian et al. show that it overstates the best size at large budgets."
    finding = Finding(
        "published-law",
        "warning",
        f"This is the law of {law.label}, for their data, tokenizer and training. It carries no "
        f"interval, and its loss is not comparable with yours.{caution}",
        remedy="Use it only to choose the sizes of your own study.",
    )
    scaling = MinimaLaw(
        sizes=_power(law.at_flops, law.params, law.exponent),
        losses=loss_law,
        curve=IsoflopCurve(curvature, law.exponent),
        cost=TokenCost(),
        flops_range=flops_range,
    )
    return Fit(
        law=scaling,
        forecaster=scaling,
        r2=1.0,
        optima=(),
        largest_shape=PAPER_SHAPES[-1],
        method="published",
        interval="none",
        noise=Noise((1.0,), (0.0,), "unknown"),
        seed=0,
        size_convention=convention,
        cost_flops=0.0,
        hparams=hparams,
        findings=(finding,),
    )
