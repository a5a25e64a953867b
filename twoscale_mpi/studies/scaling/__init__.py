"""Strong and weak scaling: measurements, a cost model, and its projection."""
