__version__ = "0.3.0"

KERNELS = 1
"""Raise this when a kernel's values change beyond rounding, so that stores compute their features again."""

QUALITY_RULES = 2
"""Raise this when other epochs count as flat, clipped or noisy, so that stores check their signals again."""

LEARNING = 3
"""Raise this when splits, models or scores change, so that stores do not mix two learners."""

SOUND_LEARNING = 2
"""The oldest learner whose results are right. Raise this too, unless the new one is only faster."""

RANKING = 2
"""Raise this when the information gain changes, so that stores rank their features again."""

READERS = 8
"""Raise this when a source is read differently, so that stores convert again."""
