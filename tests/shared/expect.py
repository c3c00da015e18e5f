"""Expect a refusal, a caution, or no caution."""

import warnings

import pytest

import poquim


def refused(pattern):
    return pytest.raises(poquim.PoquimError, match=pattern)


def warned(pattern):
    return pytest.warns(poquim.PoquimWarning, match=pattern)


def silent():
    return warnings.catch_warnings(action="error", category=poquim.PoquimWarning)
