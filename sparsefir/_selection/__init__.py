"""Which links to use: Algorithm 2, pruning and the trade-off curve."""
