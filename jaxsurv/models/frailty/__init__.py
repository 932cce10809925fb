"""A shared frailty, for any kind of regression."""
