"""These colours and sizes are shared by both ways of drawing. Lengths are in points."""

# The first five are Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#333333")
# Each colour has its own dashes and gaps, in widths of the line, for print without colour.
DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (2.5, 1.2), (8, 2))
BLUE, ORANGE = COLOURS[:2]
MOST_LINES = len(COLOURS)
ALARM = "#d55e00"
GREY = "#8a9199"
INK = "#1f2933"
AXIS = "#9aa3ad"
GRID = "#e3e7eb"
HEAT = ("#f7fbff", "#c6dbef", "#6baed6", "#2171b5", "#08306b")
GRID_WIDTH = 0.6  # This is thinner than any line of data.
FONT_SIZE = 8.5  # This is about 11 pixels on a phone.
BASELINE = 0.35  # A line of text stands this share of its font's size below its middle.
