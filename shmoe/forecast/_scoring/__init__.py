"""Backtests, and the simple rules that they compare with."""
