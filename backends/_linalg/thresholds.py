"""The sizes at which the generic algorithms change their route."""

#: Recursions stop at blocks of this order. Below it, calls cost more than flops.
LEAF = 64
#: From this many entries, the exponential's block structure is worth the extra calls.
COMPANION_ENTRIES = 48**2
#: Where p² is this many times n, a pass over the rows costs less than a p × p product.
SQUAT_RATIO = 32
#: Up to this width, the exact Gram matrix of a frame costs no more than probing it. On a device
#: it also takes fewer calls.
EXACT_WIDTH, DEVICE_EXACT_WIDTH = 8, 64
#: Identities up to this order are made once, and kept.
KEPT_ORDER = 128
#: A library may add up a product's terms one by one, and lose n ε / 10 if they are alike. So sums
#: over more than `LONG_ROWS` go by blocks of `SUMMED_ROWS`.
LONG_ROWS, SUMMED_ROWS = 768, 256
#: Gradients need fewer digits, so theirs do only beyond this, and in single precision.
GRADIENT_ROWS = 2**15
#: From this width BLAS makes such blocks itself, so that ours can be `SUMMED_ROWS` times as long.
BLOCKED_WIDTH = 12
#: From this many multiply-adds, a product takes a GPU longer than a read does. It is an estimate.
HEAVY_WORK = 1024**3
#: Off the host, an unpivoted LU splits a matrix into this many blocks at once, up to this order.
RADIX, DEVICE_LEAF = 8, 8**3
#: cuSOLVER's batched solvers count their workspace in 32 bits, and PyTorch's call of them has been
#: reported to crash at 40,000 matrices. Pieces this small also keep the workspace modest.
PIECE_MATRICES, PIECE_ENTRIES = 16_000, 2**25
