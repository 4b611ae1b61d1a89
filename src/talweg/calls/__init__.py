"""Paying for model calls: the budget, the workers, and the record of every call."""
