"""General constraints: Newton steps on the KKT system, and rounds on a penalty function."""
