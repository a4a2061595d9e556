"""Evidence for an uncertain plant: a `cover` of its box, each `piece` found in a `frame`.

The excess of an H2 bound falls only in proportion to the pieces' width. Each half-plane and disc of
a region of poles has pieces of its own, and a discrete damping or frequency is proved for a polygon
or a disc just inside its region. Margins in several channels bound mu itself, and so need no
scaling.
"""
