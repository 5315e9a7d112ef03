"""The tuning stage: sweep the smaller sizes, fit the laws, check them, and measure seed noise."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import product

from isoflop.accounting.shapes import Shape
from isoflop.analyses.hparams.fitting import fit_hparams
from isoflop.analyses.hparams.records import HparamLaw
from isoflop.analyses.hparams.result import Hparams
from isoflop.job.values import SizeLaw, SizeTable, value_at
from isoflop.messages.errors import InputError
from isoflop.messages.units import count
from isoflop.study.file.settings import ScheduleSettings, Study, TuningSettings
from isoflop.study.planning.ledger import Ledger, Request
from isoflop.study.planning.requests import fits_corpus, request_at
from isoflop.study.planning.search import SEARCHES, Setting, around

# The paper's grid doubles and halves this rate.
LATTICE_LR = 0.003
# The paper's law gives tiny models rates at which they diverge.
MAX_START_LR = 0.012
SIZE_STEP = 1.7
MIN_SWEEP_STEPS = 20
# As in the paper, a sweep runs at a constant rate after a warmup of N tokens.
SCHEDULE = ScheduleSettings(kind="constant", warmup_tokens_per_param=1)


def sweep_shapes(shapes: list[Shape], settings: TuningSettings) -> list[Shape]:
    """The sizes of the laws, and then one to check them on."""
    chosen: list[Shape] = []
    for shape in shapes:
        if shape.size() >= (SIZE_STEP * chosen[-1].size() if chosen else settings.min_params):
            chosen.append(shape)
    if len(chosen) <= settings.sizes:
        raise InputError(
            f"Tuning needs {settings.sizes + 1} sizes that are {SIZE_STEP} times apart, and the "
            f"ladder has {len(chosen)}. Lengthen it, or lower tuning.sizes."
        )
    return chosen[: settings.sizes + 1]


def tune(ledger: Ledger, shapes: list[Shape]) -> Study:
    """The study with its rate, batch size and β₂ replaced by the sweep's laws."""
    study = ledger.study
    assert study.tuning
    settings, swept = study.tuning, sweep_shapes(shapes, study.tuning)
    best = _start(study, settings, swept[0])
    searches = []
    for previous, shape in zip([swept[0], *swept], swept, strict=False):
        # The paper's batch law, N^0.7, says about where the next size's optimum lies.
        start = (best[0], best[1] + round(0.7 * math.log2(shape.size() / previous.size())), best[2])
        measure = partial(_measure, ledger, settings, shape, start)
        best = SEARCHES[settings.search](start, len(settings.beta2), measure)
        searches.append((measure, best))

    try:
        smaller = _laws(ledger, swept[-2].size())
    except InputError:
        # The laws skip a batch size with only two rates, which can leave an optimum on an edge.
        for measure, best in searches:
            measure(around(best))
        smaller = _laws(ledger, swept[-2].size())
    foreseen = _as_settings(smaller)
    laws = _laws(ledger, swept[-1].size())
    ledger.notes.append(f"The sweep gives lr = {laws.lr}, and batch size = {laws.batch_size}.")
    ledger.ask([check := _request(ledger, foreseen, swept[-1], "sweep-check")])
    if result := ledger.result(check):
        excess = result.loss - min(loss for _, _, loss in laws.optima[-1].trials)
        ledger.notes.append(
            f"At {count(swept[-1].size())} parameters, the smaller sizes' laws give a loss of "
            f"{excess:+.3f} against that size's best trial."
        )

    values = _as_settings(laws)
    if settings.repeats > 1:
        repeats = product(swept[:-1], range(settings.repeats))
        ledger.ask([_request(ledger, values, shape, "noise", repeat) for shape, repeat in repeats])
    return _with(study, values)


def _request(
    ledger: Ledger, values: Mapping[str, object], shape: Shape, stage: str, repeat: int = 0
) -> Request:
    """The same whatever the study's schedule and size convention, so that arms share a sweep."""
    study = _with(ledger.study, values).model_copy(update={"schedule": SCHEDULE})
    assert study.tuning
    tokens = study.tuning.tokens_per_param * shape.size()
    return request_at(study, ledger.corpus, shape, tokens, study.seeds[0] + repeat, stage)


def _measure(
    ledger: Ledger, settings: TuningSettings, shape: Shape, start: Setting, trials: list[Setting]
) -> list[float]:
    possible = {}
    for lr, batch, beta2 in trials:
        if batch < 0:
            continue
        values = {
            "lr": LATTICE_LR * 2.0**lr,
            "batch_size": 2.0**batch,
            "beta2": settings.beta2[beta2],
        }
        if (request := _request(ledger, values, shape, "sweep")).step >= MIN_SWEEP_STEPS:
            possible[lr, batch, beta2] = request
    if not all(fits_corpus(ledger.study, ledger.corpus, asked) for asked in possible.values()):
        raise InputError(
            f"The corpus is too small to tune {count(shape.size())} parameters. Add text, or "
            "lower tuning.sizes."
        )
    guesses = [0.02 * math.dist(trial, start) ** 2 for trial in possible]
    losses = dict(zip(possible, ledger.losses(list(possible.values()), guesses), strict=True))
    return [losses.get(trial, math.inf) for trial in trials]


def _with(study: Study, values: Mapping[str, object]) -> Study:
    return study.model_copy(update={"optimizer": study.optimizer.model_copy(update=values)})


def _start(study: Study, settings: TuningSettings, shape: Shape) -> Setting:
    """The lattice point nearest to the study's own settings, which by default are the recipe's."""
    run = request_at(study, None, shape, 1, 0, "sweep").run
    lr = min(value_at(study.optimizer.lr, shape.size()), MAX_START_LR)
    # The search needs room above its start.
    most = settings.tokens_per_param * shape.size() / shape.seq_len / (4 * MIN_SWEEP_STEPS)
    if most < 1:
        raise InputError(
            f"A sweep's run of {count(shape.size())} parameters would have too few steps. Raise "
            "tuning.min_params, or lower models.seq_len."
        )
    return (
        round(math.log2(lr / LATTICE_LR)),
        round(math.log2(min(run.batch_size, most))),
        len(settings.beta2) // 2,
    )


def _laws(ledger: Ledger, max_params: float) -> Hparams:
    table = ledger.table()
    sizes = {run.id: run.shape.size() for run, *_ in ledger.requests}
    # Settings are laws in N with the head, whatever the study's convention.
    table.frame["params"] = table.frame["run"].map(sizes).astype(float)
    try:
        # The paper's rule takes no optimum on an edge, and the ids of the runs follow from it.
        laws = fit_hparams(
            table,
            window=(0, max_params),
            method="akima",
            interval="calibrated",
            noise="auto",
            seed=0,
        )
        if not (laws.lr and laws.batch_size):
            raise InputError("it varies only one of the rate and the batch size.")
        return laws
    except InputError as error:
        raise InputError(
            f"The sweep gives no law: {error} Raise tuning.min_params, or give the settings."
        ) from None


def _as_settings(laws: Hparams) -> dict[str, object]:
    """Rounded, so that the ids of the ladder's runs do not hang on a fit's last bits."""
    params = laws.optima[0]._key[0]

    def rounded(law: HparamLaw | None) -> SizeLaw:
        assert law
        return SizeLaw(
            value=float(f"{law.at(params, 1).value:.3g}"),
            at_params=params,
            exponent=round(law.exponent.value, 3),
        )

    beta2 = SizeTable(rows=[(1, laws.beta2[0][1]), *laws.beta2, (1e15, laws.beta2[-1][1])])
    return {"lr": rounded(laws.lr), "batch_size": rounded(laws.batch_size), "beta2": beta2}
