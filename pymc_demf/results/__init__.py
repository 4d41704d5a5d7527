"""Reading, labelling and weighing draws, and showing progress towards them."""
