"""Sums over periods and series: how errors go together, joint paths, and their quantiles."""
