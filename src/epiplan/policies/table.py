"""`TableRule` is now in `rule.py`."""

from epiplan.policies.rule import TableRule  # noqa: F401
