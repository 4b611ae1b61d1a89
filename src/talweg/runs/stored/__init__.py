"""Readers of what earlier versions stored. Each puts, in memory, what this one would have stored."""
