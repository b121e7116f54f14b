"""Fitting a site's clocks, errors and energy scale."""
