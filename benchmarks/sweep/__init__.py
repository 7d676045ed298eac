"""Default fits of every family and feature to awkward but ordinary data, checked against the truth.

`cases` makes the surveys, and `checks` measures one fit. ``python -m benchmarks.sweep`` runs them all, and
tests/test_sweep.py a quick part. A new family or feature joins by an entry in `CASES`.
"""
