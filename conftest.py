import os

# Tests run side by side on small matrices, where the threads of a linear algebra library only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
