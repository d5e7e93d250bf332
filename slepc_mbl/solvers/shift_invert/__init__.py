"""The paper's method: SLEPc's shift-invert, with MINRES inside."""
