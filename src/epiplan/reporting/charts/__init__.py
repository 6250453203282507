"""Drawing, which knows no epidemics: a `Panel` as inline SVG, or on a matplotlib sheet."""
