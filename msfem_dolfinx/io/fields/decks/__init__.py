"""Eclipse decks, as the parser of OPM Flow reads them."""
