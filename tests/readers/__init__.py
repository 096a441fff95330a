"""Tests of the readers of CAD files, scripts and mesh files."""
