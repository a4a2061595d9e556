"""Evidence for an uncertain plant: a `cover` of its box, each `piece` found in a `frame`."""
