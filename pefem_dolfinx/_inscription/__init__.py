"""Move a mesh's boundary vertices into the true domain, as the symmetric form needs."""
