"""This package draws a `Panel` as inline SVG or with matplotlib. It knows no epidemics.

Its lengths and counts are plain choices of layout. They trade the size of a chart against the room
for its labels. tests/reporting/test_in_browser.py checks that none is cut off or hits another.
"""
