"""exp(−iHt) on one state: by Chebyshev polynomials, or from all eigenpairs."""
