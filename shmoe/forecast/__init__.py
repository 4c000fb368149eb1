"""Forecasting: sales tables in, calibrated forecasts out. Shapes: S series, P periods."""

from shmoe.forecast import old_pickles

old_pickles.register()
