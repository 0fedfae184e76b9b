"""Listening, admitting clients, and one kind of session for each wire protocol."""
