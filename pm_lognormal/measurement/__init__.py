"""How a field becomes data: link, response and noise."""
