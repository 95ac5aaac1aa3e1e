"""What an instrument records of the field: each response is a linear map with its adjoint."""
