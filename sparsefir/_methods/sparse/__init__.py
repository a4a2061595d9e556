"""The LMI steps on a sparse plant, with a sparse Lyapunov matrix."""
