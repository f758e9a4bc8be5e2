"""Draws the diagram of the method: `python docs/draw_method.py`."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lightning_oqs.physics.sites.povm import Povm

COLOURS = ["#1f77b4", "#e69f00", "#009e73", "#cc79a7"]  # of the four outcomes
SIDE, CURRENT = 6, 20
BLOCH = np.array([0.3, 0.1, 0.6])  # The state of the spin whose probabilities are shown.
POVM = Povm("cube")
DIRECTIONS = POVM.basis_values[:, 1:] / 3
ARROW = {"arrowstyle": "-|>", "color": "0.25", "linewidth": 1.3}


def outcome(axes, x, y, number, size=330):
    axes.scatter(x, y, size, COLOURS[number], zorder=3)
    axes.text(x, y, number, color="white", weight="bold", ha="center", va="center_baseline")


def draw_measurement(axes):
    view = np.array([[0.94, -0.34, 0], [0.1, 0.28, 0.95]]).T
    corners = np.array(list(itertools.product((-1, 1), repeat=3))) / 3**0.5
    for first, second in itertools.combinations(corners, 2):
        if np.count_nonzero(first != second) == 1:
            axes.plot(*(np.array([first, second]) @ view).T, color="0.8", linewidth=1)
    angles = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(angles), np.sin(angles), color="0.5", linewidth=1)
    for number, tip in enumerate(DIRECTIONS @ view):
        axes.plot(*np.c_[[0, 0], tip], color=COLOURS[number], linewidth=2)
        outcome(axes, *tip, number)
    axes.text(0, -1.32, "Four directions on the Bloch sphere:\n$p(a) = $Tr$(ρ M_a)$", ha="center")
    axes.set(title="1. A state becomes probabilities", xlim=(-1.2, 1.2), ylim=(-1.4, 1.1))


def draw_reading(axes):
    rows, columns = np.divmod(np.arange(SIDE**2), SIDE)
    axes.plot(columns, -rows, color="0.85", linewidth=1, zorder=0)
    drawn = np.random.default_rng(3).integers(4, size=CURRENT)
    x, y = columns[CURRENT], -rows[CURRENT]
    for site, number in enumerate(drawn):
        outcome(axes, columns[site], -rows[site], number, 260)
        weight = 1.8 / (abs(columns[site] - x) + abs(rows[site] + y)) ** 1.5
        axes.scatter(columns[site], -rows[site], 640, "none", edgecolors="k", linewidths=weight)
    axes.scatter(columns[CURRENT:], -rows[CURRENT:], 260, "white", edgecolors="0.7")
    axes.text(x, y, "?", weight="bold", size=13, ha="center", va="center_baseline")
    axes.annotate("", (6, -3.6), (x + 0.2, y - 0.25), arrowprops=ARROW)
    heights = 5 * (1 + DIRECTIONS @ BLOCH) / 4
    axes.bar(6.4 + 0.45 * np.arange(4), heights, 0.38, bottom=-4, color=COLOURS)
    axes.text(7.05, -4.6, r"$p(a_k \,|\, a_1 … a_{k-1})$", ha="center")
    note = "Spins are read row by row. The next outcome\ndepends most on the near ones."
    axes.text(3.8, -6.75, note, ha="center")
    axes.set(title="2. A network holds them", xlim=(-0.7, 8.5), ylim=(-7.05, 0.9))


def draw_step(axes):
    texts = [
        "Freeze a copy of the network: $p(t)$",
        "Draw samples $a$ from it",
        "Find $dp(a)/dt$ from the Lindblad\nequation, and so a target for each",
        "Fit the network to the targets: $p(t + h)$",
        "Measure the observables",
    ]
    box = {"boxstyle": "round,pad=0.45", "facecolor": "#eaf2fa", "edgecolor": "0.5"}
    for row, text in enumerate(texts):
        axes.text(0, -row, text, ha="center", va="center", bbox=box)
        if row:
            axes.annotate("", (0, 0.3 - row), (0, 0.7 - row), arrowprops=ARROW)
    axes.plot([1.3, 2.3, 2.3], [-4, -4, 0], color="0.25", linewidth=1.3)
    axes.annotate("", (1.8, 0), (2.33, 0), arrowprops=ARROW)
    axes.set(title="3. Each time step refits it", xlim=(-2.2, 2.5), ylim=(-4.5, 0.5))


if __name__ == "__main__":
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    panels = figure.subplots(1, 3, width_ratios=[0.9, 1.1, 1.1])
    for panel, draw in zip(panels, (draw_measurement, draw_reading, draw_step), strict=True):
        draw(panel)
        panel.set(aspect="equal", anchor="N")
        panel.set_axis_off()
    figure.savefig(Path(__file__).parent / "figures/method.png", dpi=120)
