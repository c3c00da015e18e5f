"""The version, where the build and every stage can read it."""

VERSION = "0.3.0"
