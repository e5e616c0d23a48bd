"""The sizes at which NumPy changes its route. Pairs are for real ("f") and complex ("c") data."""

#: A piece of the rows of this size stays in cache from one step of a pass to the next.
PIECE_BYTES = 1 << 20
#: With fewer rows than this, or less than one piece, a frame is taken whole.
TALL_ROWS = 4096
#: OpenBLAS stays on one thread for a product or Gram matrix of this many terms.
SERIAL_TERMS = {"f": 3 << 17, "c": 3 << 14}
#: Wider frames would have too few rows in such a product, and keep BLAS's own threads busy.
NARROW_WIDTH = {"f": 96, "c": 32}
#: A thread must get this many pieces to be worth starting.
PIECES_PER_THREAD = 3
#: Up to this order, LAPACK's triangular inverse does not repay importing SciPy's wrapper.
TRIANGULAR_ORDER = 16
