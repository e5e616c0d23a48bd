"""The sizes at which PyTorch changes its route. All are for the CPU."""

#: A tall Gram product is summed over blocks of this many rows.
BLOCK_ROWS = 512
#: With fewer rows, a frame is taken whole: there would be too few blocks for the threads.
TALL_ROWS = 16 * BLOCK_ROWS
#: Above this width, MKL's own way to share out a Gram product is as good.
BLOCK_WIDTH = 128
#: Rows that are overwritten at a time; their copy stays in cache.
OVERWRITTEN_ROWS = 8 * BLOCK_ROWS
#: Up to these sizes NumPy's BLAS stays on one thread, so it does not fight PyTorch's for cores.
NUMPY_ENTRIES, NUMPY_COLUMNS = 8192, 24
#: The engine's product of one triangle needs this width, two strips of a row for each thread, and
#: factors that stay in cache.
TRIANGLE_WIDTH = 192
ROW_BYTES_PER_THREAD, CACHED_BYTES = 192, 4 << 20
