"""Made-up demand, and the run that teaches the shipped network from it. No real sales go in."""
