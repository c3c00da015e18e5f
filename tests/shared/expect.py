"""Expect a refusal or a caution."""

import pytest

import poquim


def refused(pattern):
    return pytest.raises(poquim.PoquimError, match=pattern)


def warned(pattern):
    return pytest.warns(poquim.PoquimWarning, match=pattern)
