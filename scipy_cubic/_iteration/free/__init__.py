"""The steps without general constraints, which keep within any bounds."""
