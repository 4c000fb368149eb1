"""Saves and loads models, checkpoints and pickles, and migrates those of earlier releases."""
