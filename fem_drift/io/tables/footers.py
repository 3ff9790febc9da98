"""Tell rows that sum up a table from its samples."""

import re

import numpy as np

from fem_drift.io.tables.cells import Row, is_formula, is_missing, is_numeric

_STATISTICS = (
    r"(?:grand |sub-?)?totals?|sum|mean|average|avg|median|std\.? ?(?:dev)?|stdev|sd|variance"
    r"|standard dev\w*|summe|gesamt|mittel(?:wert)?|moyenne|somme|promedio|m[eé]dia"
)
#: These may also be a remark on a true sample, so they count only as the heading of a last row.
_EXTREMES = r"min(?:imum)?|max(?:imum)?|range|count|n"
_QUALIFIER = r"(?: (?:values?|of .*|all|temp\w*|\w))?\W*(?:[(\[].*)?"
_STATISTIC = re.compile(rf"(?i)\W*(?:\w+ (?=total|mean|average))?(?:{_STATISTICS}){_QUALIFIER}")
_EXTREME = re.compile(rf"(?i)\W*(?:{_EXTREMES}){_QUALIFIER}")
_IN_PLACE_OF_A_NUMBER = re.compile(rf"(?i)\W*(?:{_STATISTICS}|{_EXTREMES}|end)\b")
_ANY_SUMMARY_WORD = re.compile(rf"(?i)\b(?:{_STATISTICS}|{_EXTREMES}|standard)\b")
_FIRST_LETTER = ord("A")


def may_hold_a_summary(labels: np.ndarray) -> bool:
    """Tell quickly whether ``split_off`` may find a summary in a long column of strings."""
    if _is_summary_word(str(labels[0])):
        return False
    characters = np.ascontiguousarray(labels).view(np.uint32).reshape(len(labels), -1)
    # A word has two letters in a row, or stands alone; the e of 1e-3 does neither.
    is_letter = characters >= _FIRST_LETTER
    has_word = is_letter[:, 0] | (is_letter[:, 1:] & is_letter[:, :-1]).any(axis=1)
    return any(map(_ANY_SUMMARY_WORD.search, set(labels[has_word].tolist())))


def split_off(body: list[Row], columns: list[int]) -> tuple[list[Row], list[Row]]:
    """Split rows into samples and summaries, given the indices of the columns to be read."""
    # Where the first row is labelled "mean" too, the word describes the samples.
    others = [i for i in range(max((len(r.cells) for r in body), default=0)) if i not in columns]
    labels = [i for i in others if not _is_summary_word(str(body[0].cell(i)))]
    end = len(body)
    while end and _is_footer(body[end - 1], columns, labels):
        end -= 1
    samples: list[Row] = []
    subtotals: list[Row] = []
    for row in body[:end]:
        is_subtotal = labels[:1] == [0] and _STATISTIC.fullmatch(str(row.cell(0)))
        (subtotals if is_subtotal else samples).append(row)
    return samples, subtotals + body[end:]


def is_summary(row: Row) -> bool:
    """Whether a row is labelled as a mean, a maximum or the like."""
    return any(_is_summary_word(str(cell)) for cell in row.cells)


def _is_summary_word(cell: str) -> bool:
    return bool(_STATISTIC.fullmatch(cell) or _EXTREME.fullmatch(cell))


def _is_footer(row: Row, columns: list[int], labels: list[int]) -> bool:
    read = [row.cell(i) for i in columns if not is_missing(row.cell(i))]
    words = [str(cell) for cell in read if not is_formula(cell)]
    if (read and not any(map(is_numeric, read))) or any(map(_IN_PLACE_OF_A_NUMBER.match, words)):
        return True
    return any(
        _STATISTIC.fullmatch(str(row.cell(i)))
        or (i < min(columns) and _EXTREME.fullmatch(str(row.cell(i))))
        for i in labels
    )
