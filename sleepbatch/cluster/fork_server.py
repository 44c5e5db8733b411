"""The first import of the process that local workers are forked from. Nothing else may import it."""

import gc
import os
import signal

# Ctrl-C is the client's to handle.
signal.signal(signal.SIGINT, signal.SIG_IGN)
# Looking for garbage among modules takes a fifth of their import, and would copy their pages in each fork.
gc.disable()
os.register_at_fork(before=gc.freeze, after_in_child=gc.enable)
