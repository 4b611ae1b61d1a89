import dataclasses
import itertools
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg

import talweg
from talweg import plots
from talweg.reporting import canvas, labels
from talweg.results.result import held, profile_table

PARTS = st.sampled_from(["share", "_of", "_the", "Elasticity", "_1", "2", "x" * 25, " ", "[0,1]", "WWW", "中文", "$"])


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.lists(PARTS, min_size=1, max_size=14).map("".join), min_size=1, max_size=12, unique=True))
def test_shortened_names_fit_and_differ(names):
    short = [label.replace(r"\$", "$") for label in labels.shortened(names, 1.3)]
    assert len(set(short)) == len(names)
    assert max(map(labels.inches, short)) <= 1.3 + 1e-9


@pytest.mark.parametrize("pattern", ["elasticity_of_{}_between_capital_and_labour", "x" * 27 + "{}" + "x" * 27])
def test_shortened_names_keep_what_sets_them_apart(pattern):
    short = labels.shortened([pattern.format(n) for n in range(100, 130)], 1.3)
    assert all(str(n) in label for n, label in zip(range(100, 130), short, strict=True))


HOUSEHOLDS = [
    f"{what}_of_households_{age}_{school}"
    for what in ("discount_factor", "risk_aversion", "bequest_motive", "disutility_of_labour", "borrowing_limit")
    for age in ("young", "middle_aged", "old")
    for school in ("college", "high_school")
]


@pytest.mark.parametrize("room", [1.3, 1.8, 2.4])
def test_a_label_can_be_read_as_one_name_only(room):
    """Though each word is shared by many, and even in a figure that shows only some of the names."""
    for some in (HOUSEHOLDS, HOUSEHOLDS[::7]):
        for name, label in zip(some, labels.shortened(some, room, among=HOUSEHOLDS), strict=True):
            pattern = label.replace(".", "[a-z]+").replace("…", "(.*_|.+$)")
            assert [other for other in HOUSEHOLDS if re.fullmatch(pattern, other)] == [name]


def test_below_a_panel_a_long_name_runs_over_several_lines():
    result = talweg.minimize(lambda **values: sum(values.values()), dict.fromkeys(HOUSEHOLDS, (0, 1)), budget=20)
    figure = plots.slices(result)
    assert [axes.get_xlabel().replace("\n", "") for axes in figure.axes] == HOUSEHOLDS
    assert collisions(figure) == []


def test_the_dots_of_all_slices_are_one_image(long_names):
    figure = plots.slices(long_names)
    assert canvas.rendered(figure, "svg", dpi=30).count(b"<image") == 1


def test_names_that_must_be_numbered_keep_their_numbers_in_every_figure():
    names = ["".join(letters) for letters in itertools.product(["Ab", "Cd"], repeat=7)]
    whole = dict(zip(names, labels.shortened(names, 0.6), strict=True))
    assert labels.shortened(names[40:44], 0.6, among=names) == [whole[name] for name in names[40:44]]
    assert whole[names[40]].startswith("41: ")


def collisions(figure):
    """Pairs of texts that overprint, and texts that leave the figure, as matplotlib lays them out."""
    with canvas.styled():
        renderer = FigureCanvasAgg(figure).get_renderer()
        texts = []
        for axes in figure.axes:
            axes.apply_aspect()
            for axis in (axes.xaxis, axes.yaxis):
                low, high = sorted(axis.get_view_interval())
                ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
                texts += [axis.label, *(text for place, text in ticks if low <= place <= high)]
        boxes = [(text.get_text(), text.get_window_extent(renderer).padded(-1)) for text in texts if text.get_text()]
    outside = [text for text, box in boxes if figure.bbox.count_contains(box.corners()) < 4]
    return outside + [(a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)]


@pytest.mark.parametrize("name", ["slices", "sensitivity", "moments", "scan", "profiles", "ridge", "progress"])
def test_with_thirty_long_names_each_label_differs_and_none_overprints(long_names, name):
    rows = [(key, value * n, n, True) for key, value in long_names.params.items() for n in (0.9999, 1, 1.0001)]
    result = dataclasses.replace(long_names, unidentified=list(long_names.params), _profiles=held(profile_table(rows)))
    figure = getattr(plots, name)(result)
    assert collisions(figure) == []
    if name in ("slices", "profiles"):
        assert len({axes.get_xlabel() for axes in figure.axes}) == 30
    if name == "sensitivity":
        assert len({text.get_text() for text in figure.axes[0].get_xticklabels()}) == 30
    if name in ("sensitivity", "moments"):
        assert len({text.get_text() for text in figure.axes[name == "moments"].get_yticklabels()}) == 32


def test_ticks_on_a_narrow_range_differ_and_do_not_overprint():
    bounds = [(1e6, 1e6 + 0.5), (-1.0000002e-7, -1.0000001e-7), (0.99999, 1)] * 2
    figure = plots.slices(talweg.minimize(lambda x: 1e9 + np.sin(x).sum(), bounds, budget=60))
    assert collisions(figure) == []
    for axes in figure.axes:
        texts = [text.get_text() for text in axes.get_xticklabels()]
        assert len(set(texts)) == len(texts) > 0
