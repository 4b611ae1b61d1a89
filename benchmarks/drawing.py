"""The figures of docs/benchmarks.md."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

DRAWN = {"moments": "Economic models, fitted to moments", "estimation": "Estimators", "classic": "Textbook functions"}


def _lines(axes, table, **labels):
    """A line for each column, with talweg's in black."""
    for solver, column in table.dropna(axis=1, how="all").items():
        ours = {"color": "black", "linewidth": 2.4, "linestyle": "-" if solver == "talweg" else "--", "zorder": 3}
        axes.plot(column.dropna(), marker="o", markersize=3, label=solver, **(ours if "talweg" in solver else {}))
    axes.set(xscale="log", **labels)
    axes.set_xticks(table.index, map(str, table.index))
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.spines[["top", "right"]].set_visible(False)


def shares_solved(table, path):
    """From a row for each suite and budget, and a column for each solver."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, (suite, title) in zip(figure.subplots(1, len(DRAWN), sharey=True), DRAWN.items(), strict=True):
        _lines(axes, table.loc[suite], title=title, ylim=(0, 1.02), xlabel="evaluations per parameter")
        axes.legend(frameon=False, fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18))
    figure.supylabel("share of runs solved", fontsize=10)
    figure.savefig(path, dpi=90)


def time_on_workers(table, path):
    """From a row for each number of workers, and a column for each solver."""
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    axes = figure.subplots()
    _lines(axes, table, xlabel="workers", ylabel="time, in units of one evaluation", yscale="log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    figure.legend(frameon=False, fontsize=9, loc="outside right center")
    figure.savefig(path, dpi=90)
