"""Which links to use: Algorithm 2, adding and pruning links, and the trade-off curve."""
