"""The site's settings. ``make docs`` builds it; nothing in it needs a network."""

import importlib
import inspect

from docutils import nodes
from latex2mathml.converter import convert

import torch_nemo

project = "torch-nemo"
release = torch_nemo.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
nitpicky = True
nitpick_ignore = [("py:class", "torch.Tensor")]  # PyTorch's own index would need a network

#: The reference's sections. A name that two modules export is listed under the first.
SECTIONS = {
    "torch_nemo": "Layers, solves and solvers",
    "torch_nemo.nn": "Building blocks",
    "torch_nemo.pyg": "PyTorch Geometric",
    "torch_nemo.maps": "Maps",
    "torch_nemo.solvers": "Writing solvers",
    "torch_nemo.activations": "Activations",
    "torch_nemo.operators": "Operators",
    "torch_nemo.certify": "Certificates",
    "torch_nemo.deploy": "Deployment",
    "torch_nemo.series": "Time series from arrays",
    "torch_nemo.training": "Training",
    "torch_nemo.studies": "Plots",
}
_REPORTS = "solver, backward_solver, last_forward, last_backward"
_LAYER = "forward, solve, A, eta, gamma, activation, constraint, log_norm, guarantee, reset_parameters"
#: The public methods and properties. All others are private, whatever their names.
MEMBERS = {
    "Equilibrium": f"{_LAYER}, {_REPORTS}, from_weights",
    "EquilibriumConv2d": "padding_mode",
    "EquilibriumGraphConv": "forward, solve, A, W, aggr, reset_parameters",
    "ContractingRNN": "forward, equilibrium, rate, A, eta, tau, omega, gamma, state_size, reset_parameters",
    "RNNStack": "forward, state_size",
    "EquilibriumConv": "forward, reset_parameters",
    "FrozenRecurrent": "forward",
    "DeepEquilibrium": f"forward, solve, {_REPORTS}",
    "EquilibriumLayer": "inject, bind, check_input, sample_dims",
    "RecurrentMap": "apply, apply_transposed, diagonal, absolute",
    "Normalize": "reset_parameters",
    "Solution": "iterations, error_bound, backend, backward, jacobian_penalty",
    "Solver": "update, start, guarantee",
    "Iteration": "advance",
    "Activation": "slope_range, piecewise_linear, derivative, inverse, prox, module",
    "Operator": "monotonicity, diag_lipschitz, lipschitz, resolvent, reflected_resolvent",
    "Problem": "residual",
    "Frozen": "forward, with_status",
    "System": "simulate, noise_bound, save",
}


def reference() -> str:
    """An autodoc directive for each name in the ``__all__`` of each public module."""
    lines, listed = [], set()
    for module_name, title in SECTIONS.items():
        module = importlib.import_module(module_name)
        lines += [f"\n## {title}\n", "```{eval-rst}", f".. currentmodule:: {module_name}"]
        things = {name: getattr(module, name) for name in module.__all__}
        for name in sorted(
            things,
            key=lambda name: (
                not name.startswith("Equilibrium"),
                "Deep" not in name,
                inspect.isclass(things[name]),
            ),
        ):
            thing = things[name]
            is_alias = thing.__name__ != name and thing.__name__ in things
            if inspect.ismodule(thing) or thing in listed or is_alias:
                continue
            listed.add(thing)
            lines.append(f"\n.. {'autoclass' if inspect.isclass(thing) else 'autofunction'}:: {name}")
            if name in MEMBERS:
                lines.append(f"   :members: {MEMBERS[name]}")
        lines.append("```")
    return "\n".join(lines)


def add_reference(app, page, source):
    if page == "api":
        source[0] += reference()


def link_package_notes(app, page, source):
    """A Markdown file in the package is no page of the site, so it becomes a download."""
    source[0] = source[0].replace("](../torch_nemo/", "](path:../torch_nemo/")


def resolve_short_name(app, env, node, text):
    """Docstrings name a class as users do, with no module. Find it in whichever section lists it."""
    if node["refdomain"] != "py":
        return None
    python = env.get_domain("py")
    node["refspecific"] = True
    return python.resolve_xref(
        env, node["refdoc"], app.builder, node["reftype"], node["reftarget"], node, text
    )


def write_mathml(display):
    """Browsers draw MathML themselves, so the site needs no script or font for its formulas."""

    def visit(writer, node):
        mathml = convert(node.astext(), display=display)
        writer.body.append(f'<div class="math-wrapper">{mathml}</div>' if display == "block" else mathml)
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.connect("source-read", add_reference)
    app.connect("source-read", link_package_notes)
    app.connect("missing-reference", resolve_short_name)
    app.add_html_math_renderer("mathml", write_mathml("inline"), write_mathml("block"))
