"""Tensors, memory, ranks and imports. Nothing here knows any statistics."""
