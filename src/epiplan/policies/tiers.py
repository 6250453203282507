"""`Tiers` is now in `rule.py`."""

from epiplan.policies.rule import Tiers  # noqa: F401
