"""Figures and the HTML page. Nothing here computes statistics.

The folder is not called `report`, since that name belongs to the function `isoflop.report`.
"""
