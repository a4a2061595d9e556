"""Which gains to use: the LMI steps, direct descent, and the schedule that combines them."""
