"""Set up the fork server: the process that local workers are forked from.

The server imports this module first. Nothing else may import it, because it changes the whole process.
"""

import gc
import os
import signal

# The client handles Ctrl-C, so the server and its workers ignore it.
signal.signal(signal.SIGINT, signal.SIG_IGN)
# Garbage collection takes a fifth of the import time, and would make each fork copy the modules' memory.
gc.disable()
os.register_at_fork(before=gc.freeze, after_in_child=gc.enable)
