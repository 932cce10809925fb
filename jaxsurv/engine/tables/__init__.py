"""Tables of the integrals that have no closed form."""
