"""Spectrum edges, the eigensolvers, and the one check of what they return."""
