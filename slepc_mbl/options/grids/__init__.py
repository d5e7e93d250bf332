"""Users' files of numbers, in the layouts that their tools write. `read.py` is the way in."""
