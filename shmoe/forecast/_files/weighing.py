"""Weighs the readings of a table of records by what each would give.

A reading is the columns of the ids, and that of the units sold or none. Its score adds up evidence,
in rough log odds. A header's words are one piece of that.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from shmoe.forecast._files import contents, words
from shmoe.forecast._files.profile import ALWAYS, Profile, pull

CLEAR = 2.5  # by which a reading must lead one that gives other series or other sales
MOST_COMBINED = 8  # columns, of which two or three may together tell the series apart

FOR_IDS = {
    "its header is the likeliest of an item": 20,
    "its header names an item": 2.5,
    "its header names a customer, a place or a receipt": -3,
    "it is text": 1,
    "it is a number, and not like a code": -1,
    "it comes back in other periods": 1,
    "it does not come back": -6,
    "it is often empty": -6,
    "it goes with the date": -6,
    "it goes with an order": -4,
    "it groups a finer label": -3,
    "it is a measure": -6,
    "a price or a rate goes with it": 5,
}
MOST_FOR_A_KEY = 5  # for leaving one row a period, where chance would have left more
FULL, LUCK = 0.8, 8  # of all series and periods have a row; repeats that luck may have spared it
ONE_SERIES = {True: 4.5, False: -3.5}  # by whether the file has one row for every period
FOR_SALES = {
    "it is a number": 1.5,
    "it is a factor of money": 5,
    "a stock falls by it": 5,
    "it is a product": -6,
    "it is not whole": -4,
    "it goes with a label": -6,
    "it goes with the date or an order": -5,
    "it counts up": -5,
    "it is a stock": -6,
    "it is a code": -4,
}
# The first of these that holds counts. What speaks against a column with a header counts half.
LIKE_SALES = {
    "its header names a quantity": 11,
    "its header is the likeliest of sales": 8.5,
    "its header names sales": 6,
    "it is a flag, or takes a few values far apart": -0.5,
    "it is small counts": 3,
    "it is skewed as counts are": 1.5,
}
COUNTING_ROWS = {True: 0, False: -8}  # by whether the file can be a list of single sales


class Option(NamedTuple):
    score: float
    names: tuple[str, ...]  # none for one series, or for counting rows


class Headers(NamedTuple):
    """The columns whose headers name a role, the likeliest first."""

    items: Sequence[str]
    quantities: Sequence[str]
    sales: Sequence[str]
    likeliest_sales: Sequence[str]


def _total(weights: dict[str, float], found: dict[str, object]) -> float:
    return sum(weights[fact] for fact, holds in found.items() if holds)


def _is_code(profile: Profile, name: str) -> bool:
    return name not in profile.numbers or contents.is_code(profile.numbers[name])


def _numbers_it(profile: Profile, number: str, label: str) -> bool:
    """Whether a number that goes with a label is its code, or its place in a list."""
    values = profile.numbers[number]
    is_serial = np.nanmax(values) - np.nanmin(values) < 1.5 * profile.distinct(number)
    is_twin = Profile.are_alike(profile.codes[number], profile.codes[label])
    return _is_code(profile, number) or bool(is_twin and is_serial and contents.is_whole(values))


def _id_facts(
    profile: Profile, name: str, labels: list[str], headers: Headers
) -> dict[str, object]:
    codes, attributes = profile.codes[name], profile.attributes.get(name, [])
    back, is_named = profile.comes_back(codes), name in headers.items
    is_other = words.resembles(name, words.PARTY) or words.has(name, words.LABEL - words.NUMBER)
    finer = (
        profile.codes[c]
        for c in labels
        if profile.distinct(c) > profile.distinct(name) and _is_code(profile, c)
    )
    is_priced = any(key == name for _, _, key in profile.rates)
    is_priced |= any(not _numbers_it(profile, other, name) for other in attributes)
    describes = any(
        name in own and _is_code(profile, key) and not _numbers_it(profile, name, key)
        for key, own in profile.attributes.items()
    )
    is_factor = any(name in factors for factors in profile.products.values())
    return {
        "its header is the likeliest of an item": name in headers.items[:1],
        "its header names an item": (is_named or not is_other)
        and words.resembles(name, words.ITEM | words.NAME),
        "its header names a customer, a place or a receipt": is_other and not is_named,
        "it is text": name not in profile.numbers,
        "it is a number, and not like a code": not _is_code(profile, name),
        "it comes back in other periods": back,
        "it does not come back": back is False,
        "it is often empty": profile.empty(name) > 1 - ALWAYS,
        "it goes with the date": profile.follows_time(name),
        "it goes with an order": profile.follows_order(name),
        "it groups a finer label": any(
            profile.comes_back(key) and pull(codes, key) > ALWAYS for key in finer
        ),
        "it is a measure": name in profile.numbers
        and (describes or is_factor or name in profile.products or words.has(name, words.MEASURES))
        and not is_named,
        "a price or a rate goes with it": is_priced,
    }


def id_options(
    profile: Profile, labels: list[str], headers: Headers, is_complete: bool
) -> list[Option]:
    """`labels` could tell series apart. `is_complete` says that there is a row for every period."""

    def as_key(names: Sequence[str]) -> float:
        repeats = profile.chance_repeats(key := profile.key(names))
        if repeats and profile.rows > FULL * key.max() * profile.periods:
            return MOST_FOR_A_KEY
        return float(np.clip((repeats - LUCK) / 4, 0, MOST_FOR_A_KEY))

    alone = ONE_SERIES[is_complete and contents.is_unique(profile.times)]
    facts = {name: _id_facts(profile, name, labels, headers) for name in labels}
    scores = {name: _total(FOR_IDS, found) for name, found in facts.items()}
    options = [Option(alone, ())]
    for name in labels:
        # A constant only names the one series.
        is_name = profile.distinct(name) == 1 and name not in headers.items
        options.append(Option(alone + 0.1 if is_name else scores[name] + as_key([name]), (name,)))

    parts = [c for c in labels if facts[c]["it comes back in other periods"] and scores[c] > -4]
    parts = sorted(parts, key=lambda name: -scores[name])[:MOST_COMBINED]
    lead = FOR_IDS["its header is the likeliest of an item"]  # speaks for that column alone
    keys = [{name} for name in parts if as_key([name])]
    for names in (c for size in (2, 3) for c in combinations(parts, size)):
        if not any(key <= set(names) for key in keys) and (evidence := as_key(names)):
            keys.append(set(names))
            own = [scores[name] - lead * (name in headers.items[:1]) for name in names]
            if profile.comes_back(profile.key(names)):
                ordered = tuple(sorted(names, key=labels.index))
                options.append(Option(max(own) - 1 + evidence, ordered))
    return options


def _shape(values: np.ndarray) -> dict[str, object]:
    known = values[np.isfinite(values)]
    low = known[known <= np.quantile(known, 0.9)] if len(known) else np.zeros(1)
    is_gappy = len(low) >= 20 and len(np.unique(low)) < min(5, 0.35 * (np.ptp(low) + 1))
    return {
        "it is a flag, or takes a few values far apart": set(known) <= {0, 1} or is_gappy,
        "it is small counts": np.median(low) <= 4.5 and np.abs(low).min() <= 1,
        "it is skewed as counts are": len(known)
        and (known.mean() > 1.2 * np.median(known) or np.mean(known == 0) > 0.1),
    }


def _sales_score(
    profile: Profile, name: str, key: np.ndarray, stocks: list[tuple[str, str]], headers: Headers
) -> float:
    values, named = profile.numbers[name], (*headers.quantities, *headers.sales)
    likeness = {
        "its header names a quantity": name in headers.quantities,
        "its header is the likeliest of sales": name in headers.likeliest_sales,
        "its header names sales": name in headers.sales or words.resembles(name, words.QUANTITY),
        **_shape(values),
    }
    # Units may be a multiple of cases, so only what is not called a quantity counts as money.
    products = {c: found for c, found in profile.products.items() if c not in headers.quantities}
    labels = [c for c, own in profile.attributes.items() if name in own]
    labels = [c for c in labels if _is_code(profile, c) or Profile.are_alike(profile.codes[c], key)]
    facts = {
        "it is a number": True,
        "it is a factor of money": any(name in factors for factors in products.values()),
        "a stock falls by it": any(name == by for _, by in stocks),
        "it is a product": name in products,
        "it is not whole": not contents.is_whole(values),
        "it goes with a label": labels or (profile.distinct(name) == 1 and values[0] != 1),
        "it goes with the date or an order": profile.follows_time(name)
        or profile.follows_order(name),
        "it counts up": contents.is_counter(values) or contents.is_counter(values, key),
        "it is a stock": any(name == stock for stock, _ in stocks),
        "it is a code": contents.is_code(values) and name not in named,
    }
    weights = {k: w / 2 if w < 0 and name in named else w for k, w in FOR_SALES.items()}
    return _total(weights, facts) + next((LIKE_SALES[k] for k, v in likeness.items() if v), 0)


def sales_options(
    profile: Profile, measures: Sequence[str], key: np.ndarray, headers: Headers
) -> list[Option]:
    """For the series of `key`."""
    is_log = not contents.is_unique(contents.joint(key, profile.times))
    is_thin = profile.rows < len(np.unique(key)) * profile.periods / 2
    can_count = (is_log or is_thin) and not (headers.quantities or headers.sales)
    stocks = profile.stocks(key)
    options = [Option(_sales_score(profile, c, key, stocks, headers), (c,)) for c in measures]
    return [*options, Option(COUNTING_ROWS[can_count], ())]


def whole(ids: list[Option], sales: list[Option]) -> list[Option]:
    """Ids that use up the best column for the sales pay for that."""

    def best(without: tuple[str, ...]) -> float:
        return max([0, *(score for score, names in sales if not set(names) & set(without))])

    return [Option(score + best(names), names) for score, names in ids]


def rivals(options: list[Option], keys: dict[tuple[str, ...], np.ndarray]) -> list[Option]:
    """The best, and the best of each other result that it does not clearly lead. Options with alike
    `keys` give one result, and of those a complete one is taken."""
    groups: list[list[Option]] = []
    for option in sorted(options, key=lambda option: -option.score):
        same = (g for g in groups if Profile.are_alike(keys[g[0].names], keys[option.names]))
        if (group := next(same, None)) is not None:
            group.append(option)
        elif not groups or option.score > groups[0][0].score - CLEAR:
            groups.append([option])
    return [max(group, key=lambda option: keys[option.names].all()) for group in groups]
