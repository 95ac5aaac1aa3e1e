"""Pictures of results. They are built without pyplot, so they need no display."""
