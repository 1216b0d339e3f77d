"""The outer loop, and the parts that the methods plug into it."""
