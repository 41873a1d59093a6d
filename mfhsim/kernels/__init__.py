"""Compiled batch arithmetic. This layer knows arrays only; `plain` holds each kernel's NumPy twin."""
