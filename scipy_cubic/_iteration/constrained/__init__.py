"""The steps under general constraints, and what they share."""
