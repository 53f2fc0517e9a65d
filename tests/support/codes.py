"""Codes, each designed once in a run."""

from functools import cache

from recipe_codes import design_code

code_of = cache(design_code)
