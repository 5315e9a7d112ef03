"""Whether the forecaster hangs on one run that the others do not bear out."""

from dataclasses import dataclass, replace

import numpy as np

from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.forecaster import Inference
from isoflop.laws.surface import SurfaceLaw

# Influence is judged on a forecast at this many times the compute of the best run.
REACH = 30
# A shift of that forecast matters from this share of the way to the end of its interval. No
# interval there is much under ±3%, so smaller shifts than the second need no closer look.
_MUCH, _LEAST_SHIFT = 0.5, 0.012
# Two runs contradict each other if the order of their losses is clearly wrong, though their ratios
# are alike and their computes apart.
_CLEAR, _LIKE, _APART = 0.005, np.log(3), np.log(1.3)
# A ratio or a compute this far from all others, or a loss this far off, suggests a typing error.
_ALONE, _FAR_OFF = np.log(30), np.log(1.15)
_MOST_COMPARED, _MOST = 400, 0.6
# The scale at which fits without different runs are compared.
_TYPICAL = 0.005


@dataclass(frozen=True, eq=False)
class Suspect:
    place: int
    """Among the runs."""
    law: SurfaceLaw
    """Of the others."""
    expected: Estimate
    """Their forecast of its loss."""
    beaten_by: int | None
    """A smaller and cheaper run, or a far cheaper one, with a lower loss."""
    is_absurd: bool
    """Whether the others rule it out. If not, it is only unexpected, and moves the forecast."""


def suspect_of(inference: Inference, seed: int) -> Suspect | None:
    """Cheap signs name a few runs. The one without which the rest agree best is then tested."""
    runs = inference.runs
    size, length, loss = np.log(runs[["params", "tokens", "loss"]].to_numpy(float)).T
    best = np.argmin(loss)
    target = size[best] + np.log(REACH) / 2, length[best] + np.log(REACH) / 2
    forecast, shifts = inference.log_loss_at(*target), np.abs(inference.shifts(*target))

    product = size + length
    alone = {*_alone(length - size), *({*_alone(product)} - {product.argmin()})}
    contradicting = [] if inference.terms else _contradicting(size, length, loss)
    odd = alone | {*contradicting}
    moving = {int(place) for place in np.argsort(-shifts)[:2] if shifts[place] > _LEAST_SHIFT / 2}
    rests = {
        place: replace(inference, runs=runs.iloc[np.arange(len(runs)) != place])
        for place in sorted(odd | moving)
    }
    moves = {place: abs(rest.log_loss_at(*target) - forecast) for place, rest in rests.items()}
    if not (places := [place for place in rests if place in odd or moves[place] > _LEAST_SHIFT]):
        return None
    place = min(places, key=lambda place: _discord(rests[place]))

    law, run = rests[place].law(seed), runs.iloc[[place]]
    expected = Estimate.of_draws(
        law.like(run).loss_of(*np.exp([size[place], length[place]])).ravel()
    )
    is_unexpected = not expected.covers(np.exp(loss[place]))
    is_alone, cheaper = place in alone, product[place] - product
    beating = np.where(is_alone & (cheaper > _ALONE), True, (size < size[place]) & (cheaper > 0))
    beating &= loss < loss[place] - _CLEAR
    rival = int(np.argmax(np.where(beating, -loss, -np.inf))) if beating.any() else None
    is_far_off = abs(np.log(expected.value) - loss[place]) > _FAR_OFF
    is_absurd = is_unexpected and (is_far_off or place in contradicting)
    is_absurd |= is_alone and rival is not None
    far = Estimate.of_draws(law.loss_of(*np.exp(target)))
    if is_absurd or (is_unexpected and moves[place] > _MUCH * np.log(far.high / far.low) / 2):
        return Suspect(place, law, expected, rival, is_absurd)
    return None


def _alone(logs: Floats) -> list[int]:
    order = np.argsort(logs)
    gaps = np.diff(logs[order])
    return [int(order[end]) for end in (0, -1) if gaps[end] > _ALONE]


def _contradicting(size: Floats, length: Floats, loss: Floats) -> list[int]:
    """The runs that most often break the rule that more of both, in like proportions, is better."""
    few = slice(None, None, 1 + len(loss) // _MOST_COMPARED)
    more_size, more_length, more_loss = (x[:, None] - x[few] for x in (size, length, loss))
    is_like = (more_size * more_length > 0) & (np.abs(more_size - more_length) < _LIKE)
    is_like &= np.abs(more_size + more_length) > _APART
    counts = (is_like & (np.sign(more_size) * more_loss > _CLEAR)).sum(axis=1)
    # Where many runs break it, it is the study's scatter and no one's fault.
    pairs, most, next_most = counts[few].sum() / 2, *np.sort(counts)[:-3:-1]
    stands_out = most > _MOST * pairs or most > 3 * next_most
    return np.flatnonzero(counts == most)[:2].tolist() if most and stands_out else []


def _discord(inference: Inference) -> float:
    """How badly runs fit their law and its priors, on a scale that does not adapt to them."""
    posterior = inference.posterior
    fixed = replace(posterior.objective, scales=np.array(_TYPICAL), weights=np.array(1.0))
    return float(fixed.cost(posterior.mode, fixed.targets - posterior.residuals))
