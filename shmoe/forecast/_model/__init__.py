"""From a panel to distributions: the inputs, the network, and its saved form."""
