"""Outputs: decodes, check results and reports."""
