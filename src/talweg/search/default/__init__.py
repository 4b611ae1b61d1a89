"""The default search: rounds of scan, anneal and polish, each of which learns from those before.

docs/algorithm.md explains it. Its constants are in ``search/rules.py``.
"""
