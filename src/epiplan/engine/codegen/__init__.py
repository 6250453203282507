"""Turn expressions into machine code. Nothing here knows of differential equations."""
