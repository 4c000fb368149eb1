"""The layer, the head and the whole network, as torch modules."""
