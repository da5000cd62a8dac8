"""Results as an SVG chart: a panel of bars for each row, each panel on a scale of its own."""

from markdown import figure
from results import PEERS, TARGETS, Results
from systems import SYSTEMS

COLUMNS = 3
MARGIN = 16
HEADING_HEIGHT = 30
PANEL_WIDTH = 270
LABEL_WIDTH = 68
LONGEST_BAR = 145
LINE_HEIGHT = 17
OURS, THEIRS, INK = "#0b6bcb", "#aab2bd", "#1f2328"


def _panel(results: Results, names: list[str], row: str) -> list[str]:
    seconds = {name: results.systems[name].seconds(row) for name in names}
    shapes = [f'<text y="12" font-weight="bold">{row}</text>']
    for line, (name, own) in enumerate(seconds.items(), 1):
        top, length = line * LINE_HEIGHT + 2, max(1, LONGEST_BAR * own / max(seconds.values()))
        shapes += [
            f'<text y="{top + 11}">{SYSTEMS[name].title}</text>',
            f'<rect x="{LABEL_WIDTH}" y="{top}" width="{length:.1f}" height="13" '
            f'fill="{OURS if name == "rdfs" else THEIRS}"/>',
            f'<text x="{LABEL_WIDTH + length + 4:.1f}" y="{top + 11}">{figure(own)}</text>',
        ]
    return shapes


def svg(results: Results) -> str:
    names = [name for name in results.with_figures() if name == "rdfs" or name in PEERS]
    panel_height = (len(names) + 2) * LINE_HEIGHT
    width = 2 * MARGIN + COLUMNS * PANEL_WIDTH
    height = MARGIN + HEADING_HEIGHT + -(-len(TARGETS) // COLUMNS) * panel_height
    shapes = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="{INK}">',
        # A ground of its own keeps it legible on a dark page.
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="{MARGIN}" y="{MARGIN + 10}" font-size="14">'
        "Median seconds: shorter is better. Each panel has its own scale.</text>",
    ]
    for index, row in enumerate(TARGETS):
        down, across = divmod(index, COLUMNS)
        left, top = MARGIN + across * PANEL_WIDTH, MARGIN + HEADING_HEIGHT + down * panel_height
        shapes += [f'<g transform="translate({left} {top})">', *_panel(results, names, row), "</g>"]
    return "\n".join([*shapes, "</svg>\n"])
