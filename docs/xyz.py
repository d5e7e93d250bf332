"""An XYZ ring in random fields, as a function for `-mbl_model docs/xyz.py:xyz`."""

import numpy as np


def xyz(L: int, h: float, random: np.random.Generator) -> list:
    terms = [("z", [site], random.uniform(-h, h)) for site in range(L)]
    for site in range(L):
        pair = [site, (site + 1) % L]
        terms += [("xx", pair, 0.5), ("yy", pair, 0.7), ("zz", pair, 1.0)]
    return terms
