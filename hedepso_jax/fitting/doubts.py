"""The reasons not to trust a fit. Saved results hold their numbers, so those never change."""

import enum


class Doubt(enum.IntFlag):
    UNFINISHED = 1
    AT_BOUND = 2
    UNDETERMINED = 4
    RIVAL = 8
    MISFIT = 16


REASONS = {
    Doubt.UNFINISHED: "the search has not confirmed this minimum",
    Doubt.AT_BOUND: "a bound or a constraint holds a parameter",
    Doubt.UNDETERMINED: "the data do not determine every parameter",
    Doubt.RIVAL: "another minimum fits about as well",
    Doubt.MISFIT: "the residuals are more than independent noise",
}


def in_words(code: int) -> str:
    """Empty if there is no doubt."""
    return "; ".join(text for doubt, text in REASONS.items() if code & doubt)
