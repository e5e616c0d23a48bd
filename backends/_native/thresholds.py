"""The sizes that the compiled engine serves. Those of its inner loops stand in src/."""

#: The most real and complex columns. PyTorch's calls cost more, so its own code catches up later.
NUMPY_WIDEST, TORCH_WIDEST = (96, 40), (128, 48)
#: A thread must get this many multiply-adds of one product to be worth starting.
WORK_PER_THREAD = 600_000
#: The same for the rows of one frame, where it is started anew for each pass.
WORK_PER_PASS = 1_500_000
#: The small matrices of a map cost about as much as this many more rows for each column.
ROWS_PER_COLUMN = 8
#: From this many rows for each column, probing a wide frame beats forming its Gram matrix.
PROBED_ROWS_PER_COLUMN = 4
#: From this many entries, a frame is fetched from memory anew in each pass.
CACHED_ENTRIES = 1 << 18
#: Up to this n p², replaying a map beats evaluating a decomposed curve.
TINY_WORK = 1 << 17
