"""The order of the steps, and one module for each step. Start with `order.py` and `step.py`."""
