"""Status codes, errors and array helpers that every layer shares."""
