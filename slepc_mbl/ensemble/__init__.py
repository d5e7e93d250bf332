"""Which ranks do which sample, and how the run gets on."""
