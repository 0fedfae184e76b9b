"""The results of protocol.views as text for a person. Each fits 80 columns."""
