"""The default search: rounds of scan, anneal and polish, each of which learns from those before.

docs/algorithm.md explains it. Its constants come from the benchmarks; rerun those after changing one.
"""
