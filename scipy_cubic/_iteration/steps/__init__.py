"""The steps of the methods for problems without general constraints."""
