from .problem import Problem
