"""Rows over ranks and teams, their exchange, and the vectors that live on them."""
