"""The feature sets: from a panel to named inputs, and the networks that read them."""
