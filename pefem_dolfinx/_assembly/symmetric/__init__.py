"""The symmetric form, whose test function is extended like the trial function.

Its three differences from the default form are beside their twins: the test function's table in
``terms/extended.py``, the jump rule in ``terms/jump_rule.py``, and the conditions in
``conditions/symmetric.py``. This folder puts them together.
"""
