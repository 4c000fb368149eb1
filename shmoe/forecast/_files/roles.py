"""Chooses the columns of the ids and of the sales, and asks unless one reading clearly wins."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from shmoe.forecast._data.cells import listed
from shmoe.forecast._files import contents, weighing, words
from shmoe.forecast._files.profile import ALWAYS, Profile
from shmoe.forecast._files.report import Caution, ask
from shmoe.forecast._files.tables import Table
from shmoe.forecast._files.times import usual_columns
from shmoe.forecast._files.weighing import Headers, Option

USUAL_IDS = (
    "unique_id id series series_id sku sku_id item_id product_id item product article part "
    "part_number stock_code item_code product_code product_name"
)
USUAL_SALES = "y sales quantity qty units units_sold quantity_sold demand sold count volume value"
MONEY, OTHER, COUNTER, CODE = "money", "another measure", "a counter", "a code"
MOST_COLUMNS, MOST_WEIGHED = 40, 6  # that are looked at, and choices of ids that get their sales


def named_ids(table: Table, free: Sequence[str]) -> list[str]:
    """The columns whose headers name an item, the likeliest first."""
    other = words.GROUP | words.QUANTITY | words.SALES | words.MONEY
    similar = [c for c in free if words.has(c, words.ITEM) and not words.has(c, other)]
    similar.sort(key=lambda name: words.has(name, frozenset({"name", "description", "title"})))
    return list(dict.fromkeys([*usual_columns(table, USUAL_IDS, free), *similar]))


class Guesser:
    """For a table with one row a record. `times` codes each row's period, and `is_complete` says
    that hardly a period lacks a row."""

    def __init__(
        self, table: Table, free: Sequence[str], times: np.ndarray, is_complete: bool = True
    ) -> None:
        self.table, self.free, self.times = table, list(free), times
        self.is_complete = is_complete
        samples = {name: contents.some_numbers(table.frame[name]) for name in free}
        self.numbers = {name: values for name, values in samples.items() if values is not None}

    def profile(self, names: Sequence[str]) -> Profile:
        return Profile(self.table.frame, names, self.times)

    def _named_ids(self, profile: Profile) -> list[str]:
        """Those that are complete and come back go first. A bare "id" is as often a receipt's."""
        names = named_ids(self.table, [name for name in self.free if name in profile.codes])
        stays = {name: profile.comes_back(profile.codes[name]) is False for name in names}
        names = [name for name in names if not (stays[name] and words.words(name) == ("id",))]
        return sorted(names, key=lambda name: stays[name] or profile.empty(name) > 1 - ALWAYS)

    def measures(self) -> dict[str, np.ndarray]:
        """The columns of numbers that are no id."""
        named = self._named_ids(self.profile(named_ids(self.table, self.free)[:MOST_WEIGHED]))
        return {name: values for name, values in self.numbers.items() if name not in named[:1]}

    def _excluded(self, name: str) -> str | None:
        """What its header or its signs say that a column is, if that is not units sold."""
        column = self.table.frame[name]
        if words.has(name, words.MONEY) or contents.shows_currency(column):
            return MONEY
        if words.has(name, words.NOT_SOLD) or contents.shows_rate(column):
            return OTHER
        is_label = words.has(name, words.LABEL | words.ITEM) or words.resembles(name, words.PARTY)
        return CODE if is_label and not words.has(name, words.QUANTITY | words.SALES) else None

    def _headers(self, profile: Profile) -> Headers:
        """A quantity outranks "sales", which is as often money."""
        measures = [c for c in profile.numbers if c in self.free and not self._excluded(c)]
        sales = [name for name in measures if words.has(name, words.SALES)]
        quantities = [name for name in measures if words.has(name, words.QUANTITY)]
        likeliest = usual_columns(self.table, USUAL_SALES, sales)[:1]
        return Headers(self._named_ids(profile), quantities, sales, likeliest)

    def _could_label(self, name: str) -> bool:
        column = self.table.frame[name]
        if name in self.numbers:
            return contents.is_whole(self.numbers[name]) and not contents.shows_rate(column)
        is_time = contents.holds_dates(column) or contents.is_clock(column)
        return not is_time and bool(column.notna().any())

    def choose(
        self, ids: Sequence[str] | None, sales: Sequence[str] | None
    ) -> tuple[list[str], str | None]:
        """The ids, and the sales or None to count rows. What is not None is given."""
        if sales is None:
            texts = [name for name in self.free if name not in self.numbers]
            named = [name for name in self.numbers if words.has(name, words.QUANTITY | words.SALES)]
            # Reading a column of text names the cell that is no number.
            unread = [] if named else usual_columns(self.table, USUAL_SALES, texts)
            sales = (usual_columns(self.table, "y", self.free) or unread)[:1] or None
        if ids is None and self.table.find("unique_id") in self.free:
            ids = [str(self.table.find("unique_id"))]
        if ids is None or sales is None:
            ids, sales = self._weigh(ids, sales)
        return list(ids), next(iter(sales), None)

    def _weigh(
        self, ids: Sequence[str] | None, sales: Sequence[str] | None
    ) -> tuple[Sequence[str], Sequence[str]]:
        known = words.ITEM | words.QUANTITY | words.SALES | {"id"}
        free = [c for i, c in enumerate(self.free) if i < MOST_COLUMNS or words.has(c, known)]
        profile = self.profile(list(dict.fromkeys([*free, *(ids or ()), *(sales or ())])))
        headers = self._headers(profile)
        measures = [c for c in free if c in profile.numbers and not self._excluded(c)]
        options = [Option(0, tuple(ids or ()))]
        if ids is None:
            labels = [c for c in free if c in headers.items or self._could_label(c)]
            labels = [name for name in labels if name not in (sales or ())]
            options = weighing.id_options(profile, labels, headers, self.is_complete)
        options = sorted(options, key=lambda option: -option.score)[:MOST_WEIGHED]
        keys = {option.names: profile.key(option.names) for option in options}

        @functools.cache
        def ways(names: tuple[str, ...]) -> list[Option]:
            return weighing.sales_options(profile, measures, keys[names], headers)

        options = weighing.whole(options, ways(options[0].names) if sales is None else [])
        best, *others = weighing.rivals(options, keys)
        if ids is None:
            self._report_ids(profile, best, others)
        if sales is None:
            left = [way for way in ways(best.names) if not set(way.names) & set(best.names)]
            sales = self._settle_sales(profile, left, best.names, headers)
        return best.names, sales

    def _report_ids(self, profile: Profile, best: Option, others: list[Option]) -> None:
        notes, names = self.table.notes, best.names
        if others:
            each = [" with ".join(option.names) or "none" for option in (best, *others)]
            text = f"cannot tell which of {listed(each)} holds the ids; name it with --id-col"
            answers = [id_flags(self.table, option.names) for option in (best, *others)]
            ask(notes, text, *answers[0], others=answers[1:])
        elif names and profile.comes_back(profile.key(names)) is False:
            notes.append(Caution(f"few values of {names[0]} come back; --id-col names another"))
        elif names and not named_ids(self.table, names) and contents.is_unique(self.times):
            text = f"took {names[0]} for the ids, though no date has two rows"
            notes += [Caution(text)] * (profile.distinct(names[0]) > 1)

    def _doubt(self, profile: Profile, name: str) -> str:
        """Why a column of numbers is not the units sold."""
        values = profile.numbers[name]
        if (found := self._excluded(name)) in (MONEY, OTHER):
            return found
        if contents.is_counter(values):
            return COUNTER
        is_money = not contents.is_whole(values) or name in profile.products
        return MONEY if is_money else CODE if found or contents.is_code(values) else OTHER

    def _count_rows(self, profile: Profile, ids: Sequence[str]) -> None:
        doubts = {c: self._doubt(profile, c) for c in profile.numbers if c not in ids}
        reasons = listed(f"{name} looks like {doubt}" for name, doubt in doubts.items())
        text = "no column holds units sold" + f" ({reasons})" * bool(doubts)
        if {MONEY, OTHER} & set(doubts.values()):
            text += "; give --target-col, or --count-rows if each row is one sale"
            others = [sales_flags(self.table, [name]) for name in doubts]
            ask(self.table.notes, text, "--count-rows", others=others)
        elif doubts or contents.is_unique(contents.joint(profile.key(ids), profile.times)):
            text += ", so each row is one sale; --target-col names one"
            self.table.notes.append(Caution(text))

    def _settle_sales(
        self, profile: Profile, ways: list[Option], ids: Sequence[str], headers: Headers
    ) -> Sequence[str]:
        notes, ones = self.table.notes, np.ones(profile.rows)
        ways = sorted(ways, key=lambda way: -way.score)
        values = {w.names: profile.numbers[w.names[0]] if w.names else ones for w in ways}
        best, *others = (way for way in ways if way.score > ways[0].score - weighing.CLEAR)
        others = [
            w for w in others if not np.array_equal(values[w.names], values[best.names], True)
        ]
        if not best.names and not others:
            self._count_rows(profile, ids)
            return ()
        if others or (
            best.score < 0 and best.names[0] not in (*headers.quantities, *headers.sales)
        ):
            found = [way.names[0] for way in (best, *others) if way.names]
            text = f"cannot tell whether {' or '.join(found[:8])} holds the units sold; name it "
            text += "with --target-col, or give --count-rows"
            text += ", or --layout items if each is an item" * (len(found) > 1)
            answers = [sales_flags(self.table, way.names) for way in (best, *others)]
            ask(notes, text, *answers[0], others=answers[1:])
        elif (name := best.names[0]) not in (*headers.quantities, *headers.sales):
            notes.append(Caution(f"took {name} for the sales; --target-col names another"))
        elif any(contents.is_counter(values[best.names], key) for key in (None, profile.key(ids))):
            notes.append(Caution(f"{name} only rises or falls, as a running total would"))
        elif name not in headers.quantities and _is_priced(profile, name):
            notes.append(Caution(f"{name} is a multiple of the price, so it may be money"))
        return best.names

    def sales(self) -> str | None:
        """None if each row is one sale."""
        return self.choose(None, None)[1]

    def ids(self, taken: str | None) -> list[str]:
        return self.choose(None, [taken] if taken else [])[0]


def _is_priced(profile: Profile, name: str) -> bool:
    """Whether it is a whole multiple of some price."""
    values = profile.numbers[name]
    for price in (v for other, v in profile.numbers.items() if words.has(other, words.MONEY)):
        units = (values / np.where(price > 1, price, np.nan))[values > 0]
        if len(units) >= 8 and np.mean(abs(units - units.round()) < 1e-6) > ALWAYS:
            return True
    return False


def id_flags(table: Table, names: Sequence[str]) -> tuple[str, ...]:
    return ("--id-col", *map(table.spell, names)) if names else ("--one-series",)


def sales_flags(table: Table, names: Sequence[str]) -> tuple[str, ...]:
    return ("--target-col", table.spell(names[0])) if names else ("--count-rows",)
