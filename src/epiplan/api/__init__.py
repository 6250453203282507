"""The verbs. Each has its own module, so that using one does not import the others."""
