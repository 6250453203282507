"""This package draws a `Panel` as inline SVG or with matplotlib. It knows no epidemics.

Its lengths and counts are plain choices of layout. They trade the size of a chart against the room
for its labels. The tests in tests/reporting check that no label is cut off or runs into another.
"""
