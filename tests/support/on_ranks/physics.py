"""Usage: physics.py DEVICE CASE…, with the cases of own_physics."""

import sys
import warnings

if sys.argv[1] == "cuda":
    import gpu  # noqa: F401

import own_physics

warnings.filterwarnings("ignore", category=UserWarning)
for case in sys.argv[2:]:
    getattr(own_physics, case)(sys.argv[1])
print("all match")
