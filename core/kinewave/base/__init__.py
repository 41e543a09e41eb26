"""Plumbing that every part uses: errors, time, array types, compiling, and safe access to files."""
