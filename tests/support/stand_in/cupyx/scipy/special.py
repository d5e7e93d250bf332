from cupy.arrays import on_device
from scipy import special

entr, rel_entr = on_device(special.entr), on_device(special.rel_entr)
