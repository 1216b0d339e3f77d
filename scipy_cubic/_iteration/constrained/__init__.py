"""General constraints: penalty runs of an inner method, and Newton steps on the KKT system."""
