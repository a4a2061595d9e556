"""The loop of an uncertain plant, as one linear system in feedback with blocks of known size.

`opened` builds it for a part of the parameters' box, with the help of `held` if the plant is
sampled. `conditions` makes claims about poles and margins matters of stability, and `filtered` adds
the states of dynamic multipliers.
"""
