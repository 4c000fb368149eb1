"""One random panel, written in every layout that planners have, reads back as itself."""

import random

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

from tests.forecast.helpers import read_file

NAMES = ["007", "Bolt M4", "Crème", "Colgate Total", "X-2", "Öl 5W", "seal", "Z9"]
LANGUAGES = ["de", "fr", "es", "it", "pt", "nl", "pl", "ru", "tr", "sv", "fi", "hu", "el", "ro"]


def random_panel(rng, freq):
    """Items by periods. Each sells in the first period, so that all layouts start it there."""
    start = pd.Timestamp("2019-01-01") + pd.Timedelta(days=rng.randrange(1500))
    periods = pd.date_range(start, periods=rng.randint(26, 60), freq=freq)
    numbers = np.random.default_rng(rng.getrandbits(32))
    sales = numbers.integers(1, 30, (6, len(periods))) * (numbers.random((6, len(periods))) < 0.6)
    sales[:, 0] += 1
    sales[0] += 1
    return pd.DataFrame(sales, rng.sample(NAMES, 6), periods)


def long(panel, dates, item="SKU", sales="Qty", **more):
    """`dates` maps each header to a function of the period."""
    rows = panel.T.stack()
    stamps, items = (rows.index.get_level_values(level) for level in (0, 1))
    columns = {name: [spell(stamp) for stamp in stamps] for name, spell in dates.items()}
    return pd.DataFrame({**columns, item: items, sales: rows.to_numpy(), **more})


def wide(panel, spell, item="Item"):
    return panel.rename(columns=spell).rename_axis(item).reset_index()


def iso(stamp):
    return f"{stamp:%Y-%m-%d}"


def pivot(panel, spell, total="Total", grand="Grand Total"):
    rows = []
    for group, part in (("Tools", panel[:2]), ("Toys", panel[2:5]), ("Other", panel[5:])):
        for i, (item, sales) in enumerate(part.iterrows()):
            rows.append([group * (i == 0), item, *sales, sales.sum()])
        rows.append([f"{group} {total}", "", *part.sum(), part.sum().sum()])
    rows.append([grand, "", *panel.sum(), panel.sum().sum()])
    return pd.DataFrame(rows, columns=["Category", "Name", *map(spell, panel.columns), grand])


def compact_pivot(panel):
    """Each group's subtotal stands over its items, in the same column."""
    groups = {"Tools": panel[:3], "Toys": panel[3:]}
    parts = [p for name, part in groups.items() for p in (part.sum().to_frame(name).T, part)]
    return wide(pd.concat(parts), iso, "Row Labels")


def with_header(panel, *rows):
    body = [[item, *sales] for item, sales in panel.iterrows()]
    return "\n".join(",".join(map(str, row)) for row in (*rows, *body))


def any_period(panel, rng):
    records = long(panel, {"Date": iso})
    yield "long", records.sample(frac=1, random_state=0), ""
    yield "no zeros", records[records["Qty"] > 0], ""
    yield "with money", records.assign(Sales=3 * records["Qty"], id=range(len(records))), ""
    yield "German", long(panel, {"Datum": "{:%d.%m.%Y}".format}, "Artikel", "Menge"), "--dayfirst"
    parts = {"Year": "{:%Y}".format, "Month": "{:%B}".format, "Day": lambda t: t.day}
    yield "three columns", long(panel, parts), ""
    log = records.loc[records.index.repeat(records["Qty"])].drop(columns="Qty")
    yield "receipts", log.assign(Receipt=5000 + np.arange(len(log)) // 2), ""
    kinds = pd.concat([records.assign(Kind="Actual"), records.assign(Kind="Plan", Qty=77)])
    yield "filtered", kinds, "--where Kind=Actual"
    yield "outline", records.assign(Date=records["Date"].mask(records["Date"].duplicated())), ""
    total = long(pd.concat([panel, panel.sum().to_frame("All").T]), {"Date": iso})
    yield "a series of totals", total, ""
    yield "periods", wide(panel, iso), ""
    yield "blanks", wide(panel.astype(object).mask(panel == 0), iso), "--blanks zero"
    yield "items", wide(panel.T, str, "Day").assign(Total=panel.sum().to_numpy()), "--layout items"
    yield "pivot", pivot(panel, iso), ""
    yield "German pivot", pivot(panel, iso, "Ergebnis", "Gesamtergebnis"), ""
    yield "compact pivot", compact_pivot(panel), ""
    language = rng.choice(LANGUAGES)
    spelled = long(panel, {"Date": lambda t: format_date(t, "d MMMM y", language)})
    yield f"days in {language}", spelled, ""


def months(panel, rng):
    stamps = panel.columns
    yield (
        "two columns",
        long(panel, {"Jahr": lambda t: t.year, "Monat": lambda t: float(t.month)}),
        "",
    )
    yield "periods of a year", long(panel, {"FY": "FY{:%Y}".format, "Period": "P{:%m}".format}), ""
    yield "short codes", long(panel, {"Month": "{:%y%m}".format}), ""
    yield "named", wide(panel, rng.choice(["Qty {:%b %Y}", "sales_{:%Y_%m}"]).format), ""
    yield "codes", long(panel, {"Period": "{:%Y%m}".format}), ""
    for language in rng.sample(LANGUAGES, 3):
        pattern = rng.choice(["MMM yy", "LLLL y", "MMM-yy"])
        yield language, wide(panel, lambda t: format_date(t, pattern, language)), ""  # noqa: B023
    names, years = ["Item", *stamps.strftime("%b")], pd.Series(stamps.year)
    yield "years above", with_header(panel, ["", *years], names), ""
    merged = ["", *years.astype(str).mask(years.duplicated(), "")]
    yield "merged years", with_header(panel, ["Sum of Qty"], merged, names), ""
    yield "numbered months", with_header(panel, ["", *years], ["Item", *stamps.month]), ""
    yield "no year", with_header(panel, names), f"--year {stamps[0].year}"
    pairs = pd.concat([panel, 2.5 * panel], axis=1).sort_index(axis=1, kind="stable")
    above = ["", *(cell for t in stamps for cell in (f"{t:%b-%y}", ""))]
    yield "two measures", with_header(pairs, above, ["Item", *["Qty", "Revenue"] * len(stamps)]), ""
    yield (
        "first workdays",
        long(panel, {"Date": lambda t: iso(pd.offsets.BDay().rollforward(t))}),
        "",
    )
    sunday = stamps[0] - pd.Timedelta(days=(stamps[0].day_of_week + 4) % 7 - 3)
    weeks = np.cumsum([0, *np.resize([4, 4, 5], len(stamps) - 1)])
    fiscal = dict(zip(stamps, sunday + pd.to_timedelta(7 * weeks, "D"), strict=True))
    yield "4-4-5", long(panel, {"Date": lambda t: iso(fiscal[t])}), ""


def weeks(panel, rng):
    for spelling in ("%G%V", "%V.%G", "%G-%V", "%G-W%V", "KW %V/%G", "Week %V %G"):
        yield spelling, long(panel, {"Period": f"{{:{spelling}}}".format}), ""
    yield "columns", wide(panel, "{:%G%V}".format), ""
    yield "two columns", long(panel, {"Year": "{:%G}".format, "Wk": "{:%V}".format}), ""
    late = panel.columns[rng.randrange(len(panel.columns))]
    yield (
        "a holiday",
        long(panel, {"Date": lambda t: iso(t + pd.Timedelta(days=int(t == late)))}),
        "",
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("freq", "own"), [("D", None), ("W-MON", weeks), ("MS", months)])
def test_every_layout_gives_the_panel(tmp_path, seed, freq, own):
    rng = random.Random(f"{freq}{seed}")
    panel, wrong = random_panel(rng, freq), {}
    for name, table, flags in (*any_period(panel, rng), *(own(panel, rng) if own else ())):
        try:
            read = read_file(tmp_path, table, flags, sep=rng.choice(",;\t"))
            pd.testing.assert_frame_equal(
                read.loc[panel.index],
                panel,
                check_dtype=False,
                check_freq=False,
                check_column_type=False,
            )
            assert len(read) == len(panel)
        except (ValueError, KeyError, AssertionError) as error:
            wrong[name] = str(error)[:300]
    assert not wrong, "\n".join(f"{name}: {error}" for name, error in wrong.items())
