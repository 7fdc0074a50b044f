"""``plot_convergence`` draws what the solves recorded."""

import matplotlib
import pytest
import torch
from matplotlib import pyplot
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

import torch_nemo as nemo
from torch_nemo.studies import plot_convergence
from torch_nemo.studies.typesetting import typeset

A = torch.tensor([[0, 0.5], [0.5, 0]])


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def halving(c, **options):
    return nemo.solve(A, c, solver=nemo.ForwardStep(on_failure="ignore", **options), trace=True)


def test_a_batch_is_drawn_by_its_largest_residual():
    axes = Figure().add_subplot()
    assert plot_convergence({"mine": halving(torch.tensor([[[1.0, 1]], [[4, 4]]]))}, axes) is axes
    assert (
        axes.lines[0].get_xydata()[:3].tolist() == [[1, 2], [2, 1], [3, 0.5]] and axes.get_yscale() == "log"
    )


def test_odd_solves_are_drawn(tmp_path):
    solves = {
        "layer": nemo.Equilibrium(3, 4).solve(torch.ones(3), trace=True),
        "cell": nemo.fixed_point(torch.cos, torch.zeros(2, 1), trace=True),
        "no steps": halving(torch.zeros(2), check_every=1),
        "zero": halving(torch.zeros(2)),
        "no samples": halving(torch.zeros(0, 2)),
        "all": halving(torch.full((2,), torch.nan)),
        "one": halving(torch.tensor([[1, 1], [torch.nan, 1]])),
    }
    for label, solve in solves.items():
        axes = plot_convergence({label: solve})
        axes.figure.savefig(tmp_path / "plot.svg")
    assert axes.lines[0].get_label() == "one (NaN in 1 of 2 samples)"
    assert axes.lines[0].get_ydata()[:2] == [0.5, 0.25]


@pytest.mark.filterwarnings("ignore:step=9")
def test_a_diverging_curve_leaves_the_axis(tmp_path):
    c = torch.ones(2, dtype=torch.float64)
    wild = nemo.solve(A.double(), c, solver=nemo.ForwardStep(9.0, on_failure="ignore"), trace=True)
    axes = plot_convergence({"wild": wild, "tame": halving(c.float())})
    axes.figure.savefig(tmp_path / "plot.png")
    assert max(axes.lines[0].get_ydata()) > 1e90 and 1e-6 < axes.get_ylim()[0] < axes.get_ylim()[1] < 1e5


def test_fonts_are_truetype_and_no_setting_changes(tmp_path):
    axes = plot_convergence({r"$\gamma$": halving(torch.ones(2))})
    pyplot.savefig(tmp_path / "plot.pdf")
    content = (tmp_path / "plot.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content and matplotlib.rcParams["pdf.fonttype"] == 3
    with PdfPages(tmp_path / "pages.pdf") as pages:
        pages.savefig(axes.figure)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"$\gamma = 1$ for $5", r"$\gamma = 1$ for \$5"),
        ("$5 or $6", r"\$5 or \$6"),
        ("$5-$6", r"\$5-\$6"),
        (r"$\nonsense$ and $x^2$", r"\$\nonsense\$ and $x^2$"),
        (r"a_b \$", r"a_b \$"),
    ],
)
def test_only_valid_formulas_are_set(text, expected):
    assert typeset(text) == expected


def test_no_line_ends_inside_a_formula():
    assert typeset("for $a + b + c$ only", width=8) == "for\n$a + b + c$\nonly"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: [{"mine": nemo.solve(A, torch.ones(2))}], "'mine' has no trace; pass trace=True"),
        (lambda: [{"mine": torch.ones(2)}], "'mine' must be a Solution"),
        (lambda: [halving(torch.ones(2))], "must be a dict"),
        (lambda: [{}], "empty"),
        (lambda: [{"mine": halving(torch.ones(2))}, Figure()], "ax must be"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plot_convergence(*arguments())
    assert not pyplot.get_fignums()
