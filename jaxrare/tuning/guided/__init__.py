"""Finding an event by splitting, and learning a guide from what was found."""
