"""One file for each `method=` callable: its signature, its docstring and its parts."""
