"""A model, a plan and samples in; paths out."""
