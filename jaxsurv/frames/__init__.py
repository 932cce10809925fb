"""Formulas, data frames and scans in; validated arrays out."""
