"""Reading PCTL queries, and having Storm answer them."""
