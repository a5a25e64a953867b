"""A case: frozen, validated settings, read from a preset or a TOML file."""
