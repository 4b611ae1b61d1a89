"""The posterior, from few calls: a fitted model proposes, and true calls weigh."""
