"""All that concerns coefficient curves, surfaces and thresholds.

From the lowest layer up: ``bases`` knows no model, ``columns`` puts curves into a regression,
``smoothers`` sizes and fits them, and ``tables`` gives their values and bands after a fit.
"""
