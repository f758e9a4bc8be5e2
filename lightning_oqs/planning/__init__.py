"""Makes every numerical choice of a run, once, from its physics and its settings.

`plan.py` defines the result, and `planner.py` calls one module for each choice. Each of those
returns its choice with the reason in words. docs/method-details.md describes the rules.
"""
