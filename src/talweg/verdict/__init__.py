"""Whether the answer can be trusted: do the starts agree, and what does its neighbourhood look like?"""
