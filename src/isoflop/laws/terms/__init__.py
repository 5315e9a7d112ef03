"""Terms of the law: each says how one more thing than size and tokens changes the loss."""

from isoflop.laws.terms.bend import BEND

TERMS = {term.name: term for term in (BEND,)}
