"""Tests of H(curl), H(div) and discontinuous elements."""
