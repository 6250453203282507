"""The live page of `epiplan serve`. It uses only what `import epiplan` offers to anyone."""
