"""The Riemannian logarithm, and its solvers. Begin with `solve.py`."""
