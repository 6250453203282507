"""This package has the verbs. They have separate modules, so that one imports no others."""
