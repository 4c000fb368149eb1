"""Forecasting: sales tables in, calibrated forecasts out. Shapes: S series, P periods."""

from shmoe.forecast._store import old_paths

old_paths.register()
