"""Read a graph from an ``.npz`` file, or from a CSV file of nodes and one of edges."""
