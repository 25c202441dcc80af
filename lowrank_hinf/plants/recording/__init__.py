"""A user's function as data: recorded once, and then run on arrays, on power series and on symbols."""
