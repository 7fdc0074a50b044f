"""Tables in CSV files: their text, their cells, and the inputs that are made of them."""
