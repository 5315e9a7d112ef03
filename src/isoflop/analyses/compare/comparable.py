"""Whether two groups' losses measure the same thing, as far as their table shows."""

import re

import pandas as pd

from isoflop.analyses.compare.group import Group
from isoflop.messages.errors import InputError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.points.convention import infer_convention
from isoflop.points.unlike import SUFFIX, VALIDATION, Difference, mixed, stated, unlike
from isoflop.runs.readers.study_layout import set_columns
from isoflop.runs.table import labels, loss_unit
from isoflop.runs.vocabulary.loss_units import in_words
from isoflop.runs.vocabulary.roles import ROLES, words

_CORPUS = re.compile(
    rf"((config|data|train|training|pretraining) )*(data|data ?set|corpus|mix|mixture){SUFFIX}"
)
_PUBLIC_CORPUS = re.compile(
    r"\b(m?c4|pile|(?:fine|refined|open) ?web(?: ?edu| ?text\d?)?|(?:red|slim) ?pajama|rpj|owt\d?"
    r"|dclm|dolma|common ?crawl|wiki(?:pedia|text)?|starcoder|the stack|arxiv|tiny ?stories)\b"
)
_KIND, _CORPUS_SIZE = map(re.compile, ("loss kind", "corpus tokens"))
_MIXED_KINDS = "some are training losses and some validation losses. Give one kind for all runs."


def check_units(groups: list[Group]) -> list[Finding]:
    """Refuses groups whose losses or sizes are in different units."""
    if len(units := {loss_unit(group.points.frame) for group in groups}) > 1:
        raise InputError(
            f"The groups have losses in {' and '.join(sorted(map(in_words, units)))}, which cannot "
            f"be compared. Name a loss that all of them have with {option('column')}."
        )
    conventions = {
        g.fit.size_convention
        if g.fit
        else g.points.size_convention or infer_convention(g.points.frame)
        for g in groups
    }
    if len(conventions - {None}) > 1:
        raise InputError(
            f"The groups count sizes as {listing(sorted(map(str, conventions - {None})))}, so "
            "their exponents and FLOPs mean different things. Recount them alike with "
            f"{option('size', 'with-head')}."
        )
    if len(conventions) == 1:
        return []
    message = "Some groups do not say how they count sizes; they are taken to count alike."
    remedy = "Add the column size_convention."
    return [Finding("convention-unknown", "warning", message, remedy=remedy)]


def check_losses(variant: Group, baseline: Group) -> Finding | None:
    """Refuses unlike losses. Where a study of exponents has them by design, it only warns."""
    frames = variant.points.frame, baseline.points.frame
    both = f"'{variant.name}' and '{baseline.name}'"
    corpora, reason = mixed(frames, _CORPUS), _unlike(frames)
    if not corpora and not reason:
        corpora = _public_corpora(frames)
    fits = [group.fit for group in (variant, baseline) if group.fit]
    grids = all(fit.used_optima for fit in fits)
    if not corpora and all("stage" in frame for frame in frames) and (grids or not reason):
        # A study folder names no corpus but gives its size, and validates each on its own holdout.
        corpora = mixed(frames, _CORPUS_SIZE)
    if reason and not (len(fits) == 2 and (corpora or (grids and reason == _MIXED_KINDS))):
        raise InputError(f"The losses of {both} cannot be compared: {reason}")
    if corpora and not reason and not all(stated(frame, VALIDATION) for frame in frames):
        reason = (
            f"they differ in {corpora}, and may each be validated on their own. If they share "
            "the validation text, name it in a column validation_set."
        )
    if not reason:
        return None
    return Finding("no-speedup", "warning", f"The losses of {both} are not compared: {reason}")


def check_stages(*groups: Group) -> Finding | None:
    """A study's sweep only chooses settings, so its runs are compared only on request."""
    for group in groups:
        frame = group.points.frame
        is_sweep = {"stage", "recipe"} <= set(frame) and frame["stage"].eq("sweep").all()
        if is_sweep and not any(condition.startswith("stage") for condition in group.table.where):
            return Finding(
                "no-speedup",
                "warning",
                f"'{group.name}' has only the runs of its sweep, which choose its settings.",
                remedy="Run the study until its ladder is trained. To compare the best runs of "
                f"the sweeps, use {option('where', 'stage=sweep')}.",
            )
    return None


def _public_corpora(frames: tuple[pd.DataFrame, ...]) -> Difference | None:
    """A column of any name by which the groups have different well-known corpora."""
    for name in sorted(set(labels(frames[0])) & set(frames[1]) - set(ROLES)):
        first, second = (
            {found for text in frame[name].dropna().unique() for found in _corpora_in(str(text))}
            for frame in frames
        )
        if first != second and (found := mixed(frames, re.compile(" ".join(words(name))))):
            return found
    return None


def _corpora_in(text: str) -> list[str]:
    return _PUBLIC_CORPUS.findall(" ".join(words(text)))


def _unlike(frames: tuple[pd.DataFrame, ...]) -> str | None:
    if found := unlike(*frames):
        remedy = (
            f"Compare bits per byte, with {option('column', {'loss': 'NAME'})}."
            if found.of_tokens
            else f"Keep one validation set with {option('where')}."
        )
        return f"they differ in {found}. {_shared_text(frames) or remedy}"
    return _MIXED_KINDS if mixed(frames, _KIND) else None


def _shared_text(frames: tuple[pd.DataFrame, ...]) -> str | None:
    """How to compare the arms of a study, which a table from elsewhere cannot follow."""
    if not all("stage" in frame and "recipe" in frame for frame in frames):
        return None
    for column in frames[0]:
        own = set_columns(column.rpartition("_")[0])
        if column == own.fingerprint and all(own.bits_per_byte in frame for frame in frames):
            texts = pd.concat([frame[column] for frame in frames])
            if texts.nunique(dropna=False) == 1:
                choice = option("column", {"loss": own.bits_per_byte})
                return f"Compare bits per byte on a text that they share, with {choice}."
    return (
        "Give them one text as [validation.NAME] in the study file, run it again, and compare "
        f"with {option('column', {'loss': 'NAME_bpb'})}."
    )
