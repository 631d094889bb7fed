"""The ideal robot among people: it stops dead, and sees all round."""
