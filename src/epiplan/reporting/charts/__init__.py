"""This package draws a `Panel` as inline SVG or with matplotlib. It knows no epidemics.

Its lengths and counts are choices of layout, made by eye. They trade the size of a chart against
the room for its labels. tests/reporting checks that no label is cut off or runs into another.
"""
