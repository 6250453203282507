"""Global search, for `[decisions]` and for controls with `levels`."""
