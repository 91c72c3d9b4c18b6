"""Finding every way into an event, and fitting a route to each."""
