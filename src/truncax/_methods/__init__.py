"""The methods that draw, behind one protocol, and the choice between them."""
