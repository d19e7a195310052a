"""Responses that rest on unequal numbers of reads or observations, and how to even those out.

A quantile, a logarithm and a presence each have a bias that depends on that number, and so does
their noise. Adjusting for it fails where it equals the group. But a subsample is just what a
smaller sample would have been.
"""
