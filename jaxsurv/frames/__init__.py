"""Formulas, data frames and files in; validated arrays out."""
