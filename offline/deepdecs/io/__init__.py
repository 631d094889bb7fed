"""Users' tables, matrices and data sets, read as people save them."""
