"""What the designs of controllers share: many closed loops at once, rest, surrogates, states, and the excess cost."""
