"""Tests of curved interfaces between regions."""
