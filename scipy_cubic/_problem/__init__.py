"""From the raw arguments of `scipy.optimize.minimize` to checked, counted functions."""
