"""Direct descent on the goals, which takes no SDP."""
