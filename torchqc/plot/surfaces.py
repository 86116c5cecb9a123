"""Figures of scans, paths, cones and whole mechanisms."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from textwrap import fill
from typing import Any

import numpy as np

from torchqc._util.arrays import to_host
from torchqc.errors import InputError
from torchqc.plot.figures import new_figure
from torchqc.units import EV_PER_HARTREE
from torchqc.workflows.geometry.intersection import Intersection, cone_slopes
from torchqc.workflows.geometry.levels import levels_of
from torchqc.workflows.geometry.profile import Scan


def scan(result: Scan, axes: Any = None) -> Any:
    """The states' energies along a scan or a reaction path, with rings on the state that was followed.

    Without `axes`, a second panel shows any couplings' norms.
    """
    coupling_axes = None
    if axes is None and result.couplings is not None and len(result.labels) > 1:
        axes, coupling_axes = new_figure(height=6).subplots(2, sharex=True)
    axes = axes or new_figure().subplots()
    energies = to_host(result.energies)
    heights = EV_PER_HARTREE * (energies - np.nanmin(energies))
    axes.plot(result.values, heights, ".-")
    names = list(result.labels)
    if result.followed is not None:
        followed = heights[np.arange(len(heights)), to_host(result.followed)]
        axes.plot(result.values, followed, "o", color="0.2", fillstyle="none", markeredgewidth=0.6)
        names.append("followed")
    if result.failures:
        failed = result.values[list(result.failures)]
        axes.plot(failed, np.zeros(len(failed)), "kx")
        names.append("failed")
    bottom, top = axes.get_ylim()
    columns = 5
    axes.set_ylim(top=top + 0.1 * (top - bottom) * np.ceil(len(names) / columns))  # room for the legend
    axes.legend(names, fontsize="small", ncols=columns, loc="upper center")
    axes.set_ylabel("energy (eV)")
    bottom_axes = coupling_axes or axes
    bottom_axes.set_xlabel(
        result.coordinate.replace("angstrom", "Å").replace("dalton^1/2", "√dalton"), parse_math=False
    )
    if coupling_axes is not None and result.couplings is not None:
        for i, j in zip(*np.triu_indices(len(result.labels), 1), strict=True):
            norms = result.couplings[:, i, j].norm(dim=(1, 2))
            label = f"{result.labels[i]}–{result.labels[j]}"
            colour = f"C{len(result.labels) + len(coupling_axes.lines)}"  # after those of the states
            coupling_axes.semilogy(result.values, norms, ".-", color=colour, label=label)
        coupling_axes.set_ylabel("‖d‖ (1/bohr)")
        coupling_axes.legend()
    return axes.figure


def cone(result: Intersection, axes: Any = None) -> Any:
    """The two surfaces over the branching plane, to first order. `axes` must have projection="3d"."""
    axes = axes or new_figure(5.5, 4.8).add_subplot(projection="3d")
    radii, angles = np.meshgrid(np.linspace(0, 0.1, 9), np.linspace(0, 2 * np.pi, 49))
    for state, slopes in enumerate(cone_slopes(result, angles)):
        heights = EV_PER_HARTREE * radii * slopes
        axes.plot_surface(
            radii * np.cos(angles), radii * np.sin(angles), heights, color=f"C{state}", alpha=0.8
        )
    pair = "/".join(result.states.labels[state] for state in result.pair)
    tilt = "peaked" if result.peaked else "sloped"
    paths = "bifurcating" if result.bifurcating else "single path"
    axes.set(
        xlabel="x (±0.1 bohr)",
        ylabel="y (±0.1 bohr)",
        zlabel="energy (eV)",
        title=f"{pair}: {tilt}, {paths}",
    )
    axes.plot([0], [0], [0], "k.", zorder=10)  # the tip, which a steep tilt would hide
    # One of the two axes is always foreshortened, so that numbers on it would collide.
    axes.set(xticks=[-0.1, 0, 0.1], yticks=[-0.1, 0, 0.1], xticklabels=[], yticklabels=[])
    axes.xaxis.labelpad = -8
    axes.yaxis.labelpad = -8
    if result.peaked:
        axes.view_init(elev=12, azim=-55)
    else:
        # A sloped cone is seen from the side of its slope, or else the surfaces would hide the tip.
        axes.view_init(elev=6, azim=np.degrees(result.heading) - 105)
    axes.zaxis.labelpad = 8
    axes.set_box_aspect(None, zoom=0.88)
    return axes.figure


def diagram(points: Mapping[str, Any], links: Sequence[Sequence[str]] = (), axes: Any = None) -> Any:
    """An energy diagram, in eV above its lowest level, with a column for each of the named `points`.

    A point is a result of `optimize` or `find_intersection`. Or it is a model's states, or a list of them, at
    one geometry, such as those that light reaches from the minimum. Each of the `links` lists points to join
    by dotted lines. A column of several states is joined at one, as in "Franck–Condon: S1".
    """
    levels = levels_of(points)
    lowest = min(level.energy for level in levels)
    heights = {level: EV_PER_HARTREE * (level.energy - lowest) for level in levels}
    axes = axes or new_figure(max(5.5, 1.15 * len(points)), 5.4).subplots()
    clear = 0.036 * max(heights.values())  # the height of a line of text
    text_heights: dict[int, float] = {}  # of the last text in each column
    for level in sorted(levels, key=heights.__getitem__):
        colour = {"singlet": "C0", "triplet": "C3", "both": "C4"}.get(level.spin, "C2")
        axes.hlines(heights[level], level.column - 0.3, level.column + 0.3, color=colour, linewidth=2.5)
        if level.is_meeting:
            axes.plot(level.column, heights[level], "X", color=colour, markeredgecolor="white", markersize=9)
        text_heights[level.column] = max(heights[level], text_heights.get(level.column, -np.inf) + clear)
        place = level.column, text_heights[level.column]
        text = f"{level.label} {heights[level]:.2f}"
        axes.annotate(text, place, (0, 5), textcoords="offset points", ha="center", fontsize="small")
    by_name = {level.name: level for level in levels}
    for chain in links:
        if isinstance(chain, str) or not by_name.keys() >= set(chain):
            raise InputError(f"each link must list some of {', '.join(map(repr, by_name))}, not {chain!r}")
        for pair in pairwise(chain):
            left, right = sorted((by_name[name] for name in pair), key=lambda level: level.column)
            axes.plot(
                [left.column + 0.3, right.column - 0.3], [heights[left], heights[right]], ":", color="0.4"
            )
    axes.set_xticks(
        range(len(points)), [fill(str(name), 12) for name in points], parse_math=False, fontsize="small"
    )
    axes.set(ylabel="energy (eV)", xlim=(-0.6, len(points) - 0.4))
    axes.margins(y=0.08)
    return axes.figure
