import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.cbook import is_math_text

from hmwave.problem.parameters import Parameter
from hmwave.problem.space import Space
from hmwave.report.style import label, number, panel, scale
from hmwave.report.window import Window


@given(st.text("ab_$\\{}^ <>é温", min_size=1, max_size=50))
def test_a_label_is_the_name_and_never_mathematics(name):
    text = label(name, width=40)
    assert not any(map(is_math_text, text.split("\n")))
    assert text.replace("\n", "").replace(r"\$", "$") == name


def test_a_very_long_name_keeps_both_ends():
    lines = label(f"start{'_middle' * 40}_17", "m", width=20).split("\n")
    assert lines[0].startswith("start")
    assert "_17" in "".join(lines[-2:])
    assert max(map(len, lines)) <= 22


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_a_number_reads_back_to_its_digits(value):
    assert float(number(value)) == pytest.approx(value, rel=6e-4, abs=0)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("limits", [(1e-9, 1e9), (0.2, 7), (0.30001, 0.30002), (2e-20, 3e-20)])
def test_ticks_give_whole_distinct_values(limits, log):
    ax = panel(None, 4, 3)
    scale(ax.xaxis, log)
    ax.set_xlim(limits)
    read = [float(text.get_text().replace("−", "-")) for text in ax.get_xticklabels()]
    assert read == pytest.approx(ax.get_xticks(), rel=1e-9, abs=0)
    assert 2 <= sum(limits[0] <= value <= limits[1] for value in read) <= 7


@given(
    st.integers(1, 50), st.integers(1, 3000), st.sampled_from(["linear", "log"]), st.floats(0, 1)
)
def test_cells_never_split_an_integer(low, length, kind, place):
    space = Space({"n": Parameter(range=(low, low + length), integer=True, scale=kind)})
    window = Window.around(space, 0, np.array([[place]]))
    edges = window.values(window.edges(20))
    assert edges % 1 == pytest.approx(0.5)
    assert edges[0] < space.from_unit(np.array([[place]]))[0, 0] < edges[-1]
    assert low - 0.51 < edges[0] < edges[-1] < low + length + 0.51
