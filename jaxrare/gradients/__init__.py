"""How a probability or a risk measure moves with a model's parameters, from paths in the event."""
