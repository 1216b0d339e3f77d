from ._methods.arc import arc, trust_region

__version__ = "0.1.0"
