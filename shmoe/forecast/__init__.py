"""Forecasting: sales tables in, calibrated forecasts out. Shapes: S series, P periods."""
