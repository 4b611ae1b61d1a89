"""A growth model in its steady state. Replace it with your own."""


def moments(beta: float, delta: float, alpha: float, growth: float) -> dict[str, float]:
    """Takes the config's parameters and fixed values by name, and returns moments by name."""
    interest = (1 + growth) / beta - 1
    capital_output = alpha / (interest + delta)
    investment_output = (growth + delta) * capital_output
    return {
        "capital_output": capital_output,
        "investment_output": investment_output,
        "labour_share": 1 - alpha,
        "interest": interest,
        "consumption_output": 1 - investment_output,  # not among the targets, so it is only reported
    }
