"""Linear algebra: forms of a Hessian, factorizations, Lanczos and structure discovery."""
