"""The service: connections, logins and dispatch."""
