"""How weights become behaviour. Code above this package never calls the forward solver."""
