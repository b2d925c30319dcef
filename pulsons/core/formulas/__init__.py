"""Users' formulas: parsing them, differentiating them and evaluating them."""
