"""Tests of the true boundary: shapes, recovery, diagnosis, faces and refinement."""
