"""A made-up store, for the demo and for tests."""

from __future__ import annotations

import numpy as np
import pandas as pd


def make_store(items: int = 300, days: int = 365, seed: int = 0) -> pd.DataFrame:
    """Daily sales, mostly zero, with weekly patterns by `department`, drift and a `promo` flag."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=days)
    department = rng.integers(4, size=items)
    weekly = rng.normal(0, 0.35, (4, 7))[department][:, dates.day_of_week]
    drift = rng.normal(0, 0.02, (items, days)).cumsum(axis=1)
    promo = (rng.random((items, days // 7 + 1)) < 0.12).repeat(7, axis=1)[:, :days]
    rate = np.exp(rng.normal(-0.9, 1.2, (items, 1)) + weekly + drift + 0.9 * promo)
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"item{i}" for i in range(items)], days),
            "ds": np.tile(dates, items),
            "y": rng.poisson(rate * rng.gamma(3, 1 / 3, rate.shape)).ravel(),
            "promo": promo.ravel().astype(int),
            "department": np.array(["bakery", "garden", "tools", "toys"])[department].repeat(days),
        }
    )


def make_spare_parts(items: int = 1500, months: int = 72, seed: int = 0) -> pd.DataFrame:
    """Monthly orders that are rare and large: 90% zeros, and usual sizes from 1 to thousands."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2019-01-01", periods=months, freq="MS")
    ordered = rng.random((items, months)) < rng.beta(3, 27, (items, 1))
    usual, unevenness = rng.normal(2.5, 1.5, (items, 1)), rng.uniform(0.2, 1, (items, 1))
    sizes = np.ceil(np.exp(usual + unevenness * rng.normal(size=ordered.shape)))
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"part{i}" for i in range(items)], months),
            "ds": np.tile(dates, items),
            "y": (ordered * sizes).astype(int).ravel(),
        }
    )
