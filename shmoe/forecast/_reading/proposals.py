"""Orders the columns that could be the ids or the sales, the likeliest first.

The order settles nothing. It only decides which answer a question proposes.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from shmoe.forecast._reading import contents, words
from shmoe.forecast._reading.profile import Profile, pull

MOST_COMBINED = 8  # columns, of which two or three may together tell the series apart
Names = tuple[str, ...]  # none for one series, or for counting rows


def _is_steady(profile: Profile, name: str, key: np.ndarray) -> bool:
    """Whether its values go with those of `key`, as a price does with an item."""
    return pull(np.where(profile.numbers[name] == 0, 0, profile.codes[name]), key) > 0.6


def _for_ids(profile: Profile, name: str) -> float:
    values, codes = profile.numbers.get(name), profile.codes[name]
    is_other = words.resembles(name, words.PARTY) or words.has(name, words.LABEL - words.NUMBER)
    facts = {
        4: words.resembles(name, words.ITEM | words.NAME) and not is_other,
        3: any(_is_steady(profile, other, codes) for other in profile.numbers if other != name),
        2: values is None or contents.is_code(values),
        -1: values is not None and not contents.is_code(values),
        -2: is_other,
        -4: 3 * profile.distinct(name) > profile.rows,
        -5: profile.empty(name) > 0,
    }
    return sum(weight for weight, holds in facts.items() if holds)


def ids(profile: Profile, labels: Sequence[str]) -> list[Names]:
    """Those that leave one row a series and period come first, and among them the fewest."""
    labels = sorted(labels, key=lambda name: -_for_ids(profile, name))
    likely = [name for name in labels if _for_ids(profile, name) >= -3][:MOST_COMBINED]
    tried = [names for size in range(4) for names in combinations(likely, size)]
    keys = [names for names in tried if profile.is_a_table(profile.key(names))]
    order = list(profile.codes)
    first = [tuple(sorted(names, key=order.index)) for names in keys[:1]]
    return list(dict.fromkeys([*first, *((name,) for name in labels), ()]))


def are_counts(values: np.ndarray) -> bool:
    """Whole, from 0 or 1 up, and small or skewed, as units sold are."""
    known = values[np.isfinite(values)]
    if not len(known) or not contents.is_whole(known) or np.abs(known).min() > 1:
        return False
    return bool(np.median(known) <= 10 or known.mean() > 1.2 * np.median(known))


def _for_sales(profile: Profile, name: str, key: np.ndarray) -> float:
    values = profile.numbers[name]
    facts = {
        6: words.resembles(name, words.QUANTITY),
        3: words.has(name, words.SALES),
        2: are_counts(values) and np.nanmax(values) > 1,
        -3: not contents.is_whole(values) or profile.is_money(name),
        -4: _is_steady(profile, name, key) or profile.follows_time(name),
        -5: contents.is_code(values) or any(contents.is_counter(values, k) for k in (None, key)),
    }
    return sum(weight for weight, holds in facts.items() if holds)


def sales(profile: Profile, measures: Sequence[str], key: np.ndarray) -> list[Names]:
    """In a list of sales, counting the rows comes before a column that nothing speaks for."""
    counting = -np.inf if profile.is_a_table(key) else 0.5
    scores: dict[Names, float] = {(name,): _for_sales(profile, name, key) for name in measures}
    scores[()] = counting
    return sorted(scores, key=lambda names: -scores[names])
