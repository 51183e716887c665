"""The implementation. Nothing here is public: import from `jaxpmm` and its modules."""

import time

IMPORTED = time.time()  # A source file that is newer than this may not be the code that is running.
