"""Scale, noise and derivatives: what a run knows of the functions beyond their values."""
