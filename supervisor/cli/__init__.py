"""The commands: parse, call, print."""

import os

# Our matrices are small, and idle BLAS threads would spin against the workers for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
