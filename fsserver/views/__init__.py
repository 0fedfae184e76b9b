"""Views of a volume's insides. They change nothing, and work on a damaged volume too."""
